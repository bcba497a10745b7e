"""Expand and prune: the state of a search between its stages, whoever solves them."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import chain, islice
from typing import Any, Self

import numpy as np

from torchisindy.language.terms import (
    CONSTANT,
    Equation,
    Term,
    count_monomials,
    divisors,
    in_order,
    monomials,
)
from torchisindy.search.moments import Dictionaries, Equations
from torchisindy.search.rules import Rules
from torchisindy.search.screening import Evidence, screen
from torchisindy.search.selection import Selection

# Dictionaries up to this size, for one equation and for all, cost less to hold than to screen.
WHOLE, WHOLE_IN_ALL = 130, 800
# Parents screened and children admitted for one equation: as a rule, and when looking ahead.
PARENTS, CHILDREN = (8, 48, 400), (8, 36, 60)
# A look-ahead may spend this many multiplications a stage, shared by the equations that need it.
LOOK_AHEAD_BUDGET = 6e10
RUNNERS_UP = 2
MAX_STAGES, MAX_EXHAUSTIVE_STAGES = 30, 7

REPEATED = "the survivors repeated"
OUT_OF_STAGES = "the survivors were still changing at the last stage"


@dataclass
class Search:
    rules: Rules
    equations: list[Equation]
    open: list[int]
    """The equations whose search goes on."""
    effort: dict[int, int] = field(default_factory=dict)
    """How far each open equation looks ahead: an index into `PARENTS` and `CHILDREN`."""
    runners_up: dict[int, list[Term]] = field(default_factory=dict)
    close_calls: dict[int, tuple[Term, Term | None] | None] = field(default_factory=dict)
    seen: dict[int, list[list[Term]]] = field(default_factory=dict)
    reasons: dict[int, str] = field(default_factory=dict)
    stages: list[tuple[int, int]] = field(default_factory=list)
    """The size of each stage's dictionaries, and the number of their survivors."""

    @classmethod
    def start(cls, rules: Rules) -> Self:
        search = cls(rules, [dict(rules.fixed.get(e, {})) for e in range(rules.n_equations)], [])
        search.reasons = dict.fromkeys(rules.settled, "its terms were given")
        search.reopen()
        return search

    def reopen(self) -> None:
        """Go on from the survivors, in the light of new evidence."""
        self.open = [e for e in range(len(self.equations)) if e not in self.rules.settled]
        self.seen = {e: [in_order(self.equations[e])] if self.stages else [] for e in self.open}
        self.effort = dict.fromkeys(self.open, 0)

    def state_dict(self) -> dict[str, Any]:
        return asdict(self, dict_factory=lambda items: {k: v for k, v in items if k != "rules"})

    @property
    def whole_degree(self) -> int:
        """Every term up to this degree is a candidate, without screening."""
        rules = self.rules
        if not rules.expand:
            return rules.max_degree
        room = min(WHOLE, WHOLE_IN_ALL // rules.n_equations)
        degrees = range(min(rules.max_degree, len(self.stages) * rules.max_degree + 2) + 1)
        return max(
            (d for d in degrees if count_monomials(len(rules.factors), d) <= room), default=0
        )

    def expand(self, evidence: Evidence) -> dict[int, list[Term]]:
        """The next dictionary of each open equation: its survivors and their best children."""
        rules, degree = self.rules, self.whole_degree
        whole = list(monomials(rules.factors, degree))
        if not rules.grows:
            return {e: in_order(rules.required(e)) for e in self.open}
        candidates = {e: [*whole, *self.runners_up.get(e, ())] for e in self.open}
        for effort in (
            sorted(set(self.effort.values()))
            if degree < rules.max_degree and rules.factors and (self.stages or degree < 2)
            else ()
        ):
            group = [e for e in self.open if self.effort[e] == effort]
            share = LOOK_AHEAD_BUDGET / (len(group) * len(rules.factors) * evidence.samples)
            budget = int(max(min(PARENTS[effort], share), PARENTS[0]))
            parents = {e: self._parents(e, budget) for e in group}
            for e, children in screen(evidence, parents, 3 * CHILDREN[effort]).items():
                known = {*candidates[e], *self.equations[e]}
                fresh = (
                    c for c in dict.fromkeys(children) if c not in known and rules.allows(e, c)
                )
                admitted = list(islice(fresh, CHILDREN[effort]))
                # Screening saw centred factors, which stand for a child with its divisors.
                strongest = admitted[: CHILDREN[effort] // 4]
                candidates[e] += chain(admitted, *map(divisors, strongest))
                if effort:
                    candidates[e] += chain(*map(divisors, self.equations[e]))
        return {
            e: in_order(
                [
                    *self.equations[e],
                    *rules.required(e),
                    *(t for t in set(terms) if rules.allows(e, t)),
                ]
            )
            for e, terms in candidates.items()
        }

    def prune(self, dictionaries: Dictionaries, survivors: Equations, evidence: Evidence) -> None:
        """Keep the survivors, and close each equation in which they repeat, looking ahead first."""
        exhaustive = self.whole_degree == self.rules.max_degree or not self.rules.grows
        few = len(self.equations) <= 10
        going_on = []
        for e, equation in survivors.items():
            self.equations[e], support = equation, in_order(equation)
            self.reasons[e] = REPEATED
            if support not in self.seen[e]:
                self.seen[e].append(support)
                self.effort[e] = min(self.effort[e], 1)
            elif exhaustive or self.effort[e] >= (
                int(few) if evidence.explained(e) else len(PARENTS) - 1
            ):
                continue
            else:
                self.effort[e] += 1
            going_on.append(e)
        self.stages.append(
            (
                sum(map(len, dictionaries.values()))
                + sum(len(eq) for e, eq in enumerate(self.equations) if e not in survivors),
                sum(map(len, self.equations)),
            )
        )
        for e in going_on:
            self.reasons[e] = OUT_OF_STAGES
        going_on = [
            e
            for e in going_on
            if len(self.seen[e]) < (MAX_EXHAUSTIVE_STAGES if exhaustive else MAX_STAGES)
        ]
        self.open = self.open if evidence.coupled and going_on else going_on
        self.effort = {e: self.effort[e] for e in self.open}

    def surroundings(self, evidence: Evidence, equations: Sequence[int]) -> dict[int, list[Term]]:
        """Dictionaries for a second look at closed `equations`, each with the constant first."""
        again = replace(self, open=list(equations), effort=dict.fromkeys(equations, 1))
        return {e: in_order([CONSTANT, *terms]) for e, terms in again.expand(evidence).items()}

    def settle(self, selection: Selection, chosen: np.ndarray) -> Equations:
        """Take note of what nearly was chosen, and give what was."""
        survivors = selection.refit(chosen)
        self.runners_up |= selection.runners_up(chosen, RUNNERS_UP)
        self.close_calls |= dict.fromkeys(survivors) | selection.close_calls(chosen)
        return survivors

    def _parents(self, e: int, budget: int) -> list[Term]:
        survivors = self.equations[e]
        unique: dict[Term, None] = {}
        for term in self._relatives(e):
            if len(term) < self.rules.max_degree:
                unique[term] = None
            if len(unique) >= max(budget, min(len(survivors) + 2, 4 * budget)):
                break
        return list(unique)

    def _relatives(self, e: int) -> Iterator[Term]:
        """Possible parents, nearest first. A term can be true although its parents are not."""
        survivors = in_order(self.equations[e])
        yield CONSTANT
        yield from survivors
        if e < len(self.rules.vocabulary):
            yield (e,)
        yield from chain(*map(divisors, survivors))
        yield from self.runners_up.get(e, ())
        if self.effort[e]:
            near = {f for term in survivors for f in term}
            yield from monomials(near, 2)
            yield from monomials(self.rules.factors, 1)
            yield from monomials(near, 3)
            yield from monomials(self.rules.factors, self.rules.max_degree - 1)
