"""Runs as boxes of a size that is quick to work on, which keep clear of masked regions."""

from collections.abc import Iterator
from itertools import pairwise
from math import ceil, prod
from typing import NamedTuple

import numpy as np

from torchisindy.data.fields.faults import faults
from torchisindy.data.fields.record import FEWEST_POINTS, FieldRun

# The most points in a tile, and along one of its axes.
TILE_POINTS, LONGEST = 2**21, 512
# A hole is filled in unless it holds a box of this many points along every axis.
WIDE_HOLE = 3
# Filling minimises the squared differences of this order, in so many steps at most.
FILL_ORDER, FILL_STEPS = 3, 200

Box = tuple[slice, ...]


class Tile(NamedTuple):
    """A box of a run, in which any hole is small enough to fill."""

    run: FieldRun
    box: Box
    faults: tuple[np.ndarray, ...] = ()
    """For each of the first fields, the flat indexes of the values that count as missing."""

    @property
    def shape(self) -> tuple[int, ...]:
        return _shape(self.box)

    @property
    def coordinates(self) -> list[np.ndarray]:
        return [x[part] for x, part in zip(self.run.coordinates, self.box, strict=True)]

    def values(self, source: int) -> np.ndarray:
        """Return one field's values, with NaN for the faulty ones. It may be a view of the run."""
        values = self.run.arrays[source][self.box]
        if source < len(self.faults) and len(self.faults[source]):
            values = values.astype(float, order="C")
            values.flat[self.faults[source]] = np.nan
        return values


def tiles_of(run: FieldRun, cleaned: int = 0) -> Iterator[Tile]:
    """Yield the tiles of a run, and look for faults in so many of its first fields."""
    boxes = list(_even_boxes(run.arrays[0].shape))
    # A sensor that is sound on a few tiles is not looked at on all the others.
    first, last = boxes[0], boxes[-1]
    if len(boxes) > 2 and not any(
        each.any() for b in (first, last) for each in _faults(run, b, cleaned)
    ):
        cleaned = 0
    for box in boxes:
        faulty = _faults(run, box, cleaned)
        missing = np.zeros(_shape(box), bool)
        for source, array in enumerate(run.arrays):
            holes = ~np.isfinite(array[box])
            if holes.any() and np.isinf(array[box]).any():
                raise ValueError("a field has infinite values: mark masked points with NaN")
            if source < cleaned:
                holes |= faulty[source]
            if holes.any():
                missing |= _wide_holes(holes)
        for inner in _clear_boxes(missing, tuple(slice(0, n) for n in missing.shape)):
            moved = (
                slice(a.start + b.start, a.start + b.stop) for a, b in zip(box, inner, strict=True)
            )
            yield Tile(run, tuple(moved), tuple(np.flatnonzero(each[inner]) for each in faulty))


def _faults(run: FieldRun, box: Box, count: int) -> list[np.ndarray]:
    coordinates = Tile(run, box).coordinates
    with np.errstate(invalid="ignore"):
        return [faults(array[box], coordinates) for array in run.arrays[:count]]


def filled(values: np.ndarray) -> np.ndarray:
    """With each NaN replaced by what is smoothest, by conjugate gradients."""
    holes = np.isnan(values)
    if not holes.any():
        return values
    values = values.astype(float)
    from scipy.sparse.linalg import LinearOperator, cg

    def slope(grid: np.ndarray) -> np.ndarray:
        total = np.zeros(grid.shape)
        for axis, length in enumerate(grid.shape):
            order = min(FILL_ORDER, length - 1)
            ends = [(order * (a == axis),) * 2 for a in range(grid.ndim)]
            differences = np.pad(np.diff(grid, order, axis), ends)
            total += (-1) ** order * np.diff(differences, order, axis)
        return total[holes]

    def placed(inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
        grid = outside.copy()
        grid[holes] = inside
        return grid

    count = int(holes.sum())
    flat = np.zeros(values.shape)
    start = np.where(holes, np.nanmean(values), values)
    operator = LinearOperator(
        (count, count), lambda inside: slope(placed(inside, flat)), dtype=float
    )
    return placed(
        start[holes] + cg(operator, -slope(start), rtol=1e-7, maxiter=FILL_STEPS)[0], values
    )


def _shape(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def _even_boxes(shape: tuple[int, ...]) -> Iterator[Box]:
    """All of one shape, so they share their test functions. They may overlap by a point."""
    counts = [ceil(n / LONGEST) for n in shape]
    while prod(lengths := [ceil(n / c) for n, c in zip(shape, counts, strict=True)]) > TILE_POINTS:
        counts[int(np.argmax(lengths))] += 1
    each = zip(shape, lengths, counts, strict=True)
    starts = [np.linspace(0, n - length, count).astype(int).tolist() for n, length, count in each]
    for place in np.ndindex(*counts):
        yield tuple(slice(s[i], s[i] + n) for s, i, n in zip(starts, place, lengths, strict=True))


def _wide_holes(missing: np.ndarray) -> np.ndarray:
    from scipy.ndimage import binary_dilation, binary_opening

    wide = binary_opening(missing, np.ones((WIDE_HOLE,) * missing.ndim))
    return missing & binary_dilation(wide, iterations=WIDE_HOLE) if wide.any() else wide


def _clear_boxes(holes: np.ndarray, box: Box) -> Iterator[Box]:
    """Cut off the largest clear slab, or else cut in half, for as long as the parts can be used."""
    shape = _shape(box)
    inside = holes[box]
    fewest = np.minimum(holes.shape, FEWEST_POINTS)
    if (shape < fewest).any() or inside.all():
        return
    if not inside.any():
        yield box
        return
    slabs = []
    for axis, length in enumerate(shape):
        blocked = np.flatnonzero(inside.any(tuple(a for a in range(len(shape)) if a != axis)))
        edges = np.r_[-1, blocked, length]
        k = int(np.diff(edges).argmax())
        if (thickness := edges[k + 1] - edges[k] - 1) >= fewest[axis]:
            slabs.append((thickness / length, axis, [0, edges[k] + 1, edges[k + 1], length]))
    varies = [np.diff(inside, axis=axis).any() * length for axis, length in enumerate(shape)]
    axis = int(np.argmax(varies))
    _, axis, cuts = max(slabs, default=(0, axis, [0, shape[axis] // 2, shape[axis]]))
    for first, end in pairwise(cuts):
        part = slice(int(box[axis].start + first), int(box[axis].start + end))
        yield from _clear_boxes(holes, (*box[:axis], part, *box[axis + 1 :]))
