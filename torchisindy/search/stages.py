"""Expand and prune: the state of a search between its stages, whoever solves them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from torchisindy.evidence.moments import Dictionaries, Equations, with_constant
from torchisindy.evidence.protocol import Evidence
from torchisindy.language.terms import (
    CONSTANT,
    Equation,
    Term,
    count_monomials,
    in_order,
    monomials,
)
from torchisindy.search.family import EFFORTS, Family, children
from torchisindy.search.rules import Rules
from torchisindy.search.selection import CloseCall, Selection

# Dictionaries up to this size, for one equation and for all, cost less to hold than to screen.
WHOLE, WHOLE_IN_ALL = 130, 800
# With this few equations, looking ahead is cheap enough to do even where nothing seems amiss.
FEW_EQUATIONS = 10
# Stages allowed to an equation. If every term is a candidate, only its weights can still change.
MAX_STAGES, MAX_EXHAUSTIVE_STAGES = 30, 7
# Stages in all, counting those that training had to repeat.
MAX_UNSETTLED = 100

GIVEN = "its terms were given"
REPEATED = "the survivors repeated"
OUT_OF_STAGES = "the survivors were still changing at the last stage"


class Counts(NamedTuple):
    """What became of the terms in a trained stage."""

    entered: int
    zeroed: int
    """By the optimizer's L1 step."""
    removed: int
    """After training."""


@dataclass
class Tally:
    """One stage, summed over all equations."""

    dictionary: int = 0
    survivors: int = 0
    phase: str = ""
    entered: int | None = None
    zeroed: int | None = None
    removed: int | None = None

    def count(self, counts: Counts) -> None:
        for name, number in counts._asdict().items():
            setattr(self, name, (getattr(self, name) or 0) + number)


@dataclass
class Solution:
    """What a solver made of one stage."""

    dictionaries: Dictionaries
    survivors: Equations
    evidence: Evidence
    """The evidence that chose the survivors."""
    unsettled: Collection[int] = ()
    """The equations that another stage could change, even if their survivors have repeated."""
    counts: dict[int, Counts] = field(default_factory=dict)
    """By equation, if the stage was trained."""
    coupled: bool = False
    """Whether the equations go on together, even if the evidence does not couple them."""


@dataclass
class Search:
    rules: Rules
    equations: list[Equation]
    open: list[int] = field(default_factory=list)
    """The equations whose search goes on."""
    effort: dict[int, int] = field(default_factory=dict)
    """How far each open equation looks ahead: an index into `EFFORTS`."""
    runners_up: dict[int, list[Term]] = field(default_factory=dict)
    close_calls: dict[int, CloseCall | None] = field(default_factory=dict)
    seen: dict[int, list[list[Term]]] = field(default_factory=dict)
    """Each equation's earlier sets of survivors."""
    reasons: dict[int, str] = field(default_factory=dict)
    stages: list[Tally] = field(default_factory=list)
    strain: tuple[int, float, int] | None = None
    """If the record resists constraints: where most, its error's growth, and the terms added."""
    shortlist: Dictionaries | None = None
    """The only candidates of the next stage, where cheaper evidence has screened them."""

    @classmethod
    def start(cls, rules: Rules) -> Self:
        search = cls(rules, [dict(rules.fixed.get(e, {})) for e in range(rules.n_equations)])
        search.reasons = dict.fromkeys(rules.settled, GIVEN)
        search.reopen()
        return search

    @property
    def current(self) -> Equations:
        return dict(enumerate(self.equations))

    @property
    def stage(self) -> int:
        """The number of the stage in progress, or else of the last one."""
        return len(self.stages) + bool(self.open)

    def stalled(self, e: int) -> bool:
        """Whether the last stage gave equation `e` survivors that it has had before."""
        return any(earlier == self.seen[e][-1] for earlier in self.seen[e][:-1])

    def reopen(self) -> None:
        """Go on from the survivors, in the light of new evidence."""
        self.open = [e for e in range(len(self.equations)) if e not in self.rules.settled]
        self.seen = {e: [in_order(self.equations[e])] if self.stages else [] for e in self.open}
        self.effort = dict.fromkeys(self.open, 0)

    def expand(self, evidence: Evidence) -> dict[int, list[Term]]:
        """The next dictionary of each open equation: its survivors and their best children."""
        if self.shortlist:
            return {e: list(self.shortlist[e]) for e in self.open}
        rules, degree = self.rules, self._whole_degree
        whole = list(monomials(rules.factors, degree))
        candidates = {e: {*whole, *self.runners_up.get(e, ())} for e in self.open}
        # A first stage that holds all products of two has nothing yet to screen children by.
        if not self._exhaustive and rules.factors and (self.stages or degree < 2):
            for level in sorted(set(self.effort.values())):
                families = {
                    e: Family(list(self.equations[e]), self.runners_up.get(e, []))
                    for e in self.open
                    if self.effort[e] == level
                }
                for e, terms in children(evidence, rules, families, level, whole).items():
                    candidates[e].update(terms)
        allowed = {e: [t for t in terms if rules.allows(e, t)] for e, terms in candidates.items()}
        for e, terms in rules.partners(self.equations).items():
            allowed.get(e, []).extend(terms)
        return {
            e: in_order([*self.equations[e], *rules.required(e), *terms]) or [CONSTANT]
            for e, terms in allowed.items()
        }

    def surroundings(self, evidence: Evidence, equations: Sequence[int]) -> dict[int, list[Term]]:
        """Dictionaries for a second look at closed `equations`, each with the constant first."""
        again = replace(self, open=list(equations), effort=dict.fromkeys(equations, 1))
        return with_constant(again.expand(evidence))

    def settle(self, selection: Selection, chosen: np.ndarray) -> Equations:
        """Take note of what nearly was chosen, and give what was."""
        survivors = selection.refit(chosen)
        self.runners_up |= selection.runners_up(chosen)
        self.close_calls |= dict.fromkeys(survivors) | selection.close_calls(chosen)
        return survivors

    def prune(self, solution: Solution) -> None:
        """Keep the survivors, and close each equation in which they repeat, looking ahead first."""
        exhaustive, going_on = self._exhaustive or bool(self.shortlist), []
        self.shortlist = None
        for e, equation in solution.survivors.items():
            self.equations[e] = equation
            if self._goes_on(e, solution, exhaustive):
                going_on.append(e)
        coupled = solution.coupled or solution.evidence.coupled
        self.open = self.open if coupled and going_on else going_on
        self.effort = {e: self.effort[e] for e in self.open}
        held = (solution.dictionaries.get(e, each) for e, each in enumerate(self.equations))
        sizes = sum(map(len, held)), sum(map(len, self.equations))
        self.stages.append(Tally(*sizes, solution.evidence.name))
        for counts in solution.counts.values():
            self.stages[-1].count(counts)

    def revise(self, equations: Equations) -> None:
        """Change equations after their last stage, whose tally then includes the change."""
        for e, equation in equations.items():
            self.equations[e] = equation
        last, survivors = self.stages[-1], sum(map(len, self.equations))
        if last.removed is not None:
            last.removed += last.survivors - survivors
        last.dictionary, last.survivors = max(last.dictionary, survivors), survivors

    def _goes_on(self, e: int, solution: Solution, exhaustive: bool) -> bool:
        support, evidence = in_order(self.equations[e]), solution.evidence
        if support not in self.seen[e] or e in solution.unsettled:
            self.seen[e].append(support)
            self.effort[e] = min(self.effort[e], 1)
            self.reasons[e] = OUT_OF_STAGES
            changes = len(set(map(tuple, self.seen[e])))
            most = MAX_EXHAUSTIVE_STAGES if exhaustive else MAX_STAGES
            # An optimizer takes about two stages for one of a direct solver.
            return (
                changes < most * (2 if solution.counts else 1) and len(self.seen[e]) < MAX_UNSETTLED
            )
        self.reasons[e] = REPEATED
        few = len(self.equations) <= FEW_EQUATIONS
        furthest = int(few) if evidence.explained(e) else len(EFFORTS) - 1
        if exhaustive or self.effort[e] >= furthest:
            return False
        self.effort[e] += 1
        return True

    @property
    def _exhaustive(self) -> bool:
        return self._whole_degree == self.rules.max_degree or not self.rules.grows

    @property
    def _whole_degree(self) -> int:
        """Every term up to this degree is a candidate, without screening."""
        rules = self.rules
        if not rules.expand:
            return rules.max_degree
        room = min(WHOLE, WHOLE_IN_ALL // rules.n_equations)
        highest = rules.max_degree if self.stages else min(rules.max_degree, 2)
        fitting = (d for d in range(highest + 1) if count_monomials(len(rules.factors), d) <= room)
        return max(fitting, default=0)
