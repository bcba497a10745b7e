"""Finds the values of a field that a sensor got wrong: spikes, flashes and dead pixels."""

from collections.abc import Sequence

import numpy as np

from torchisindy.data.fields.noise import LEAST_NOISE
from torchisindy.data.fields.record import EVEN, FEWEST_POINTS
from torchisindy.data.noise import NORMAL_MEDIAN

# How far each point is from the cubic through its four neighbours, around a spike of height 1.
SPIKE = np.array([0, 1 / 6, -2 / 3, 1, -2 / 3, 1 / 6, 0])
# Normal noise is usually within the first of these deviations, and never beyond the second.
USUALLY, NEVER = 2, 6
# The noise at a point is that of so many along its line, which two spikes do not outnumber.
NEARBY = 31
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
        rough, around = _rough(misses, noise, least)
        marks = np.moveaxis(found, axis, 0)
        marks[2:-2][_alone(misses, rough, around)] = True
        marks[_outlying(np.moveaxis(values, axis, 0), rough, around)] = True
        # Where all else is noisy, a pixel that never moves is dead.
        if axis == 0 and noise > least:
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


def _rough(misses: np.ndarray, typical: float, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the indexes (axes, points) of the misses that are no noise, and the noise there.

    That is at least the `typical` noise. A miss must also stand out from the `least` assumed.
    """
    places = np.array(np.nonzero(np.abs(misses) > NEVER * max(typical, least)))
    along = (places[0] - NEARBY // 2).clip(0, max(len(misses) - NEARBY, 0))
    nearby = misses[along + np.arange(min(NEARBY, len(misses)))[:, None], *places[1:]]
    noise = np.fmax(np.median(np.abs(nearby), 0) / NORMAL_MEDIAN, typical)
    is_rough = np.abs(misses[tuple(places)]) > NEVER * noise
    return places[:, is_rough], noise[is_rough]


def _alone(misses: np.ndarray, places: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the indexes of those rough `places` without which their lines would be smooth."""
    along, *across = places
    heights = misses[tuple(places)]
    is_alone = np.ones(len(along), bool)
    for shift, share in enumerate(SPIKE, -(len(SPIKE) // 2)):
        is_inside = (along + shift >= 0) & (along + shift < len(misses))
        left = misses[(along + shift).clip(0, len(misses) - 1), *across] - share * heights
        is_alone &= ~is_inside | (np.abs(left) < np.abs(heights) / ALONE + USUALLY * noise)
    return tuple(places[:, is_alone])


def _outlying(values: np.ndarray, places: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the indexes of the points under rough `places` that are far from those around them.

    That is Hampel's test. It misses a small spike on a slope, but not one in a pair or at an edge.
    """
    is_first, is_last = places[0] == 0, places[0] == len(values) - 5
    # A miss belongs to the middle of its five points, or at an end to any of the outer three.
    shifts = [(is_first, 0), (is_first, 1), (places[0] >= 0, 2), (is_last, 3), (is_last, 4)]
    step = np.eye(values.ndim, 1, dtype=int)
    suspects = np.hstack([places[:, which] + shift * step for which, shift in shifts])
    noise = np.concatenate([noise[which] for which, _ in shifts])
    corners = (suspects - 1).clip(0, np.array(values.shape)[:, None] - 3)
    box = np.indices((3,) * values.ndim).reshape(values.ndim, 1, -1)
    around = values[tuple(corners[..., None] + box)]
    median = np.median(around, 1)
    distances = np.sort(np.abs(around - median[:, None]))
    own = np.abs(values[tuple(suspects)] - median)
    # The foot of a front is far from a flat majority too, but the front goes on beyond it.
    is_far = (own > NEVER * (distances[:, 2 * around.shape[1] // 3] + noise)) & (
        own >= distances[:, -1]
    )
    return tuple(suspects[:, is_far])
