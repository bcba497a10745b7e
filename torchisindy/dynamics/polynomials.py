"""Sparse polynomials on many samples at once, in one pass over memory."""

import numpy as np

from torchisindy.dynamics.field import allocating_kernel

# Samples at a time, which keeps a product in the first-level cache.
STRIP = 1024


@allocating_kernel
def sum_terms(
    owners: np.ndarray,
    coefficients: np.ndarray,
    terms: np.ndarray,
    factors: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Each row of `sums` from the `terms` (terms, degree) that it owns. They come in order."""
    product = np.empty(STRIP, sums.dtype)
    for first in range(0, sums.shape[1], STRIP):
        count, k = min(STRIP, sums.shape[1] - first), 0
        for row in range(len(sums)):
            total = sums[row, first : first + count]
            for i in range(count):
                total[i] = 0
            while k < len(terms) and owners[k] == row:
                for i in range(count):
                    product[i] = coefficients[k]
                for factor in terms[k]:
                    if factor >= 0:  # Else it is padding.
                        values = factors[factor, first : first + count]
                        for i in range(count):
                            product[i] *= values[i]
                for i in range(count):
                    total[i] += product[i]
                k += 1
