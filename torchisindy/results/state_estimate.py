"""What the warm-up of a forecast says of the state, for any coefficients near the fitted ones.

It is a Kalman filter, linearised about states r[k] that follow the samples. With a change c in the
coefficients, and d for the drifts of variables that wander smoothly,

    x[k + 1] = step(r[k]) + F[k] (x[k] - r[k]) + B[k] c + d[k] + forcing

The estimate is linear in c, so one pass gives it for every draw of the coefficients.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchisindy.data.disturbance import Disturbance
from torchisindy.data.observations import Observations
from torchisindy.dynamics.simulation import Simulator
from torchisindy.evidence.trajectory.noise import LEAST_NOISE

# Before its first value, a variable's variance is this many times that value's own.
VAGUE = 1e4
# The most steps for which a drift is taken to have wandered before the warm-up.
LONGEST_PAST = 200


class Drifts:
    """The derivatives by which variables wander. They follow the model's own `states`."""

    def __init__(self, disturbances: Sequence[Disturbance], states: int) -> None:
        self.disturbances = disturbances
        self.size = states
        self.places: list[list[int]] = []
        """By variable: the state that forcing moves, and then its drifts."""
        for v, each in enumerate(disturbances):
            moved = v + len(disturbances) * each.on_velocity
            self.places.append([moved, *range(self.size, self.size + each.order - 1)])
            self.size += each.order - 1

    def step(self, v: int, steps: float) -> tuple[np.ndarray, np.ndarray]:
        """Return how variable `v`'s places move in so many `steps`, and the covariance gained."""
        from torchisindy.dynamics.trend import trend_step

        order = self.disturbances[v].order
        transition, gained = np.zeros((2, order, order))
        trend_step(float(steps), transition, gained)
        return transition, self.disturbances[v].forcing * gained


class Step(NamedTuple):
    """The filter at one sample."""

    updates: list[tuple[int, np.ndarray, float, np.ndarray]]
    """For each value: its variable, gain and variance, and its error with that error's slopes."""
    estimate: np.ndarray
    """(states and drifts, 1 + coefficients): the mean after those, and its slopes."""
    covariance: np.ndarray
    transition: np.ndarray
    """From the sample before."""


class StateEstimate(NamedTuple):
    """Of the states and then the drifts, at the last sample of a warm-up."""

    mean: np.ndarray
    covariance: np.ndarray
    slopes: np.ndarray
    """(states and drifts, coefficients): how the mean follows a change in those."""
    track: np.ndarray
    """(samples, variables): the means on the way."""
    variances: np.ndarray
    """(samples, variables): their variances."""
    surprise: np.ndarray
    """(variables,): the mean squared prediction error, over the variance that was expected."""
    steps: list[Step]
    """The way there, which `smoothed` retraces. It is empty unless it was asked for."""


def estimate_state(
    simulator: Simulator,
    data: Observations,
    near: np.ndarray,
    drifts: Drifts,
    keeps_steps: bool = False,
) -> StateEstimate:
    """Return the estimate from one run of `data`, linearised at the states `near` it."""
    samples, n = near.shape
    count = data.y.shape[1]
    steps = data.durations / (data.signature.step or 1.0)
    after = simulator.steps(near[:-1], data.durations[:-1], data.controls, data.scale, slopes=True)
    sizes = np.transpose([each.shape.at(near[:, v]) for v, each in enumerate(drifts.disturbances)])
    noise = sizes * [each.noise for each in drifts.disturbances]
    noise = np.maximum(noise, (LEAST_NOISE * data.scale[:count]) ** 2)

    mean = np.append(near[0], np.zeros(drifts.size - n))
    covariance = np.diag(_first_variances(data, drifts, noise[0], sizes[0]))
    slopes = np.zeros((drifts.size, len(simulator.coefficients)))
    if data.first_doses.any():  # The first state has taken a dose, which a coefficient weighs.
        dosed = simulator.steps(data.starts, np.zeros(1), data.first_doses, data.scale, slopes=True)
        slopes[:n] = dosed[0, :, 1 + n :]
    track, variances, surprise = np.zeros((3, samples, count))
    way: list[Step] = []
    transition = np.eye(drifts.size)
    for k in range(samples):
        updates = []
        for v in np.flatnonzero(data.seen[k]).tolist():
            variance = covariance[v, v] + noise[k, v]
            gain = covariance[:, v] / variance
            error = data.y[k, v] - mean[v]
            surprise[k, v] = error**2 / variance
            updates.append((v, gain, variance, np.append(error, -slopes[v])))
            mean = mean + gain * error
            slopes = slopes - np.outer(gain, slopes[v])
            covariance = covariance - variance * np.outer(gain, gain)
        track[k] = mean[:count]
        variances[k] = covariance.diagonal()[:count]
        if keeps_steps:
            way.append(Step(updates, np.c_[mean, slopes], covariance, transition))
        if k + 1 == samples:
            break

        transition, gained = np.zeros((2, drifts.size, drifts.size))
        for v, places in enumerate(drifts.places):
            block = np.ix_(places, places)
            transition[block], gained[block] = drifts.step(v, steps[k])
            gained[block] *= sizes[k, v]
        transition[:n, :n] = after[k, :, 1 : 1 + n]
        mean[:n] -= near[k]
        mean = transition @ mean
        mean[:n] += after[k, :, 0]
        slopes = transition @ slopes
        slopes[:n] += after[k, :, 1 + n :]
        covariance = transition @ covariance @ transition.T + gained
        covariance = (covariance + covariance.T) / 2
    mean_surprise = surprise.sum(0) / data.spare.clip(1)
    return StateEstimate(mean, covariance, slopes, track, variances.clip(0), mean_surprise, way)


def smoothed(steps: Sequence[Step]) -> tuple[np.ndarray, np.ndarray]:
    """Return each state given the whole run, by Bryson and Frazier's backward pass.

    The first array (samples, states and drifts, 1 + coefficients) holds the means and their slopes,
    and the second (samples, states and drifts) their variances.
    """
    size, width = steps[0].estimate.shape
    pull, information = np.zeros((size, width)), np.zeros((size, size))
    estimates, variances = [], []
    for updates, estimate, covariance, transition in reversed(steps):
        estimates.append(estimate + covariance @ pull)
        variances.append((covariance - covariance @ information @ covariance).diagonal())
        for v, gain, variance, error in reversed(updates):
            kept = np.eye(size)
            kept[:, v] -= gain
            pull, information = kept.T @ pull, kept.T @ information @ kept
            pull[v] += error / variance
            information[v, v] += 1 / variance
        pull, information = transition.T @ pull, transition.T @ information @ transition
    return np.array(estimates[::-1]), np.array(variances[::-1]).clip(0)


def _first_variances(
    data: Observations, drifts: Drifts, noise: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Return the variances before any value is read. A map's lags have been read already."""
    signature = data.signature
    count = len(noise)
    n = len(data.scale)
    variances = np.zeros(drifts.size)
    variances[:n] = np.tile(noise, n // count)
    if signature.order == 2:
        variances[count:n] = (
            np.minimum(VAGUE * noise, data.scale[:count] ** 2) / (signature.step or 1.0) ** 2
        )
    variances[:count] = np.where(data.seen[0], VAGUE * noise, data.scale[:count] ** 2)
    variances[:n] *= ~data.at_rest[0]
    # A drift has wandered for as long as the warm-up lasts, as the likelihood has it.
    for v, (_, *places) in enumerate(drifts.places):
        variances[places] = (
            sizes[v] * drifts.step(v, min(len(data.y), LONGEST_PAST))[1].diagonal()[1:]
        )
    return variances
