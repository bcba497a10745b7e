"""The Kalman filter of one series that wanders: a random walk, or its first or second integral."""

import numpy as np

from torchisindy.dynamics.compiling import allocating_kernel, kernel


@kernel
def trend_step(h: float, transition: np.ndarray, gained: np.ndarray) -> None:
    """Fill in how a level and its derivatives move in a time `h`, and the covariance they gain.

    White noise of unit intensity drives the last of them (Wecker and Ansley, 1983).
    """
    order = len(transition)
    for i in range(order):
        entry = 1.0
        for j in range(order):
            transition[i, j] = entry * (j >= i)
            entry *= h / (j - i + 1) if j >= i else 1.0
    for i in range(order):
        for j in range(order):
            power = 2 * order - 1 - i - j
            gained[i, j] = transition[i, order - 1] * transition[j, order - 1] * h / power


@allocating_kernel
def trend_sums(
    series: np.ndarray,
    steps: np.ndarray,
    edges: np.ndarray,
    shape: np.ndarray,
    order: int,
    intensity: float,
) -> tuple[float, float, int]:
    """Return the sums of log s and of e^2 / s, and their count, for errors e of variance s.

    `shape` is each measurement's variance, and multiplies the `intensity` too. A run's first value
    gives its level. The derivatives start as if they had wandered for as long as the run lasts.
    """
    state = np.zeros(order)
    covariance = np.zeros((order, order))
    transition = np.zeros((order, order))
    gained = np.zeros((order, order))
    work = np.zeros((order, order))
    logs = squares = 0.0
    count = 0
    for run in range(len(edges) - 1):
        h = 0.0
        for k in range(edges[run], edges[run + 1]):
            h += steps[k]
        trend_step(h, transition, gained)
        for i in range(order):
            state[i] = 0.0
            for j in range(order):
                covariance[i, j] = intensity * shape[edges[run]] * gained[i, j] * (i == j)
        started = False
        for k in range(edges[run], edges[run + 1]):
            if series[k] == series[k] and not started:
                started = True
                state[0] = series[k]
                for i in range(order):
                    covariance[i, 0] = covariance[0, i] = shape[k] * (i == 0)
            elif series[k] == series[k]:
                error = series[k] - state[0]
                variance = covariance[0, 0] + shape[k]
                logs += np.log(variance)
                squares += error * error / variance
                count += 1
                for i in range(order - 1, -1, -1):
                    gain = covariance[i, 0] / variance
                    state[i] += gain * error
                    for j in range(1, i + 1):
                        covariance[i, j] -= gain * covariance[j, 0]
                        covariance[j, i] = covariance[i, j]
                    covariance[i, 0] = covariance[0, i] = gain * shape[k]
            if steps[k] != h:
                h = steps[k]
                trend_step(h, transition, gained)
            _predict(state, covariance, transition, work)
            for i in range(order):
                for j in range(order):
                    covariance[i, j] += intensity * shape[k] * gained[i, j]
    return logs, squares, count


@kernel
def _predict(
    state: np.ndarray, covariance: np.ndarray, transition: np.ndarray, work: np.ndarray
) -> None:
    """With F the upper triangular `transition`: x = F x, and P = F P F^T."""
    order = len(state)
    for i in range(order):
        for j in range(i + 1, order):
            state[i] += transition[i, j] * state[j]
        for c in range(order):
            work[i, c] = 0.0
            for j in range(i, order):
                work[i, c] += transition[i, j] * covariance[j, c]
    for i in range(order):
        for c in range(order):
            covariance[i, c] = 0.0
            for j in range(c, order):
                covariance[i, c] += work[i, j] * transition[c, j]
