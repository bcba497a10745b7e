"""Lays a run of fields out for simulation: a grid, steps in time, starts, and the measured ends."""

from collections.abc import Iterator
from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np

from torchisindy.data.fields.record import FieldRun, axis_of
from torchisindy.data.fields.smoothing import first_frame, without_faults
from torchisindy.data.fields.survey import FieldSurvey
from torchisindy.data.fields.tiles import filled
from torchisindy.dynamics.grid import following_ends
from torchisindy.dynamics.lines import Drive, held_points, spline
from torchisindy.language.signature import MEASURED, Signature

# An axis of fewer points is short. That is the narrowest test function of full accuracy.
SHORT = 17
# A step may move the fields by this share of a deviation. Its error is a twelfth of that squared.
STEP = 0.1
# Fields that move little on the whole may move fast somewhere, so a run has at least these steps.
FEWEST_STEPS = 32
# A start is only guessed between few positions. Its error is given this share of a run to fade.
SETTLING = 0.1


class Course(NamedTuple):
    """A stretch of a run, on a grid that is finer than its own along any short axis of space."""

    signature: Signature
    shape: tuple[int, ...]
    times: np.ndarray
    """(steps + 1,)."""
    steps_to_frame: int
    start: np.ndarray
    """(fields * points,)."""
    drive: Drive
    places: np.ndarray
    """The points of the grid that were measured, and are not at a measured end."""
    values: np.ndarray
    """(frames, fields, places), from the first frame on. They are NaN where missing."""
    edge: np.ndarray
    """(frames, series): the values that were measured at the ends."""


def courses_of(
    run: FieldRun, signature: Signature, survey: FieldSurvey, highest: int, most_steps: int
) -> Iterator[Course]:
    """Yield courses for derivatives up to the `highest`, of at most so many steps in all.

    Where a frame shows the whole field, a course starts at each, so that no error grows for long.
    """
    count = len(signature.variables)
    stride, steps_to_frame = _pace(run, survey, count, most_steps)
    frames = slice(0, stride * max(most_steps // steps_to_frame, 1) + 1, stride)
    times, *space = coordinates = [run.coordinates[0][frames], *run.coordinates[1:]]
    measured = [without_faults(array[frames], coordinates) for array in run.arrays[:count]]
    given = [np.asarray(array[frames], float) for array in run.arrays[count:]]

    factors = [ceil((SHORT - 1) / (len(x) - 1)) for x in space]
    fine = list(map(_subdivided, space, factors))
    shape = tuple(map(len, fine))
    axes = (
        replace(axis_of(axis.name, x), boundary=axis.boundary if factor == 1 else (MEASURED,) * 2)
        for axis, x, factor in zip(following_ends(signature.space), fine, factors, strict=True)
    )
    signature = replace(signature, space=tuple(axes))

    whole = _refined(np.stack([filled(each) for each in measured + given], 1), space, fine)
    held = held_points(signature, shape, highest)
    ends = spline(times, whole[:, :count, held]) if held.any() else None
    drive = Drive(spline(times, whole[:, count:]), held, ends)

    seen = np.arange(len(held)).reshape(shape)[tuple(slice(None, None, k) for k in factors)].ravel()
    values = np.stack(measured, 1).reshape(len(times), count, -1)
    edge = whole[:, :count, seen[held[seen]]].reshape(len(times), -1)
    length = 2 if max(factors) == 1 else len(times)
    if length > 2:
        values[1 : int(SETTLING * length)] = np.nan
    for first in range(len(times) - length + 1):
        own = slice(first, first + length)
        start = [first_frame(each[own], coordinates, survey.extent) for each in measured]
        yield Course(
            signature,
            shape,
            _subdivided(times[own], steps_to_frame),
            steps_to_frame,
            _refined(np.array([start]), space, fine).ravel(),
            drive,
            seen[~held[seen]],
            values[own][..., ~held[seen]],
            edge[own],
        )


def _pace(run: FieldRun, survey: FieldSurvey, count: int, most_steps: int) -> tuple[int, int]:
    """Return the stride between the frames that are used, and the steps from one to the next."""
    frames = len(run.coordinates[0])
    squares = np.array(
        [np.nanmean(np.diff(each * 1.0, axis=0) ** 2) for each in run.arrays[:count]]
    )
    moves = np.sqrt((squares - 2 * survey.noise_level[:count] ** 2).clip(0))
    move = max(np.nan_to_num(moves / survey.deviation[:count]).max(), 1e-6)
    stride = max(min(int(STEP / move), frames // most_steps), 1)
    return stride, ceil(max(move / STEP, FEWEST_STEPS / (frames - 1)))


def _subdivided(x: np.ndarray, factor: int) -> np.ndarray:
    return np.interp(np.arange((len(x) - 1) * factor + 1) / factor, np.arange(len(x)), x)


def _refined(frames: np.ndarray, space: list[np.ndarray], fine: list[np.ndarray]) -> np.ndarray:
    """Return (frames, fields, points) on the `fine` grid, from (frames, fields, *space)."""
    for a, (x, wanted) in enumerate(zip(space, fine, strict=True), 2):
        if len(wanted) > len(x):
            frames = np.moveaxis(spline(x, np.moveaxis(frames, a, 0))(wanted), 0, a)
    return frames.reshape(*frames.shape[:2], -1)
