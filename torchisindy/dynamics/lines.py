"""A PDE as ordinary equations on a grid, which is the method of lines."""

from collections.abc import Callable, Collection
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

from torchisindy.dynamics.grid import at_ends, coordinate, operator
from torchisindy.language.expressions import ARRAYS, Expression, Number
from torchisindy.language.numbers import derivative, product, signed, total
from torchisindy.language.signature import FIXED, MEASURED, Signature
from torchisindy.language.system import System

InTime = Callable[[Any], np.ndarray]


class Drive(NamedTuple):
    """What acts on the fields from outside, as functions of time."""

    given: InTime
    """(fields, points): the fields that have no equation."""
    held: np.ndarray
    """(points,): a mask of those at measured ends."""
    ends: InTime | None = None
    """(states, held points). Without it, they keep their first values."""


def held_points(signature: Signature, shape: tuple[int, ...], highest: int) -> np.ndarray:
    """Return a flat mask of the points that measured ends fix, under this `highest` derivative."""
    return at_ends(signature.space, shape, MEASURED, depth=1 if highest <= 2 else 2).ravel()


def spline(times: np.ndarray, frames: np.ndarray) -> InTime:
    """Return the cubic spline through `frames` (times, ...)."""
    from scipy.interpolate import make_interp_spline

    if len(times) == 1 or not frames.size:
        return lambda _: frames[0]
    return make_interp_spline(times, frames, min(3, len(times) - 1))


class Lines:
    """The rates of a PDE's states, flattened from a grid of this `shape`."""

    def __init__(self, system: System, shape: tuple[int, ...], drive: Drive) -> None:
        signature, vocabulary, equations = system
        self.signature, self.shape, self.drive = signature, shape, drive
        self.size = prod(shape)
        self.sides = [
            total(product(signed(c), *(vocabulary.factors[f] for f in t)) for t, c in each.items())
            or Number(0.0)
            for each in equations
        ]
        self.used = frozenset().union(*(side.names for side in self.sides))
        self.moving = ~(at_ends(signature.space, shape, FIXED).ravel() | drive.held)
        self._inputs = dict(zip(signature.inputs, signature.grid_inputs, strict=False))
        self._coordinates = {
            name: np.broadcast_to(coordinate(signature.space, shape, name), shape).ravel()
            for name in signature.coordinates
            if name != "t"
        }
        self._operators: dict[str, Any] = {}

    def _operator(self, name: str) -> Any:
        if name not in self._operators:
            orders = self._inputs[name][1]
            self._operators[name] = operator(self.signature.space, self.shape, orders)
        return self._operators[name]

    def driven(self, t: float, y: np.ndarray) -> np.ndarray:
        """Return the states (states, points), with the measured ends as they are at that time."""
        states = y.reshape(-1, self.size)
        if self.drive.ends is not None:
            states = states.copy()
            states[:, self.drive.held] = self.drive.ends(t)
        return states

    def inputs(self, t: float, y: np.ndarray, names: Collection[str]) -> dict[str, Any]:
        """Return the coordinates, and the inputs of these `names`, at each point."""
        rows = [*self.driven(t, y), *self.drive.given(t)]
        values: dict[str, Any] = {"t": t, **self._coordinates}
        for name in self._inputs.keys() & names:
            row, orders = self._inputs[name]
            values[name] = self._operator(name) @ rows[row] if any(orders) else rows[row]
        return values

    def on_grid(self, expression: Expression, values: dict[str, Any]) -> np.ndarray:
        """Return an expression at each point that moves, and zero at the others."""
        return np.where(self.moving, expression.evaluate(values, ARRAYS), 0.0)

    def rates(self, t: float, y: np.ndarray) -> np.ndarray:
        values = self.inputs(t, y, self.used)
        return np.concatenate([self.on_grid(side, values) for side in self.sides])

    def jacobian(self, t: float, y: np.ndarray, scale: float = 1.0, shift: float = 0.0) -> Any:
        """Return `shift * I + scale * J` as a sparse matrix, for the Jacobian J of the rates."""
        from scipy import sparse

        slopes, places, indices, starts = self._pattern
        values = self.inputs(t, y, self.used)
        parts = [scale * self.on_grid(slope, values)[rows] * each for slope, rows, each in slopes]
        entries = np.bincount(places, np.concatenate([np.full(len(y), shift), *parts]))
        return sparse.csc_array((entries, indices, starts), (len(y), len(y)))

    @cached_property
    def _pattern(self) -> tuple[list, np.ndarray, np.ndarray, np.ndarray]:
        """Return the Jacobian's summands, the place of each of their entries, and its structure."""
        count = len(self.sides) * self.size
        slopes = []
        keys = [np.arange(count) * (count + 1)]
        for e, side in enumerate(self.sides):
            for name, (state, _) in self._inputs.items():
                if (
                    state < len(self.sides)
                    and name in side.names
                    and (slope := derivative(side, name))
                ):
                    matrix = self._operator(name).tocoo()
                    is_free = ~self.drive.held[matrix.col]
                    rows, columns = (each[is_free].astype(int) for each in (matrix.row, matrix.col))
                    slopes.append((slope, rows, matrix.data[is_free]))
                    keys.append((state * self.size + columns) * count + e * self.size + rows)
        unique, places = np.unique(np.concatenate(keys), return_inverse=True)
        starts = np.searchsorted(unique, np.arange(count + 1) * count)
        return slopes, places, (unique % count).astype(np.int32), starts.astype(np.int32)
