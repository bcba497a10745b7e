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
    inverses: np.ndarray,
    coefficients: np.ndarray,
    prices: np.ndarray,
    places: np.ndarray,
    counts: np.ndarray,
    rss: np.ndarray,
    rows: np.ndarray,
    floor: np.ndarray,
) -> np.ndarray:
    """Eliminate columns backwards in each problem, in place, and return how many are left.

    Dropping column j raises the residual sum of squares by `coefficients[j]^2 / inverse[j, j]`. A
    problem's first `counts` columns are in use, and `places` says which they are. Only the
    lower triangles of the `inverses` are kept up.
    """
    column = np.empty(inverses.shape[1])
    for p in range(len(inverses)):
        inverse, beta, price, place = inverses[p], coefficients[p], prices[p], places[p]
        for last in range(counts[p] - 1, -1, -1):
            noise = max(rss[p] / max(rows[p] - last - 1, 1), floor[p] / rows[p])
            worst = -1
            most = 0.0
            for j in range(last + 1):
                saving = price[j] - beta[j] ** 2 / max(inverse[j, j], 1) / noise
                if saving > most:
                    worst, most = j, saving
            if worst < 0:
                break

            dropped, variance = beta[worst], max(inverse[worst, worst], 1)
            for j in range(last + 1):
                column[j] = inverse[max(worst, j), min(worst, j)]

            # The last column takes its place, so that the work shrinks with each drop.
            place[worst], place[last] = place[last], place[worst]
            beta[worst], price[worst], column[worst] = beta[last], price[last], column[last]
            for j in range(last):
                inverse[max(worst, j), min(worst, j)] = inverse[last, j]
            inverse[worst, worst] = inverse[last, last]

            counts[p] = last
            rss[p] += dropped**2 / variance
            for i in range(last):
                share = column[i] / variance
                row = inverse[i]
                beta[i] -= share * dropped
                for j in range(i + 1):
                    row[j] -= share * column[j]
    return counts
