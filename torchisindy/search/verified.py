"""Stepwise selection for errors that are not linear: algebra proposes, and real fits decide."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain
from math import inf
from typing import Generic, TypeVar

import numpy as np

from torchisindy.evidence.feasible import obeys
from torchisindy.evidence.fields.simulation import FieldFit
from torchisindy.evidence.moments import Dictionaries
from torchisindy.evidence.protocol import Evidence
from torchisindy.evidence.trajectory.effort import Effort
from torchisindy.evidence.trajectory.evidence import Linearised
from torchisindy.evidence.trajectory.fit import Fit
from torchisindy.evidence.trajectory.free_runs import Approximation
from torchisindy.language.terms import (
    Equation,
    Term,
    columns_of,
    count_monomials,
    in_order,
    monomials,
)
from torchisindy.search import subsets
from torchisindy.search.criterion import CLOSE_CALL, LOW_DEGREE, price_of, priced_degrees
from torchisindy.search.loop import run_stages
from torchisindy.search.rivals import FAR_BEHIND, Alternative, Alternatives, with_occam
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
Fitted = TypeVar("Fitted", bound=Fit | Approximation | FieldFit)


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
        """Once it has spent so many more `operations`, it only drops terms."""
        self.rules, self.effort, self.operations = rules, effort, operations
        self.allowance = effort.work + operations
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

    def rules_at(self, fit: Fitted) -> Rules:
        """Return the rules for choosing terms by linear algebra about this fit."""
        return self.rules

    def too_many(self, equations: list[Equation], values: float) -> bool:
        most = max(values / VALUES_PER_TERM, 2 * len(self.searched))
        return len(priced_degrees(self.rules, equations)) > most

    def price(self, equations: list[Equation], rows: float) -> float:
        return price_of(self.rules, equations, rows)

    def keep(self, fit: Fitted | None) -> None:
        constraints = self.rules.constraints
        if fit is not None and (constraints is None or obeys(constraints, fit.equations)):
            self.adopt(fit, self.score(fit))

    def adopt(self, fit: Fitted | None, score: Score) -> None:
        """Keep a fit that has been scored already, unless its terms have had a better score."""
        if fit is None:
            return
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
            if self.is_rewriting(fit):
                continue
            lost = chosen - terms
            gained = terms - chosen
            if len(lost) == 1 and len(gained) <= 1 and abs(self.lead(terms)) < CLOSE_CALL:
                [(e, term)] = lost
                calls[e] = term, next((t for owner, t in gained if owner == e), None)
        return calls

    def alternatives(self, chosen: Sequence[Equation]) -> list[Alternative]:
        """Return the other sets of terms that were really fitted, and were not far behind."""
        own = support(chosen)
        if own not in self.fits:
            return []
        lags = {terms: self.lead(terms) - self.lead(own) for terms in self.fits if terms != own}
        return [
            Alternative(lag, dict(enumerate(self.fits[terms][1].equations)))
            for terms, lag in lags.items()
            if abs(lag) < FAR_BEHIND and not self.is_rewriting(self.fits[terms][1])
        ]

    def weighed_alternatives(self, search: Search, evidence: Linearised) -> Alternatives:
        """Return those to the search's equations, with Occam's factors from this `evidence`."""
        fitted = self.alternatives(search.equations)
        if not fitted:
            return [fitted]
        sets = [search.current, *(each.equations for each in fitted)]
        terms = {e: in_order(chain(*(each[e] for each in sets))) for e in self.searched}
        return with_occam([fitted], evidence.moments(terms), search.current)

    def is_rewriting(self, fit: Fitted) -> bool:
        """Say whether an identity among the functions makes it the best fit, written otherwise."""
        return bool(self.rules.function_prices) and np.allclose(fit.error, self.best.error, atol=0)

    def complete(self, values: float) -> Iterator[list[Equation]]:
        """Yield whole dictionaries of growing degree, at zero, while the `values` can bear them."""
        rules = self.rules
        for degree in range(1, min(LOW_DEGREE, rules.max_degree) + 1):
            size = count_monomials(len(rules.factors), degree) * len(self.searched)
            if not rules.grows or size > min(DENSE_TERMS, values / 2):
                return
            terms = list(monomials(rules.factors, degree))
            if dense := self._at_zero(dict.fromkeys(self.searched, terms)):
                yield dense

    def per_capita(self, values: float) -> list[Equation] | None:
        """Return the terms of `Rules.per_capita` at zero, if the `values` can bear them."""
        terms = {e: self.rules.per_capita(e) for e in self.searched}
        is_borne = 0 < sum(map(len, terms.values())) <= values / 2
        return self._at_zero(terms) if is_borne else None

    def _at_zero(self, dictionaries: Dictionaries) -> list[Equation] | None:
        """Return the allowed and the required terms at zero, beside the fixed ones, if any."""
        rules = self.rules
        dense = [dict(rules.fixed.get(e, {})) for e in range(rules.n_equations)]
        for e, terms in dictionaries.items():
            allowed = (term for term in terms if rules.allows(e, term))
            dense[e] = dict.fromkeys(in_order([*allowed, *rules.required(e)]), 0.0) | dense[e]
        return dense if any(dense[e] for e in dictionaries) else None

    def best_subset(self, evidence: Linearised) -> list[Equation]:
        """Return the best of a fit's terms, if the errors were linear in the coefficients."""
        equations = evidence.equations
        terms = {e: list(equations[e]) for e in self.searched}
        if not any(terms.values()):
            return equations
        selection = selection_of(
            evidence.moments(terms), self.rules_at(evidence.fit), dict(enumerate(equations))
        )
        return merged(equations, selection.refit(selection.best({})))

    def selection(self, fit: Fitted, dictionaries: Dictionaries) -> Selection:
        moments = self.linearised(fit).moments(dictionaries)
        return selection_of(moments, self.rules_at(fit), dict(enumerate(fit.equations)))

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
        moves = selection.neighbours(selection.mask(current), count, self.hopeless)
        # A term that takes the place of one may make another idle too.
        masks += [*moves, *(subsets.eliminate(selection.problems, mask) for mask in moves)]
        for place, mask in enumerate(masks):
            yield place < 2, merged(fit.equations, selection.refit(mask))
