"""Guesses what holds at the ends of each axis. Only simulations need to know."""

from dataclasses import replace

import numpy as np

from torchisindy.data.fields.record import FEWEST_POINTS, FieldRun
from torchisindy.data.noise import NORMAL_MEDIAN
from torchisindy.language.signature import CLOSED, FIXED, MEASURED, NO_FLUX, PERIODIC, Signature

# An edge is still, or a seam smooth, if it moves by less than this share of a deviation.
STILL = 1e-3
# An end is flat if its slope is below this share of the field's.
FLAT = 0.15
# So many frames are enough to tell.
FRAMES = 200


def with_guessed_boundaries(signature: Signature, run: FieldRun, noise: np.ndarray) -> Signature:
    """Return the signature with the boundaries that a run suggests, given each field's `noise`."""
    axes = []
    for a, axis in enumerate(signature.space, 1):
        fields = zip(run.arrays[: len(signature.variables)], noise, strict=False)
        with np.errstate(all="ignore"):
            votes = [_ends(array, a, run.coordinates[a], level) for array, level in fields]
        walls = [vote for vote in votes if vote[0] not in (PERIODIC, CLOSED)]
        by_end = zip(*walls or votes, strict=True)
        boundary = tuple(MEASURED if MEASURED in kinds else kinds[0] for kinds in by_end)
        axes.append(replace(axis, boundary=boundary))
    return replace(signature, space=tuple(axes))


def _ends(array: np.ndarray, axis: int, x: np.ndarray, noise: float) -> tuple[str, str]:
    """Return the kinds of the two ends of an axis, as one field shows them."""
    if len(x) < FEWEST_POINTS:
        return MEASURED, MEASURED
    lines = np.moveaxis(array[:: len(array) // FRAMES + 1], axis, 0)
    inner = max(len(lines) // 30, 2)
    u = np.ma.masked_invalid(lines[[*range(-4, 4), inner, -1 - inner]].astype(float))
    quiet = 1.5 * noise**2 + (STILL * np.nanstd(lines[::inner])) ** 2
    first_moves, last_moves, *inside_moves = (u[i].var(0).mean() > quiet for i in (4, 3, 8, 9))
    has_walls = not (first_moves or last_moves) and any(inside_moves)
    is_closed = np.square(u[3] - u[4]).mean() < np.square(u[2] - u[3]).mean() / 100
    if not has_walls and is_closed:
        return CLOSED, CLOSED
    if not has_walls and _is_seamless(u[:8], quiet):
        return PERIODIC, PERIODIC

    def kind(moves: bool, side: slice) -> str:
        if not moves:
            return FIXED
        return NO_FLUX if _is_flat(lines[side], x[side], inner, noise) else MEASURED

    return kind(first_moves, slice(None)), kind(last_moves, slice(None, None, -1))


def _is_seamless(u: np.ndarray, quiet: float) -> bool:
    """Say whether the differences across the middle of eight points are like those beside it."""
    for order in (1, 3):
        # All but the first and the last of these differences span the seam.
        differences = np.diff(u[3 - order : 5 + order], order, 0)
        squares = np.square(differences).reshape(len(differences), -1).mean(1)
        if squares[1:-1].max() > 2 * order * max(squares[0], squares[-1]) + quiet:
            return False
    return True


def _is_flat(lines: np.ndarray, x: np.ndarray, stride: int, noise: float) -> bool:
    """Say whether `lines` (points, ...) have no slope at their first point, beyond its noise."""
    count = 2 * stride + 1
    powers = np.vander((x[:count] - x[0]) / (x[stride] - x[0]), 5, increasing=True)
    rule = np.linalg.pinv(powers)[1]
    # The median passes over a start that did not yet obey the wall.
    at_end = (np.nanmedian(np.abs(np.tensordot(rule, lines[:count], 1))) / NORMAL_MEDIAN) ** 2
    inside = np.nanmean(np.diff(lines[::stride].astype(float), axis=0) ** 2)
    return not at_end > FLAT**2 * inside + 1.5 * noise**2 * (rule @ rule)
