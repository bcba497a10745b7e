"""One round in the growth of an equation's factors: try each offer, and choose the terms anew."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, combinations_with_replacement
from math import inf

import numpy as np

from torchisindy.evidence.newton import ROUGH_STEPS
from torchisindy.evidence.projection import Projection
from torchisindy.language.numbers import unknowns
from torchisindy.language.terms import (
    Term,
    count_monomials,
    divisors,
    in_order,
    monomials,
    multiply,
)
from torchisindy.search.functions.draws import draws, usable
from torchisindy.search.functions.shapes import (
    Function,
    Functions,
    Shape,
    Shapes,
    score,
    span,
)
from torchisindy.search.rules import Rules
from torchisindy.search.selection import SMALL_DICTIONARY

# The most polynomial terms in a dictionary: all those of four inputs up to degree 3.
POLYNOMIAL = 35
# Of the new functions tried beside one set of terms, this many go on to choose their own.
FINALISTS = 2


class Growth(Shapes):
    """Grows the shapes of one equation by the functions that are offered to it."""

    def __init__(
        self, projection: Projection, rules: Rules, e: int, rows: float, near: Sequence[int]
    ) -> None:
        """Its terms are products of the inputs `near`, of functions, and of the terms it has."""
        super().__init__(projection, rules, e, rows)
        self.near, vocabulary = near, rules.vocabulary
        self.given = {
            f: Function(vocabulary.factors[f])
            for f in range(len(vocabulary.inputs), len(vocabulary))
            if f not in vocabulary.owners
        }
        """The user's functions that hold no number."""

    def settle(self, shape: Shape, offered: Functions | None = None) -> Shape:
        """Choose terms for as long as the score falls. They may use the `offered` functions."""
        while shape.score < inf and self.rules.grows:
            functions = {**self.given, **(offered or {}), **shape.functions}
            terms = in_order([*shape.equation, *self._dictionary(shape, functions)])
            supports = set(map(tuple, self.supports(shape, functions, terms)))
            fits = (
                self.fit(functions, each) for each in sorted(supports - {tuple(shape.equation)})
            )
            best = min(fits, key=score, default=shape)
            if not best.score < shape.score - 0.1:
                break
            shape = best
        return shape

    def grow(self, shape: Shape, offers: Iterable[Functions]) -> Iterator[Shape]:
        """Yield the shapes that each offer leads to.

        One whose numbers are still open comes alone.
        """
        bases = self._bases(shape)
        trials = []
        for offer in offers:
            (f, function), *_ = offer.items()
            if len(function.numbers) < len(unknowns(function.template)):
                trials.append(list(self._trials(shape, bases, f, function)))
            elif admitted := {f: each for f, each in offer.items() if self.admits(each)}:
                yield self.settle(shape, admitted)
        for rivals in zip(*filter(None, trials), strict=True):
            for trial in sorted(rivals, key=score)[:FINALISTS]:
                yield self.settle(self.fit(trial.functions, trial.equation))

    def redrawn(self, shape: Shape, f: int) -> Shape:
        """Return the same terms from the best draw of factor `f`'s numbers, if that is better."""
        function = shape.functions[f]
        others = {g: x for g, x in shape.functions.items() if g != f}
        numbers, values = self._draws(shape, function)
        if not len(numbers):
            return shape
        table = self.table(others)
        held = [term for term in shape.equation if f in term]
        table = {g: np.nan_to_num(each, posinf=0, neginf=0) for g, each in table.items()}
        parents = self._values(table, [tuple(g for g in term if g != f) for term in held])
        powers = np.array([term.count(f) for term in held])[:, None]
        columns = self.projection(values[:, None] ** powers * parents)
        base = self.columns(table, [term for term in shape.equation if f not in term])
        best = self._best_together(*self._beside(base, columns))
        start = {**shape.functions, f: function._replace(numbers=tuple(numbers[best].tolist()))}
        return min(shape, self.fit(start, shape.equation), key=score)

    def usable(self, shape: Shape, function: Function) -> bool:
        """Say whether a function has no pole, with its own numbers or with any that are drawn."""
        return self.admits(function) or len(self._draws(shape, function)[0]) > 0

    def _bases(self, shape: Shape) -> list[list[Term]]:
        """Return the sets of terms that a new function is first tried beside."""
        held = [t for t in shape.equation if not shape.functions.keys().isdisjoint(t)]
        sizes = (count_monomials(len(self.near), degree) for degree in (0, 1, 2, 3))
        whole = [[], *(self._polynomial(d) for d, n in enumerate(sizes) if n <= POLYNOMIAL / 2)]
        return [in_order([*terms, *held, *self.required]) for terms in whole] + [
            list(shape.equation)
        ]

    def _trials(
        self, shape: Shape, bases: list[list[Term]], f: int, function: Function
    ) -> Iterator[Shape]:
        """Yield each base with its best product of a draw, and last all terms times a draw."""
        numbers, values = self._draws(shape, function)
        if not len(numbers):
            return
        functions = {**self.given, **shape.functions}
        table = self.table(functions)
        own = list(shape.equation)
        parents = [*own, *self._polynomial(2), *((g,) for g in functions)]
        parents = [p for p in dict.fromkeys(parents) if self._allows(multiply(p, f))] or [()]
        columns = self.projection(values[:, None] * self._values(table, parents))

        def trial(draw: int, terms: list[Term]) -> Shape:
            drawn = function._replace(numbers=tuple(numbers[draw].tolist()))
            return self.fit(functions | {f: drawn}, terms, ROUGH_STEPS)

        for base in bases:
            spare, residual = self._beside(self.columns(table, base), columns)
            draw, parent = divmod(int(np.abs(spare @ residual).argmax()), len(parents))
            yield trial(draw, [*base, multiply(parents[parent], f)])
        divided = [j for j, parent in enumerate(parents) if parent in own] or [0]
        draw = self._best_together(*self._beside(self.columns(table, []), columns[:, divided]))
        yield trial(draw, [multiply(parents[j], f) for j in divided])

    def _draws(self, shape: Shape, function: Function) -> tuple[np.ndarray, np.ndarray]:
        """Return numbers (draws, numbers) that put no pole among the data, and their values."""
        signals = [self.projection.back(shape.residual), *self.projection.points[list(self.near)]]
        numbers = draws(function.template, self.values, signals)
        return usable(function.template, numbers, self.values, self.hull)

    def _beside(self, base: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what `base` leaves of `columns`, at unit size, and of the target."""
        basis = span(base)[0]
        target = self.projection.target
        flat = columns.reshape(-1, columns.shape[-1])
        spare = flat - flat @ basis.T @ basis
        energy = np.einsum("cr,cr->c", spare, spare) + 1e-20 * np.einsum("cr,cr->c", flat, flat)
        spare = np.nan_to_num(spare / np.sqrt(energy)[:, None])
        return spare.reshape(columns.shape), target - basis @ target @ basis

    def _best_together(self, spare: np.ndarray, residual: np.ndarray) -> int:
        """Return the draw whose columns (draws, columns, rows) explain the most."""
        gram = spare @ spare.mT + 1e-12 * np.eye(spare.shape[1])
        cross = spare @ residual
        return int((np.linalg.solve(gram, cross[..., None])[..., 0] * cross).sum(1).argmax())

    def _dictionary(self, shape: Shape, functions: Functions) -> Iterator[Term]:
        factors = [*self.near, *functions]
        own = list(shape.equation)
        terms = self._polynomial(self._degree(1, POLYNOMIAL))
        for size in (1, 2):
            products = list(combinations_with_replacement(sorted(functions), size))
            if 0 < len(products) <= SMALL_DICTIONARY:
                degree = min(self._degree(len(products), SMALL_DICTIONARY), 4 - 3 * (size - 1))
                terms += (multiply(p, *each) for p in self._polynomial(degree) for each in products)
        parents = in_order(chain(*(divisors(term)[: len(set(term))] for term in own)))
        terms += (multiply(term, f) for term in own for f in factors)
        terms += (multiply(term, f) for term in parents for f in functions)
        return filter(self._allows, chain(terms, parents))

    def _degree(self, copies: int, room: int) -> int:
        """Return the highest degree at which so many copies of a polynomial dictionary fit."""
        degrees = range(self.rules.max_degree + 1)
        return max(
            d for d in degrees if not d or copies * count_monomials(len(self.near), d) <= room
        )

    def _polynomial(self, degree: int) -> list[Term]:
        return list(filter(self._allows, monomials(self.near, degree)))

    def _allows(self, term: Term) -> bool:
        known = tuple(f for f in term if f < len(self.rules.vocabulary))
        if known == term:
            return self.rules.allows(self.e, term)
        return len(term) <= self.rules.max_degree and self.rules.is_reduced(known)
