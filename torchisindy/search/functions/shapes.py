"""One equation whose factors hold numbers, as a separable least-squares problem.

With the columns C(p) of its terms at the numbers p, variable projection (Golub and Pereyra, 1973)
minimises over p alone

    RSS(p) = min over c of |target - C(p) c|^2

To choose terms, the derivatives of C(p) c by p are columns too, so that no term is bought to do
what a change in a number would.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from math import inf, log
from typing import Any, NamedTuple

import numpy as np

from torchisindy.evidence.moments import RESOLUTION, TYPICAL_PRICE, Moments, inverse
from torchisindy.evidence.newton import CONVERGED, FULL_STEPS, Trial, minimise
from torchisindy.evidence.projection import Projection
from torchisindy.evidence.residuals import deviance
from torchisindy.evidence.rows import TOLERANCE
from torchisindy.language.algebra import denominator
from torchisindy.language.expressions import ARRAYS, Call, Expression, Number
from torchisindy.language.numbers import derivative, guessed, has_pole, jumps, named, number_name
from torchisindy.language.terms import Equation, Term, in_order, without
from torchisindy.search.criterion import ROW_PRICE_CAP, priced_degree, term_prices
from torchisindy.search.functions.draws import DRAWS, LARGEST
from torchisindy.search.rules import Rules
from torchisindy.search.selection import Selection

# A function that rises to this many times its size between the samples has as good as a pole.
PEAK = 30.0

_named = lru_cache(1024)(named)


class Function(NamedTuple):
    """Holds a function's form, with its numbers and their standard errors."""

    template: Expression
    """With no guesses."""
    numbers: tuple[float, ...] = ()
    search_price: float = 0.0
    """The price of having searched for it."""
    errors: tuple[float, ...] = ()

    @property
    def price(self) -> float:
        """Return its price. A frequency pays for the many that could have fitted by chance."""
        waves = isinstance(self.template, Call) and self.template.function in ("sin", "cos")
        return self.search_price + (ROW_PRICE_CAP + waves * 2 * log(DRAWS)) * len(self.numbers)

    def __str__(self) -> str:
        return str(guessed(self.template, self.numbers))


Functions = Mapping[int, Function]
"""By factor."""


@dataclass(frozen=True)
class Shape:
    """An equation, with the functions that its terms use."""

    functions: Functions
    equation: Equation
    residual: np.ndarray
    score: float
    basis: np.ndarray
    """(columns, rows): an orthonormal basis of its terms."""

    @property
    def has_numbers(self) -> bool:
        """Say whether it is finite, and has numbers to fit."""
        return self.score < inf and any(each.numbers for each in self.functions.values())

    @property
    def kind(self) -> frozenset[Expression]:
        return frozenset(function.template for function in self.functions.values())


class Shapes:
    """Fits and scores the shapes of equation `e`, whose errors count as so many `rows`."""

    def __init__(self, projection: Projection, rules: Rules, e: int, rows: float) -> None:
        self.projection, self.rules, self.e, self.rows = projection, rules, e, rows
        self.values, self.hull = (
            dict(zip(rules.vocabulary.inputs, each, strict=True))
            for each in (projection.points, projection.hull)
        )
        rounding = RESOLUTION * (projection.target @ projection.target) * rows / TYPICAL_PRICE
        self.floor = max(projection.floor * projection.rows, rounding, 1e-300)
        self.required = rules.required(e)
        degrees = np.arange(rules.max_degree + 1)[None]
        [self.prices] = term_prices(rules, degrees, np.array([rows]), TOLERANCE)

    def evaluate(self, function: Function, numbers: Any = None, by: int | None = None) -> Any:
        """Return a function at the points, or its derivative `by` one of its numbers."""
        formula: Any = _named(function.template)
        if by is not None:
            formula = derivative(formula, number_name(by)) or Number(0.0)
        return formula.evaluate(self.values | _by_name(function, numbers), ARRAYS)

    def admits(self, function: Function) -> bool:
        """Say whether a function has no pole in the range of the data."""
        formula = _named(function.template)
        between = self.hull | _by_name(function)
        if has_pole(formula, between):
            return False
        peak = np.abs(formula.evaluate(between, ARRAYS)).max()
        size = np.abs(self.evaluate(function)).max()
        return bool(peak <= PEAK * size and 1 / LARGEST < size < LARGEST)

    def table(self, functions: Functions) -> dict[int, np.ndarray]:
        """Each factor's values."""
        own = {f: self.evaluate(function) for f, function in functions.items()}
        return dict(enumerate(self.projection.points)) | own

    def columns(self, table: Mapping[int, np.ndarray], terms: Sequence[Term]) -> np.ndarray:
        """Return the terms as rows, with shape (terms, rows)."""
        return self.projection(self._values(table, terms))

    def _values(self, table: Mapping[int, np.ndarray], terms: Sequence[Term]) -> np.ndarray:
        values = np.ones((len(terms), self.projection.points.shape[1]))
        for row, term in zip(values, terms, strict=True):
            for factor in term:
                row *= table[factor]
        return values

    def tangents(self, shape: Shape) -> np.ndarray:
        """Return the derivatives of the fitted rows, with shape (numbers, rows)."""
        table = self.table(shape.functions)
        found = []
        for f, function in shape.functions.items():
            held = {t: c for t, c in shape.equation.items() if f in t and function.numbers}
            weights = [c * term.count(f) for term, c in held.items()]
            by_factor = weights @ self._values(table, [without(term, f) for term in held])
            found += [
                by_factor * self.evaluate(function, by=k) for k in range(len(function.numbers))
            ]
        values = np.reshape(found, (len(found), self.projection.points.shape[1]))
        return self.projection(np.nan_to_num(values, nan=0, posinf=0, neginf=0))

    def fit(self, functions: Functions, terms: Iterable[Term], steps: int = FULL_STEPS) -> Shape:
        """Return the best coefficients and numbers for these terms, starting from `functions`."""
        terms = in_order([*terms, *self.required])
        functions = {f: each for f, each in functions.items() if any(f in term for term in terms)}
        shape = self._solve(functions, terms)
        if not shape.has_numbers:
            return shape
        # A drawn number starts far from its best, where an undamped step would be wasted.
        return minimise(self._with_best_jumps(shape), self._linearise, score, steps, least=1e-5)

    def _with_best_jumps(self, shape: Shape) -> Shape:
        """Fit the numbers inside `sign`, which have no slope, by a pattern search."""
        trials = (self._solve(each, list(shape.equation)) for each in self._jumps(shape.functions))
        best = min(trials, key=score, default=shape)
        return self._with_best_jumps(best) if best.score < shape.score - CONVERGED else shape

    def _jumps(self, functions: Functions) -> Iterator[Functions]:
        """Yield the functions with one jump moved past 1, 2, 4, ... of the points."""
        for f, function in functions.items():
            values = self.values | _by_name(function)
            for argument, k in product(
                jumps(_named(function.template)), range(len(function.numbers))
            ):
                if not (slope := derivative(argument, number_name(k))):
                    continue
                to_zero = -argument.evaluate(values, ARRAYS) / slope.evaluate(values, ARRAYS)
                crossings = np.unique(to_zero[np.isfinite(to_zero)])
                past = 2 ** np.arange(len(crossings).bit_length())
                places = np.searchsorted(crossings, 0) + np.r_[0, past, -past]
                for place in places[(places > 0) & (places < len(crossings))]:
                    numbers = list(function.numbers)
                    numbers[k] += float(crossings[place - 1 : place + 1].mean())
                    yield {**functions, f: function._replace(numbers=tuple(numbers))}

    def with_errors(self, shape: Shape) -> Shape:
        """Return the same shape, whose functions know the standard errors of their numbers."""
        if not shape.has_numbers:
            return shape
        variance = max(shape.residual @ shape.residual, self.floor) / self.rows
        errors = np.sqrt(variance * inverse(self._normal_equations(shape)[0]).diagonal())
        functions = {
            f: shape.functions[f]._replace(errors=tuple(own.tolist()))
            for f, own in _by_function(shape.functions, errors)
        }
        return replace(shape, functions=functions)

    def _normal_equations(self, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """Return the curvature and the slope along the numbers, with the coefficients free."""
        tangents = self.tangents(shape)
        tangents -= tangents @ shape.basis.T @ shape.basis
        return tangents @ tangents.T, tangents @ shape.residual

    def _linearise(self, shape: Shape) -> Trial[Shape]:
        hessian, slope = self._normal_equations(shape)
        rss = max(shape.residual @ shape.residual, self.floor)

        def trial(damping: float) -> Shape | None:
            step = inverse(hessian, damping) @ slope
            if not self.rows * (step @ slope) > CONVERGED * rss:
                return None
            return self._solve(_moved(shape.functions, step), list(shape.equation))

        return trial

    def _solve(self, functions: Functions, terms: list[Term]) -> Shape:
        """Return the least-squares fit of these terms, with the numbers held as they are."""
        target = self.projection.target
        columns = self.columns(self.table(functions), terms)
        fitted = (each for each in functions.values() if each.numbers)
        if not (np.isfinite(np.square(columns).sum()) and all(map(self.admits, fitted))):
            return Shape(functions, dict.fromkeys(terms, 0.0), target, inf, columns)
        basis, back = span(columns)
        residual = target - (along := basis @ target) @ basis
        score = deviance(self.rows, residual @ residual, self.floor)
        below = {f for f, each in functions.items() if each.numbers and denominator(each.template)}
        score += sum(self.prices[priced_degree(t, below)] for t in terms if t not in self.required)
        score += sum(function.price for function in functions.values())
        equation = dict(zip(terms, (along @ back).tolist(), strict=True))
        return Shape(functions, equation, residual, float(score), basis)

    def supports(self, shape: Shape, functions: Functions, terms: list[Term]) -> list[list[Term]]:
        """Return the subsets of `terms` that linear algebra favours. They hold the shape's own."""
        e = self.e
        tangents = self.tangents(shape)
        free: list[Term] = [(-1 - k,) for k in range(len(tangents))]
        table = np.vstack(
            [self.projection.target, self.columns(self.table(functions), terms), tangents]
        )
        table[~np.isfinite(np.square(table).sum(1))] = 0
        gram = (table @ table.T)[None]
        moments = Moments.about(
            [], [[e]], {e: terms + free}, gram, self.rows, self.floor, TOLERANCE, 1e-15
        )
        rules = replace(self.rules, include={e: self.required + free}, fixed={})
        selection = Selection(moments, rules)
        current = {e: shape.equation}
        masks = [selection.best(current), selection.best({}, thorough=False)]
        masks += selection.neighbours(selection.mask(current), 1, TYPICAL_PRICE)
        return [[t for t, kept in zip(terms, mask[0], strict=False) if kept] for mask in masks]


def span(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an orthonormal basis of `columns` (columns, rows), and its vectors in their terms."""
    norms = np.linalg.norm(columns, axis=1).clip(1e-150)
    left, sizes, basis = np.linalg.svd(np.nan_to_num(columns / norms[:, None]), full_matrices=False)
    real = sizes > 1e-9
    return basis[real], (left[:, real] / sizes[real]).T / norms


def _by_name(function: Function, numbers: Any = None) -> dict[str, Any]:
    numbers = np.array(function.numbers) if numbers is None else numbers
    return {number_name(k): value for k, value in enumerate(numbers)}


def _by_function(functions: Functions, values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each factor with its own part of `values`, which has an entry for each number."""
    ends = np.cumsum([len(function.numbers) for function in functions.values()])
    return zip(functions, np.split(values, ends[:-1]), strict=True)


def _moved(functions: Functions, step: np.ndarray) -> Functions:
    return {
        f: functions[f]._replace(numbers=tuple((functions[f].numbers + own).tolist()))
        for f, own in _by_function(functions, step)
    }


def score(shape: Shape) -> float:
    return shape.score
