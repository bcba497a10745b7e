"""Sparse polynomials on many samples at once, in one pass over memory."""

import numpy as np

from torchisindy.dynamics.compiling import patient_kernel

# Samples at a time, which keeps the factors in the cache.
STRIP = 8192


@patient_kernel
def sum_terms(
    owners: np.ndarray,
    coefficients: np.ndarray,
    terms: np.ndarray,
    factors: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Each row of `sums` from the `terms` (terms, degree) that it owns. They come in order.

    A term is padded with -1. Its last three factors are multiplied in the loop that adds it.
    """
    for first in range(0, sums.shape[1], STRIP):
        count, k = min(STRIP, sums.shape[1] - first), 0
        scratch = np.empty((3, count), sums.dtype)
        ones = scratch[2]
        ones.fill(1)
        for row in range(len(sums)):
            total = sums[row, first : first + count]
            total.fill(0)
            while k < len(terms) and owners[k] == row:
                a, b, c, coefficient = ones, ones, ones, coefficients[k]
                for place, factor in enumerate(terms[k]):
                    if factor < 0:
                        break
                    if place > 2:  # Make room, by folding two factors into one.
                        product = scratch[place % 2]
                        for i in range(count):
                            product[i] = a[i] * b[i]
                        b = product
                    a, b, c = b, c, factors[factor, first : first + count]
                for i in range(count):
                    total[i] += coefficient * a[i] * b[i] * c[i]
                k += 1
