"""Derivatives on a grid by finite differences, with boundary conditions as ghost points."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from torchisindy.language.signature import BOUNDARIES, CLOSED, FIXED, PERIODIC, Axis

# The points on each side of a stencil. First and second derivatives are then of order eight.
REACH = 4


def with_boundaries(space: tuple[Axis, ...], boundary: Any) -> tuple[Axis, ...]:
    """`boundary` is a kind, a pair of them for the two ends, or a dict of either by axis."""
    names = [axis.name for axis in space]
    by_axis = boundary if isinstance(boundary, Mapping) else dict.fromkeys(names, boundary)
    if unknown := set(by_axis) - set(names):
        raise ValueError(f"`boundary` names the axis {unknown.pop()!r}, which is none of {names}")
    found = []
    for axis in space:
        kind = by_axis.get(axis.name) or axis.boundary
        found.append(
            replace(axis, boundary=tuple(kind) if isinstance(kind, list | tuple) else (kind, kind))
        )
        if not found[-1].is_sound:
            raise ValueError(
                f"`boundary` must be one of {', '.join(BOUNDARIES)}, or a pair of the last two, "
                f"not {kind!r}"
            )
    return tuple(found)


def points(axis: Axis, count: int) -> np.ndarray:
    if count <= 2 * REACH or len(axis.coordinates) not in (0, count):
        needed = len(axis.coordinates) or f"at least {2 * REACH + 1}"
        raise ValueError(f"the axis {axis.name} has {count} points, but the model needs {needed}")
    return (
        np.array(axis.coordinates)
        if axis.coordinates
        else axis.start + axis.step * np.arange(count)
    )


@lru_cache(64)
def difference_matrix(axis: Axis, count: int, order: int) -> Any:
    """Sparse, (points, points). Beyond a wall the field is its mirror image, odd if it is fixed."""
    from scipy import sparse

    x = points(axis, count)
    own = sparse.eye_array(count, format="csr")
    (first, last) = axis.boundary
    near = np.arange(REACH, 0, -1)
    if first in (PERIODIC, CLOSED):
        skip = int(first == CLOSED)
        period = np.ptp(x) + axis.step * (1 - skip)
        left = count - skip - near
        right = near[::-1] - 1 + skip
        padded = np.r_[x[left] - period, x, x[right] + period]
        ghosts = [own[left], own[right]]
    else:
        left = near
        right = count - 1 - near[::-1]
        padded = np.r_[2 * x[0] - x[left], x, 2 * x[-1] - x[right]]
        ends = [(first, left, 0), (last, right, count - 1)]
        ghosts = [
            2 * own[[end] * REACH] - own[each] if kind == FIXED else own[each]
            for kind, each, end in ends
        ]
    index = np.arange(count)[:, None] + np.arange(2 * REACH + 1)
    unit = np.ptp(padded[index], axis=1, keepdims=True) / 2
    powers = ((padded[index] - x[:, None]) / unit)[:, None] ** np.arange(2 * REACH + 1)[:, None]
    weights = np.linalg.inv(powers)[..., order] * np.prod(range(1, order + 1)) / unit**order
    rows = np.arange(count).repeat(index.shape[1])
    stencils = sparse.csr_array((weights.ravel(), (rows, index.ravel())), (count, len(padded)))
    return stencils @ sparse.vstack([ghosts[0], own, ghosts[1]], format="csr")


def moving(space: tuple[Axis, ...], shape: tuple[int, ...]) -> np.ndarray:
    """False on the walls whose values are fixed."""
    mask = np.ones(shape, bool)
    for a, axis in enumerate(space):
        for end, kind in zip((0, -1), axis.boundary, strict=True):
            np.moveaxis(mask, a, 0)[end] &= kind != FIXED
    return mask
