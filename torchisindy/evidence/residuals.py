"""What residuals say of a fit: its deviance, its effective sample size, and if it is white."""

from typing import Any

import numpy as np

# An autocorrelation is believed if it stands out by this many standard errors.
CHANCE = 3.5
# Errors count as white noise if this share of them is independent.
WHITE = 0.7


def deviance(count: Any, squares: Any, floor: Any) -> Any:
    """Return -2 log likelihood, up to a constant, of `count` normal errors of unknown variance.

    That is `count * log(squares)`. No fit can be better than its noise or its rounding allows, so
    below `floor` the logarithm continues as its tangent. Arrays are broadcast.
    """
    ratio = np.maximum(squares, 0) / floor
    return count * (np.log(np.maximum(ratio, 1)) + np.minimum(ratio, 1))


def independent_share(
    residuals: np.ndarray, seen: np.ndarray, run: int | None = None
) -> np.ndarray:
    """Return each variable's effective sample size, as a share of its number of residuals.

    `residuals` is (samples, variables), and `seen` marks its real values. The share is
    `1 / (1 + 2 s)`, where s sums the autocorrelations that exceed chance: the first ones, or all
    their squares if that is more, as it is for an error that oscillates. Lags are shorter
    than the longest `run`, since runs on one schedule may well err alike.
    """
    shares = np.ones(seen.shape[1])
    for v, column in enumerate(residuals.T):
        errors = column[seen[:, v]]
        count = len(errors)
        if count < 2 or not errors.any():
            continue
        power = np.abs(np.fft.rfft(errors, 2 * count)) ** 2
        correlation = np.fft.irfft(power)[1:count][: run and run - 1] / (errors @ errors)
        real = np.abs(correlation) > CHANCE / np.sqrt(count)
        first = correlation[: np.append(real & (correlation > 0), False).argmin()]
        shares[v] = 1 / (1 + 2 * max(first.sum(), np.square(correlation[real]).sum()))
    return shares


def effective_samples(independence: np.ndarray | float, values: float) -> float:
    """Return the number of independent errors that so many `values` are worth, at least one."""
    return max(float(np.mean(independence) * values), 1.0)


def neighbours_agree(states: np.ndarray, residual: np.ndarray) -> bool:
    """Say whether `residual` (samples,) is alike at neighbouring `states` (inputs, samples).

    This is the test of whiteness where the order in time says nothing: a regression has none, and
    the misfit of a chaotic map is white in time.
    """
    from scipy.spatial import KDTree

    deviation = states.std(1, keepdims=True)
    points = (states / np.where(deviation > 0, deviation, 1)).T
    first, second = KDTree(points).query(points, 2)[1].T
    # A repeated state may come before the state itself.
    nearest = np.where(first == np.arange(len(points)), second, first)
    correlation = residual @ residual[nearest] / max(residual @ residual, 1e-300)
    # Many states are each other's neighbours, and such a pair counts twice.
    real = correlation > CHANCE * np.sqrt(2 / len(points))
    return bool(real and 1 / (1 + 2 * correlation) < WHITE)
