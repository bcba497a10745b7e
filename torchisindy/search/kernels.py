"""The two inner loops of best-subset search, compiled, since their matrices are many and small."""

import numpy as np

from torchisindy.dynamics.compiling import patient_kernel


@patient_kernel
def invert_lower(lower: np.ndarray) -> np.ndarray:
    """Return the inverses of lower-triangular matrices, by forward substitution."""
    inverse = np.zeros(lower.shape)
    for p in range(len(lower)):
        for i in range(lower.shape[1]):
            row = inverse[p, i]
            row[i] = 1 / lower[p, i, i]
            for k in range(i):
                share = lower[p, i, k] * row[i]
                earlier = inverse[p, k]
                for j in range(k + 1):
                    row[j] -= share * earlier[j]
    return inverse


@patient_kernel
def drop_columns(
    inverse: np.ndarray,
    coefficients: np.ndarray,
    price: np.ndarray,
    kept: np.ndarray,
    rss: float,
    rows: float,
    floor: float,
) -> None:
    """Eliminate columns backwards in one problem, and update its solution in place.

    Dropping column j raises the residual sum of squares by `coefficients[j]^2 / inverse[j, j]`.
    """
    count = kept.sum()
    while True:
        noise = max(rss / max(rows - count, 1), floor / rows)
        worst = -1
        most = 0.0
        for j in range(len(kept)):
            saving = price[j] - coefficients[j] ** 2 / max(inverse[j, j], 1) / noise
            if kept[j] and saving > most:
                worst, most = j, saving
        if worst < 0:
            return
        kept[worst] = False
        count = count - 1
        column = inverse[worst]
        variance = max(inverse[worst, worst], 1)
        rss += coefficients[worst] ** 2 / variance
        for i in range(len(kept)):
            if kept[i]:
                share = column[i] / variance
                row = inverse[i]
                coefficients[i] -= share * coefficients[worst]
                for j in range(len(kept)):
                    row[j] -= share * column[j]
