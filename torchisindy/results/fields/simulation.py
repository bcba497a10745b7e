"""A PDE by the method of lines, with SciPy's integrators and a sparse Jacobian."""

from collections.abc import Callable, Iterator
from functools import reduce
from math import prod
from typing import Any

import numpy as np

from torchisindy.language.expressions import ARRAYS, Expression, Number
from torchisindy.language.numbers import derivative, product, signed, total
from torchisindy.language.system import System
from torchisindy.results.fields.operators import difference_matrix, moving
from torchisindy.results.simulation import check_size

# The error allowed in one step, relative to a field's size.
TOLERANCE = 1e-6
# Explicit steps are taken if stability allows no fewer than this many for each time, in one space
# axis. In more, a sparse factorisation is far dearer, and so this many times more are allowed.
EXPLICIT_STEPS, PER_AXIS = 30, 30
# A run is lost at this multiple of its size, or after this many steps for each time and in all.
LOST, STEPS_EACH, STEPS = 1e6, 2000, 100_000

Given = Callable[[float], np.ndarray]
"""From a time to the given fields (fields, points)."""


class Lines:
    """The ordinary differential equations of a PDE on a grid of this `shape`."""

    def __init__(self, system: System, shape: tuple[int, ...], given: Given) -> None:
        signature, vocabulary, equations = system
        self.signature = signature
        self.shape = shape
        self.given = given
        self.size = prod(shape)
        self.sides = [
            total(product(signed(c), *(vocabulary.factors[f] for f in t)) for t, c in each.items())
            or Number(0.0)
            for each in equations
        ]
        used = frozenset().union(*(side.names for side in self.sides))
        self.operators = {
            name: (row, self._operator(orders))
            for name, (row, orders) in zip(signature.inputs, signature.grid_inputs, strict=True)
            if name in used
        }
        self.moving = moving(signature.space, shape).ravel()

    def _operator(self, orders: tuple[int, ...]) -> Any:
        from scipy import sparse

        each = zip(self.signature.space, self.shape, orders, strict=True)
        matrices = (difference_matrix(*a) if a[2] else sparse.eye_array(a[1]) for a in each)
        return sparse.csr_array(reduce(sparse.kron, matrices))

    def _values(self, t: float, y: np.ndarray) -> dict[str, np.ndarray]:
        rows = [*y.reshape(-1, self.size), *self.given(t)]
        return {name: matrix @ rows[row] for name, (row, matrix) in self.operators.items()}

    def _on_grid(self, expression: Expression, values: dict[str, np.ndarray]) -> np.ndarray:
        return expression.evaluate(values, ARRAYS) * self.moving

    def rates(self, t: float, y: np.ndarray) -> np.ndarray:
        values = self._values(t, y)
        return np.concatenate([self._on_grid(side, values) for side in self.sides])

    def jacobian(self, t: float, y: np.ndarray) -> Any:
        from scipy import sparse

        values = self._values(t, y)
        count = len(self.sides)
        blocks = [[sparse.csr_array((self.size, self.size))] * count for _ in range(count)]
        for own, side in zip(blocks, self.sides, strict=True):
            for name, (row, matrix) in self.operators.items():
                if row < count and (slope := derivative(side, name)):
                    own[row] = own[row] + matrix.multiply(self._on_grid(slope, values)[:, None])
        return sparse.block_array(blocks, format="csc")

    def path(self, start: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(times, states, *shape), from `start` (states, *shape). NaN after a divergence."""
        check_size(len(times) * start.size)
        path = np.full((len(times), start.size), np.nan)
        path[0] = start.ravel()
        done = 1
        with np.errstate(all="ignore"):
            for solver in self._steps(start, times) if len(times) > 1 else ():
                if (reached := np.searchsorted(times, solver.t, "right")) > done:
                    path[done:reached] = solver.dense_output()(times[done:reached]).T
                    done = reached
        return path.reshape(len(times), *start.shape)

    def _steps(self, start: np.ndarray, times: np.ndarray) -> Iterator[Any]:
        from scipy.integrate import RK45, Radau

        y = start.ravel()
        duration = np.ptp(times)
        sizes = np.abs(y).reshape(len(start), -1).max(1)
        moves = (
            np.abs(self.rates(times[0], y)).reshape(len(start), -1).mean(1) * duration / len(times)
        )
        sizes = np.where(sizes > 0, sizes, np.where(moves > 0, moves, sizes.max() or 1.0)).repeat(
            self.size
        )
        # The fastest rate is at most a row's sum, or in a wave equation about the root of that.
        fastest = abs(self.jacobian(times[0], y)).sum(1).max() ** (1 / self.signature.order)
        affordable = EXPLICIT_STEPS * PER_AXIS ** (len(self.shape) - 1) * len(times)
        options: dict[str, Any] = {"rtol": TOLERANCE, "atol": TOLERANCE * sizes}
        if fastest * duration / 3 > affordable:
            solver = Radau(self.rates, times[0], y, times[-1], jac=self.jacobian, **options)
        else:
            solver = RK45(self.rates, times[0], y, times[-1], **options)
        for _ in range(STEPS + STEPS_EACH * len(times)):
            solver.step()
            if solver.status == "failed" or not np.abs(solver.y).max() < LOST * sizes.max():
                return
            yield solver
            if solver.status == "finished":
                return
