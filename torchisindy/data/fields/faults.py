"""Finds the values of a field that a sensor got wrong: spikes, flashes and dead pixels."""

from collections.abc import Sequence

import numpy as np

from torchisindy.data.fields.noise import LEAST_NOISE
from torchisindy.data.fields.record import EVEN, FEWEST_POINTS
from torchisindy.data.noise import NORMAL_MEDIAN

# How far each point is from the cubic through its four neighbours, around a spike of height 1.
SPIKE = np.array([0, 1 / 6, -2 / 3, 1, -2 / 3, 1 / 6, 0])
# Normal noise strays by the first of these deviations once in 15,000 times, and never by the other.
RARELY, NEVER = 4, 6
# Without a spike, its surroundings are this many times smoother. At a corner they are six times.
ALONE = 10
# Enough values to give a median to 2%.
SAMPLED = 5000


def faults(values: np.ndarray, coordinates: Sequence[np.ndarray]) -> np.ndarray:
    """Return a mask of the faulty `values` (times, *space)."""
    found = np.zeros(values.shape, bool)
    sample = values.flat[:: values.size // SAMPLED | 1]
    sample = sample[np.isfinite(sample)]
    if not sample.size:
        return found
    least = LEAST_NOISE * sample.std()
    for axis, x in enumerate(coordinates):
        if len(x) < FEWEST_POINTS or np.ptp(np.diff(x)) > EVEN * (x[1] - x[0]):
            continue
        misses = _misses(np.moveaxis(values, axis, 0))
        sampled = np.abs(misses.flat[:: misses.size // SAMPLED | 1])
        sampled = sampled[np.isfinite(sampled)]
        noise = float(np.median(sampled)) / NORMAL_MEDIAN if sampled.size else 0.0
        is_rough = np.abs(misses) > NEVER * max(noise, least)
        if is_rough.any():
            lines, marks = np.moveaxis(values, axis, 0), np.moveaxis(found, axis, 0)
            marks[2:-2][_alone(misses, is_rough, max(noise, least))] = True
            marks[_outlying(lines, is_rough, max(noise, least))] = True
        if (
            axis == 0 and noise > least
        ):  # Where all else is noisy, a pixel that never moves is dead.
            found |= values.min(0) == values.max(0)
    return found


def _misses(lines: np.ndarray) -> np.ndarray:
    """Return how far each inner point is from the cubic through its neighbours on axis 0."""
    misses = np.add(lines[1:-3], lines[3:-1], dtype=np.float32 if lines.itemsize < 8 else float)
    misses *= -4
    misses += lines[:-4]
    misses += lines[4:]
    misses /= 6
    misses += lines[2:-2]
    return misses


def _alone(misses: np.ndarray, is_rough: np.ndarray, noise: float) -> tuple[np.ndarray, ...]:
    """Return the indexes of the rough points without which their lines would be smooth."""
    along, *across = np.nonzero(is_rough)
    heights = misses[along, *across]
    is_alone = np.ones(len(along), bool)
    for shift, share in enumerate(SPIKE, -(len(SPIKE) // 2)):
        is_inside = (along + shift >= 0) & (along + shift < len(misses))
        left = misses[(along + shift).clip(0, len(misses) - 1), *across] - share * heights
        is_alone &= ~is_inside | (np.abs(left) < np.abs(heights) / ALONE + RARELY * noise / 2)
    return tuple(index[is_alone] for index in (along, *across))


def _outlying(values: np.ndarray, is_rough: np.ndarray, noise: float) -> tuple[np.ndarray, ...]:
    """Return the indexes of the rough points that are far from the median of those around them.

    That is Hampel's test. It misses a small spike on a slope, but not one in a pair or at an edge.
    """
    suspects = np.array(
        np.nonzero(np.pad(is_rough, [(2, 2)] + [(0, 0)] * (values.ndim - 1), "edge"))
    )
    shifts = np.indices((3,) * values.ndim).reshape(values.ndim, 1, -1)
    corners = (suspects - 1).clip(0, np.array(values.shape)[:, None] - 3)
    around = values[tuple(corners[..., None] + shifts)]
    median = np.median(around, 1)
    spread = np.quantile(np.abs(around - median[:, None]), 0.7, axis=1)
    is_far = np.abs(values[tuple(suspects)] - median) > NEVER * (spread + noise)
    return tuple(suspects[:, is_far])
