"""Rounds of growth for all equations, and the vocabulary that they end with."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from math import inf, log
from typing import NamedTuple

import numpy as np

from torchisindy.evidence.moments import TYPICAL_PRICE
from torchisindy.evidence.projection import Projection
from torchisindy.language.numbers import blank, unknowns
from torchisindy.language.parser import parse
from torchisindy.language.signature import Signature
from torchisindy.language.terms import Equation, Term, multiply, used_factors
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.search.functions import catalogue
from torchisindy.search.functions.draws import guarded
from torchisindy.search.functions.growth import Growth
from torchisindy.search.functions.shapes import Function, Functions, Shape, score
from torchisindy.search.rules import Rules
from torchisindy.search.stages import merged

# The most rounds, the shapes that each grows, and the inputs that an equation's search uses.
ROUNDS, BEAM, NEAR = 5, 2, 5
# Any function can eat some misfit, so errors count as fewer the more they exceed the noise. At this
# few, a term must remove about 40% of their squares, and a function 70%.
FEWEST_ROWS = 40.0
# Noise may take a positive variable below zero, by this share of its largest value.
DIP = 0.15
# Beside 2 log(offers), a function pays this, since polynomial laws are the more common.
FUNCTION_PRICE = 6.0
# Two equations share a function if its numbers agree within so many standard errors, or this share.
AGREEMENT, SAME = 4.0, 1e-3
# The rival shapes that are handed on for a trajectory to judge.
RIVALS = 3

Weigh = Callable[[Vocabulary, list[Equation], list[int]], dict[int, Projection]]
"""The rows of some equations, as a model weighs them."""


class Proposal(NamedTuple):
    """Holds what the rounds have found."""

    rules: Rules
    """With the functions that were found, after the user's."""
    guesses: list[list[Equation]]
    """The best equations, then those that differ from them by a close rival."""


class Rounds:
    """Fits the numbers in the user's functions, and with `auto` tries those of the catalogue."""

    def __init__(
        self, signature: Signature, rules: Rules, pilot: list[Equation], weigh: Weigh, auto: bool
    ) -> None:
        """`pilot` holds equations without those functions."""
        self.signature, self.rules, self.pilot, self.weigh = signature, rules, pilot, weigh
        self.auto, self.shapes = auto, dict[int, list[Shape]]()
        """By equation, the best shape with each set of functions, the best of all first."""
        self.tried: dict[int, set[tuple]] = {}
        self.written: dict[int, Function] = {}

    def run(self, equations: Sequence[int], rounds: int = ROUNDS) -> Proposal:
        with np.errstate(all="ignore"):  # A trial may overflow, and then only scores badly.
            for _ in range(rounds):
                rules, [best, *_] = self._proposal(rivals=0)
                projections = self.weigh(rules.vocabulary, best, list(equations))
                going = [self._round(e, projections[e]) for e in equations]
                if not any(going):
                    break
        return self._proposal(RIVALS * (self.signature.kind != "regression" or not self.auto))

    def _round(self, e: int, projection: Projection) -> bool:
        """Says whether another could help."""
        rows = min(projection.rows, max(projection.rows / projection.excess, FEWEST_ROWS))
        misfit = projection.excess > 1
        growth = Growth(projection, self.rules, e, rows, self._near(e))
        first = e not in self.shapes
        if first:
            self.shapes[e] = [self._first(growth)]
            self.tried[e] = set()
        known = self.shapes[e][: BEAM + RIVALS] + _simplest(self.shapes[e])
        shapes = _distinct([growth.settle(growth.fit(s.functions, s.equation)) for s in known])
        leader = shapes[0]
        # Under misfit, a function that does not yet pay may do so beside a second.
        for shape in shapes[: 1 + misfit * (BEAM - 1)]:
            fresh = {(shape.kind, _key(o)): o for o in self._offers(growth, shape, misfit)}
            offers = [offer for key, offer in fresh.items() if key not in self.tried[e]]
            self.tried[e].update(fresh)
            shapes += [*growth.grow(shape, offers), *self._lengthened(growth, shape)]
        shapes += self._simplified(growth, min(shapes, key=score))
        self.shapes[e] = [growth.with_errors(shape) for shape in _distinct(shapes)]
        return self.shapes[e][0].kind != leader.kind or (first and misfit)

    def _near(self, e: int) -> list[int]:
        inputs = [f for f in self.rules.factors if f < len(self.rules.vocabulary.inputs)]
        uses = Counter(i for term in self.pilot[e] for f in term for i in self._inputs_of(f))
        uses[e] += len(self.pilot[e]) * (self.signature.kind != "regression")
        return sorted(sorted(inputs, key=lambda i: -uses[i])[:NEAR])

    def _inputs_of(self, factor: int) -> Collection[int]:
        return self.rules.vocabulary.inputs_of(factor)

    def _first(self, growth: Growth) -> Shape:
        """Return the pilot's terms and the required ones, with guessed or drawn numbers."""
        vocabulary = self.rules.vocabulary
        for f in dict.fromkeys(vocabulary.owners):
            template = guarded(vocabulary.templates[f], growth.hull, inf)
            numbers = tuple(unknown.number for unknown in unknowns(template))
            self.written[f] = Function(blank(template), numbers)
        shape = growth.fit(growth.given | self.written, self.pilot[growth.e])
        drawn = [f for f in shape.functions if f in self.written]
        for f in drawn * min(len(drawn), 2):
            shape = growth.redrawn(shape, f)
        for f, function in self.written.items():
            if not growth.usable(shape, shape.functions.get(f, function)):
                raise ValueError(
                    f"the function {function.template} has a pole or no finite value in the range "
                    "of the data, for every number that was tried"
                )
        return shape

    def _offers(self, growth: Growth, shape: Shape, misfit: bool) -> Iterator[Functions]:
        first = max([len(self.rules.vocabulary) - 1, *shape.functions]) + 1
        for f, function in self.written.items():
            if f not in shape.functions and self.rules.grows:
                yield from ({f: function}, {f: function._replace(numbers=())})
        for e, others in self.shapes.items():  # What one equation has paid for is free to another.
            for f, function in others[0].functions.items() if e != growth.e else ():
                if f >= len(self.rules.vocabulary) or f not in shape.functions:
                    yield {f if f in self.written else first: function._replace(search_price=0.0)}
        if not self.auto:
            return
        suspects = growth.near if misfit else self._suspects(shape, growth.near)
        groups = list(catalogue.offers(self.signature, growth.e, suspects, growth.near))
        search_price = FUNCTION_PRICE + 2 * log(len(catalogue.OF_ANY) * len(growth.near))
        groups += (g for f in shape.functions.values() for g in catalogue.followers(f.template))
        held = {each.template for each in (growth.given | dict(shape.functions)).values()}
        for group in groups:
            templates = (guarded(parse(text, growth.values), growth.hull, DIP) for text in group)
            if new := [each for each in templates if each not in held or unknowns(each)]:
                yield {
                    f: Function(each, search_price=search_price)
                    for f, each in enumerate(new, first)
                }

    def _suspects(self, shape: Shape, near: Sequence[int]) -> list[int]:
        """Return the inputs that may hide a function although only noise is left.

        A function then shows as powers, while a drive can hide in the noise.
        """
        bent = {f for term in shape.equation for f in term if term.count(f) > 1}
        return [i for i in near if i in bent or i >= len(self.signature.states)]

    def _lengthened(self, growth: Growth, shape: Shape) -> Iterator[Shape]:
        names = [self.rules.vocabulary.inputs[i] for i in growth.near]
        for f, function in shape.functions.items():
            if f >= len(self.rules.vocabulary):
                # Its powers may have stood in for the term that it lacked.
                once = [
                    multiply(tuple(g for g in t if g != f), *{f} & set(t)) for t in shape.equation
                ]
                longer = (
                    function._replace(
                        template=parse(text, growth.values), numbers=(*function.numbers, 0.0)
                    )
                    for text in catalogue.longer_denominators(function.template, names)
                )
                trials = [growth.fit({**shape.functions, f: each}, once) for each in longer]
                yield from map(growth.settle, sorted(trials, key=score)[:BEAM])

    def _simplified(self, growth: Growth, shape: Shape) -> Iterator[Shape]:
        for f, function in shape.functions.items():
            if f >= len(self.rules.vocabulary) and (whole := catalogue.whole_hill(*function[:2])):
                text, numbers, power = whole
                [x] = map(self.rules.vocabulary.inputs.index, function.template.names)
                simpler = Function(parse(text, growth.values), numbers, function.search_price)
                terms = (multiply(t, *[x] * power * t.count(f)) for t in shape.equation)
                allowed = (term for term in terms if len(term) <= self.rules.max_degree)
                yield growth.settle(growth.fit({**shape.functions, f: simpler}, allowed))

    def _rivals(self) -> list[dict[int, Shape]]:
        """Return other sets of functions, closest first, with the equations that they suit."""
        by_kind: dict[frozenset, dict[int, Shape]] = {}
        leads = [
            (s.score - each[0].score, e, s) for e, each in self.shapes.items() for s in each[1:]
        ]
        for lead, e, shape in sorted(leads, key=lambda entry: entry[0]):
            if lead < (TYPICAL_PRICE if self.auto else inf):
                by_kind.setdefault(shape.kind, {})[e] = shape
        simplest = {
            e: each[-1]
            for e, shapes in self.shapes.items()
            if len(shapes[0].functions) > 1 and (each := _simplest(shapes))
        }
        return [simplest] * bool(simplest) + list(by_kind.values())

    def _proposal(self, rivals: int) -> Proposal:
        pool = _Pool(self.rules.vocabulary, self.written)

        def equations(chosen: dict[int, Shape]) -> list[Equation]:
            fixed = self.rules.fixed
            found = {e: pool.translate(shape) | fixed.get(e, {}) for e, shape in chosen.items()}
            return merged(self.pilot, found)

        leaders = {e: shapes[0] for e, shapes in self.shapes.items()}
        guesses = [equations(leaders | rival) for rival in [{}, *self._rivals()[:rivals]]]
        function_prices = {f: function.price for f, function in pool.functions.items()}
        idle = frozenset(self.rules.vocabulary.owners).difference(*map(used_factors, guesses))
        rules = replace(
            self.rules,
            vocabulary=pool.vocabulary(),
            function_prices=function_prices,
            forgotten=idle,
        )
        return Proposal(rules, guesses)


class _Pool:
    """The functions of all equations. Those that agree become one factor."""

    def __init__(self, given: Vocabulary, written: Functions) -> None:
        self.given = given
        self.functions = dict(written)

    def translate(self, shape: Shape) -> Equation:
        index = {f: self._place(f, function) for f, function in shape.functions.items()}
        equation: Equation = {}
        for term, c in shape.equation.items():
            moved: Term = tuple(sorted(index.get(f, f) for f in term))
            equation[moved] = equation.get(moved, 0.0) + c
        return equation

    def _place(self, f: int, function: Function) -> int:
        if f >= len(self.given):
            found = {g: each for g, each in self.functions.items() if g >= len(self.given)}
            same = (g for g, each in found.items() if _agree(each, function))
            f = next(same, len(self.given) + len(found))
        if f >= len(self.given) or function.numbers:
            held = self.functions.get(f, function)
            surer = min(held, function, key=lambda each: each.errors or (inf,))
            self.functions[f] = surer._replace(
                search_price=max(held.search_price, function.search_price)
            )
        return f

    def vocabulary(self) -> Vocabulary:
        texts = dict(enumerate(self.given.functions, len(self.given.inputs))) | self.functions
        return Vocabulary(self.given.inputs, list(map(str, texts.values())))


def _agree(a: Function, b: Function) -> bool:
    if a.template != b.template:
        return False
    errors = np.hypot(a.errors or 0, b.errors or 0)
    room = np.maximum(AGREEMENT * errors, SAME * np.abs(a.numbers))
    return bool((np.abs(np.subtract(a.numbers, b.numbers)) <= room).all())


def _key(offer: Functions) -> tuple:
    return tuple((function.template, bool(function.numbers)) for function in offer.values())


def _simplest(shapes: list[Shape]) -> list[Shape]:
    """Return the best shape with no function, and with one, since rows are biased to more."""
    found = (next((s for s in shapes if len(s.functions) == count), None) for count in (0, 1))
    return list(filter(None, found))


def _distinct(shapes: list[Shape]) -> list[Shape]:
    best: dict[frozenset, Shape] = {}
    for shape in sorted(shapes, key=score):
        best.setdefault(shape.kind, shape)
    return list(best.values())
