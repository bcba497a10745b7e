"""Derivatives on a grid by finite differences, with boundary conditions as ghost points."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, reduce
from math import factorial
from typing import Any

import numpy as np

from torchisindy.language.signature import CLOSED, FIXED, MEASURED, NO_FLUX, PERIODIC, WALLS, Axis

# The points on each side of a stencil. First and second derivatives are then of order eight.
REACH = 4
# A wall at zero is evaluated this share of a step inside, where `u_r/r` is its limit `u_rr`.
OFF_THE_POLE = 1e-9


def with_boundaries(space: tuple[Axis, ...], boundary: Any) -> tuple[Axis, ...]:
    """Return the axes with a `boundary`: a kind, a pair for the two ends, or a dict by axis."""
    names = [axis.name for axis in space]
    by_axis = boundary if isinstance(boundary, Mapping) else dict.fromkeys(names, boundary)
    if unknown := set(by_axis) - set(names):
        raise ValueError(f"`boundary` names the axis {unknown.pop()!r}, which is none of {names}")
    found = []
    for axis in space:
        kind = by_axis.get(axis.name) or axis.boundary
        ends = tuple(kind) if isinstance(kind, list | tuple) else (kind, kind)
        found.append(replace(axis, boundary=ends))
        if not found[-1].is_sound:
            raise ValueError(
                f"`boundary` must be one of {', '.join([PERIODIC, CLOSED, *WALLS])}, or a pair of "
                f"the last three, not {kind!r}"
            )
    return tuple(found)


def following_ends(space: tuple[Axis, ...]) -> tuple[Axis, ...]:
    """Return the axes with measured ends, except those that are periodic."""
    return with_boundaries(space, {a.name: MEASURED for a in space if not a.is_periodic})


def points(axis: Axis, count: int) -> np.ndarray:
    """Return the coordinates of so many points, if the axis can have that many."""
    fewest = 3 if set(axis.boundary) == {MEASURED} else 2 * REACH + 1
    if count < fewest or len(axis.coordinates) not in (0, count):
        needed = len(axis.coordinates) or f"at least {fewest}"
        raise ValueError(f"the axis {axis.name} has {count} points, but the model needs {needed}")
    if axis.coordinates:
        return np.array(axis.coordinates)
    return axis.start + axis.step * np.arange(count)


def coordinate(space: tuple[Axis, ...], shape: Sequence[int], name: str) -> np.ndarray:
    """Return one coordinate as a factor, in a shape that broadcasts to the grid."""
    a = [axis.name for axis in space].index(name)
    x = points(space[a], shape[a])
    if x[0] == 0:
        x[0] = OFF_THE_POLE * space[a].step
    return x.reshape([-1 if other == a else 1 for other in range(len(space))])


@lru_cache(64)
def difference_matrix(axis: Axis, count: int, order: int) -> Any:
    """Return that derivative as a sparse matrix (points, points)."""
    from scipy import sparse

    x = points(axis, count)
    if order == 2 and count <= 2 * REACH:
        # One polynomial through a few points is far more exact, wherever it is stable.
        whole = _weights(x - x[:, None], order)
        if np.linalg.eigvals(whole[1:-1, 1:-1]).real.max() < 0:
            return sparse.csr_array(whole)
    padded, to_padded = _with_ghosts(axis, x)
    index = np.arange(count)[:, None] + np.arange(2 * REACH + 1)
    weights = _weights(padded[index] - x[:, None], order)
    # Beside a measured end the stencils narrow, since one-sided ones would be unstable.
    first = 0 if axis.boundary[0] == MEASURED else -REACH
    last = count - 1 + (0 if axis.boundary[1] == MEASURED else REACH)
    for i in range(count):
        if (reach := min(i - first, last - i)) < REACH:
            reach = max(reach, (order + 1) // 2)
            middle = min(max(i, first + reach), last - reach)
            window = np.arange(max(middle - reach, first), min(middle + reach, last) + 1) + REACH
            weights[i] = 0
            weights[i, window - i] = _weights(padded[None, window] - x[i], order)[0]
    rows = np.arange(count).repeat(index.shape[1])
    stencils = sparse.csr_array((weights.ravel(), (rows, index.ravel())), (count, len(padded)))
    matrix = stencils @ to_padded
    if order == 1 and x[0] == 0 and axis.boundary[0] == NO_FLUX:
        slope = OFF_THE_POLE * axis.step * difference_matrix(axis, count, 2)[[0]]
        matrix = sparse.vstack([slope, matrix[1:]], format="csr")
    return matrix


def _weights(offsets: np.ndarray, order: int) -> np.ndarray:
    """Return the weights (points, nodes) of a derivative, from the nodes' `offsets`."""
    if order >= offsets.shape[1]:
        return np.zeros(offsets.shape)
    unit = np.ptp(offsets, axis=1, keepdims=True) / 2
    powers = (offsets / unit)[:, None] ** np.arange(offsets.shape[1])[:, None]
    return np.linalg.inv(powers)[..., order] * factorial(order) / unit**order


def _with_ghosts(axis: Axis, x: np.ndarray) -> tuple[np.ndarray, Any]:
    """Return the points with more beyond each end, and the matrix that gives a field at them all.

    Beyond a wall the field is its mirror image, which is odd if the wall is fixed.
    """
    from scipy import sparse

    count = len(x)
    own = sparse.eye_array(count, format="csr")
    near = np.arange(REACH, 0, -1)
    if axis.is_periodic:
        skip = int(axis.boundary[0] == CLOSED)
        period = np.ptp(x) + axis.step * (1 - skip)
        left, right = count - skip - near, near[::-1] - 1 + skip
        padded = np.r_[x[left] - period, x, x[right] + period]
        return padded, sparse.vstack([own[left], own, own[right]], format="csr")

    def mirrored(kind: str, end: int, inside: np.ndarray) -> tuple[np.ndarray, Any]:
        if kind == MEASURED:  # No stencil uses these.
            return x[end] + (end - inside) * axis.step, sparse.csr_array((REACH, count))
        values = 2 * own[[end] * REACH] - own[inside] if kind == FIXED else own[inside]
        return 2 * x[end] - x[inside], values

    before = mirrored(axis.boundary[0], 0, near)
    after = mirrored(axis.boundary[1], count - 1, count - 1 - near[::-1])
    return np.r_[before[0], x, after[0]], sparse.vstack([before[1], own, after[1]], format="csr")


@lru_cache(64)
def operator(space: tuple[Axis, ...], shape: tuple[int, ...], orders: tuple[int, ...]) -> Any:
    """Return a mixed derivative as a sparse matrix on the flattened grid."""
    from scipy import sparse

    matrices = (
        difference_matrix(axis, count, order) if order else sparse.eye_array(count)
        for axis, count, order in zip(space, shape, orders, strict=True)
    )
    return sparse.csr_array(reduce(sparse.kron, matrices))


def at_ends(space: tuple[Axis, ...], shape: Sequence[int], kind: str, depth: int = 1) -> np.ndarray:
    """Return a mask of the points that are within `depth` of an end of this `kind`."""
    mask = np.zeros(shape, bool)
    for a, axis in enumerate(space):
        for end, own in zip((slice(depth), slice(-depth, None)), axis.boundary, strict=True):
            np.moveaxis(mask, a, 0)[end] |= own == kind
    return mask
