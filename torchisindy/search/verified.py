"""Stepwise selection for errors that are not linear: algebra proposes, and real fits decide."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from math import inf
from typing import Generic, TypeVar

import numpy as np

from torchisindy.evidence.feasible import feasible, free_columns, obeys
from torchisindy.evidence.moments import Dictionaries
from torchisindy.evidence.protocol import Evidence
from torchisindy.evidence.rows import TOLERANCE
from torchisindy.evidence.trajectory.effort import Effort
from torchisindy.evidence.trajectory.evidence import Linearised
from torchisindy.evidence.trajectory.free_runs import Approximation
from torchisindy.evidence.trajectory.likelihood import Fit
from torchisindy.language.terms import (
    Equation,
    Term,
    columns_of,
    count_monomials,
    in_order,
    monomials,
    used_factors,
)
from torchisindy.search.criterion import CLOSE_CALL, LOW_DEGREE, priced_degree, term_prices
from torchisindy.search.loop import run_stages
from torchisindy.search.rules import Rules
from torchisindy.search.selection import Choice, CloseCall, Selection
from torchisindy.search.stages import Search, Solution, merged
from torchisindy.search.tied import selection_of

# The single moves that are really fitted in a round.
MOVES = 6
# Complete dictionaries up to this size in all are starts of their own.
DENSE_TERMS = 70
# The values that a term needs, if the noise is still to be told from the fit.
VALUES_PER_TERM = 3

Support = frozenset[tuple[int, Term]]
Score = tuple[bool, int, float]
"""Whether a fit has too many terms, its class, and its criterion. Less is better."""
Fitted = TypeVar("Fitted", bound=Fit | Approximation)


def support(equations: Sequence[Equation]) -> Support:
    """Return the set of all terms, each with its equation."""
    return frozenset(columns_of(equations))


def is_sparse(search: Search) -> bool:
    """Say whether a search by simulation can afford to start from these equations."""
    return not search.rules.grows or len(support(search.equations)) <= DENSE_TERMS


class Verified(ABC, Generic[Fitted]):
    """A `Source` and `Solver` that adds, drops and swaps terms for as long as its score falls."""

    best: Fitted
    busy = False
    grows = True
    """False lets it only drop terms."""
    cut_short = False
    """Whether the budget ran out before the best fit's additions were tried."""
    hopeless: float
    """A move is not worth a fit if it is expected to lose by this much, nor after such a gain."""

    def __init__(self, rules: Rules, effort: Effort, operations: float) -> None:
        """Once it has spent so many `operations`, it only drops terms."""
        self.rules, self.effort, self.operations = rules, effort, operations
        self.allowance = operations
        self.fits: dict[Support, tuple[Score, Fitted]] = {}
        self.tries: Counter[Support] = Counter()
        self._studied: tuple[Fitted | None, Dictionaries] = None, {}
        self.searched = rules.searched

    @abstractmethod
    def score(self, fit: Fitted) -> Score: ...

    @abstractmethod
    def linearised(self, fit: Fitted) -> Linearised: ...

    @abstractmethod
    def refitted(self, near: Fitted, equations: list[Equation]) -> Fitted | None:
        """Return the best fit of `equations`, which linear algebra has predicted from `near`."""

    def run(self, search: Search) -> Search:
        """Return the search at its end, having gone on from the best fit so far."""
        search = run_stages(search.at(self.best.equations).reopened(), self, self)
        self.effort.limit = inf
        return search.revised(Choice(dict(enumerate(self.best.equations)), {}, self.close_calls()))

    def review(self, search: Search) -> Search:
        return search

    def _degrees(self, equations: list[Equation]) -> list[int]:
        rules = self.rules
        columns = [(e, term) for e in self.searched for term in equations[e]]
        if rules.constraints:  # A tie pays once.
            allowed = feasible(rules.constraints, free_columns(rules.constraints, equations))
            columns = [allowed.columns[j] for j in allowed.ties]
        below = rules.vocabulary.denominators
        return [priced_degree(t, below) for e, t in columns if t not in rules.required(e)]

    def too_many(self, equations: list[Equation], values: float) -> bool:
        return len(self._degrees(equations)) > max(values / VALUES_PER_TERM, 2 * len(self.searched))

    def price(self, equations: list[Equation], rows: float) -> float:
        degrees = np.array([self._degrees(equations)], int)
        function_prices = sum(
            self.rules.function_prices.get(factor, 0.0) for factor in used_factors(equations)
        )
        return (
            float(term_prices(self.rules, degrees, np.array([rows]), TOLERANCE).sum())
            + function_prices
        )

    def keep(self, fit: Fitted | None) -> None:
        constraints = self.rules.constraints
        if fit is not None and (constraints is None or obeys(constraints, fit.equations)):
            score = self.score(fit)
            terms = support(fit.equations)
            if terms not in self.fits or score < self.fits[terms][0]:
                self.fits[terms] = score, fit
                self.best = min(self.fits.values(), key=lambda entry: entry[0])[1]

    def lead(self, terms: Support) -> float:
        """Return by how much the best fit beats the one of these terms."""
        mine = self.fits[terms][0]
        best = self.fits[support(self.best.equations)][0]
        return mine[2] - best[2] if mine[:2] == best[:2] else inf

    @property
    def closest(self) -> np.ndarray:
        """Return each variable's least error in any fit, whatever that fit's price."""
        return np.min([fit.error for _, fit in self.fits.values()], axis=0)

    @property
    def frontier(self) -> list[Fitted]:
        """Return the best fit of each size, the best of all first."""
        by_size: dict[int, Fitted] = {}
        for terms, (_, fit) in sorted(self.fits.items(), key=lambda entry: entry[1][0]):
            by_size.setdefault(len(terms), fit)
        return list(by_size.values())

    def evidence(self, search: Search) -> Linearised:
        return self.linearised(self.best)

    def start(self, search: Search, evidence: Evidence) -> None:
        """Do nothing. All the work is in `finish`, so the solver is never busy in between."""

    def finish(self, search: Search) -> Solution:
        dictionaries = search.dictionaries if self.grows else dict.fromkeys(search.open, ())
        while True:
            fit = self.best
            thrifty = self.effort.work > self.allowance
            held = dictionaries
            if thrifty:  # A little more work may always go to dropping terms.
                held = dict.fromkeys(held, ())
                self.effort.limit = max(self.effort.limit, self.effort.work + self.operations / 10)
            if fit is self._studied[0] and (thrifty or held == self._studied[1]):
                break
            self.cut_short = thrifty
            own = support(fit.equations)
            self._studied = (fit, held)
            for promising, equations in self.proposals(fit, held, 1 if thrifty else MOVES):
                terms = support(equations)
                # An earlier fit of these terms may have started from a worse place.
                if self.tries[terms] < 1 + promising and terms != own:
                    self.tries[terms] += 1
                    self.keep(self.refitted(fit, equations))
                    if self.lead(own) > self.hopeless:
                        break
        survivors = {e: self.best.equations[e] for e in dictionaries}
        return Solution(dictionaries, Choice(survivors), self.evidence(search))

    def close_calls(self) -> dict[int, CloseCall]:
        """Return the drops and swaps that were really fitted, and did nearly as well."""
        chosen = support(self.best.equations)
        calls = {}
        for terms, (_, fit) in self.fits.items():
            if np.allclose(fit.error, self.best.error, atol=0) and self.rules.function_prices:
                continue  # An identity among the functions only writes the same law another way.
            lost = chosen - terms
            gained = terms - chosen
            if len(lost) == 1 and len(gained) <= 1 and abs(self.lead(terms)) < CLOSE_CALL:
                [(e, term)] = lost
                calls[e] = term, next((t for owner, t in gained if owner == e), None)
        return calls

    def complete(self, values: float) -> Iterator[list[Equation]]:
        """Yield whole dictionaries of growing degree, at zero, while the `values` can bear them."""
        rules = self.rules
        for degree in range(1, min(LOW_DEGREE, rules.max_degree) + 1):
            size = count_monomials(len(rules.factors), degree) * len(self.searched)
            if not rules.grows or size > min(DENSE_TERMS, values / 2):
                return
            dense = [dict(rules.fixed.get(e, {})) for e in range(rules.n_equations)]
            for e in self.searched:
                allowed = (t for t in monomials(rules.factors, degree) if rules.allows(e, t))
                dense[e] = dict.fromkeys(in_order([*allowed, *rules.required(e)]), 0.0) | dense[e]
            if any(dense[e] for e in self.searched):
                yield dense

    def best_subset(self, evidence: Linearised) -> list[Equation]:
        """Return the best of a fit's terms, if the errors were linear in the coefficients."""
        equations = evidence.equations
        terms = {e: list(equations[e]) for e in self.searched}
        if not any(terms.values()):
            return equations
        selection = selection_of(evidence.moments(terms), self.rules, dict(enumerate(equations)))
        return merged(equations, selection.refit(selection.best({})))

    def selection(self, fit: Fitted, dictionaries: Dictionaries) -> Selection:
        moments = self.linearised(fit).moments(dictionaries)
        return selection_of(moments, self.rules, dict(enumerate(fit.equations)))

    def proposals(
        self, fit: Fitted, held: Dictionaries, count: int
    ) -> Iterator[tuple[bool, list[Equation]]]:
        """Yield the best subsets if errors were linear, and then the best single moves."""
        held = {e: in_order([*terms, *fit.equations[e]]) for e, terms in held.items()}
        if not any(held.values()):
            return
        selection = self.selection(fit, held)
        current = dict(enumerate(fit.equations))
        # The variables of one short run are so alike that an equation may have to change whole.
        linear = ({**current, e: [t for t in terms if len(t) < 2]} for e, terms in held.items())
        masks = [selection.best(current, others=linear), selection.worth_keeping(current)]
        if self.rules.function_prices:  # As 1 - K/(K+x) is x/(K+x), two terms may be one.
            masks.append(selection.best({}, thorough=False))
        masks += selection.neighbours(selection.mask(current), count, self.hopeless)
        for place, mask in enumerate(masks):
            yield place < 2, merged(fit.equations, selection.refit(mask))
