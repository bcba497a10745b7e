"""Expand and prune: the state of a search between its stages, whoever solves them."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self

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
from torchisindy.search.selection import SMALL_DICTIONARY, Choice, CloseCall

# Up to this size in all, small dictionaries cost less to hold whole than to screen.
WHOLE_IN_ALL = 800
# With this few equations, looking ahead is cheap enough to do even where nothing seems amiss.
FEW_EQUATIONS = 10
# Stages allowed to an equation. If every term is a candidate, only its weights can still change.
MAX_STAGES, MAX_EXHAUSTIVE_STAGES = 30, 7
# Stages in all, counting those that training had to repeat.
MAX_UNSETTLED = 100

Reason = Literal["given", "repeated", "stages", "degree", "whole", "shrunk", "no law"]
"""Why an equation's search ended. `assessment/wording.py` has a sentence for each."""


class Counts(NamedTuple):
    """What became of the terms in a trained stage."""

    entered: int
    zeroed: int
    """By the optimizer's L1 step."""
    removed: int
    """After training."""


@dataclass(frozen=True)
class Tally:
    """One stage, summed over all equations."""

    dictionary: int = 0
    survivors: int = 0
    phase: str = ""
    entered: int | None = None
    zeroed: int | None = None
    removed: int | None = None

    def adding(self, counts: Iterable[Counts]) -> "Tally":
        """Return the tally with these counts of trained equations added."""
        columns = zip(Counts._fields, zip(*counts, strict=True), strict=False)
        sums: dict = {name: (getattr(self, name) or 0) + sum(each) for name, each in columns}
        return replace(self, **sums)


@dataclass(frozen=True)
class Solution:
    """What a solver made of one stage."""

    dictionaries: Dictionaries
    choice: Choice
    evidence: Evidence
    """The evidence that chose the survivors."""
    unsettled: Collection[int] = ()
    """The equations that another stage could change, even if their survivors have repeated."""
    counts: dict[int, Counts] = field(default_factory=dict)
    """By equation, if the stage was trained."""
    coupled: bool = False
    """Whether the equations go on together, even if the evidence does not couple them."""


@dataclass(frozen=True)
class Search:
    """The equations so far, and how they came about. Each step returns the next search."""

    rules: Rules
    equations: list[Equation]
    open: list[int] = field(default_factory=list)
    """The equations whose search goes on."""
    dictionaries: Dictionaries = field(default_factory=dict)
    """The terms that each open equation may choose from, in the stage in progress."""
    effort: dict[int, int] = field(default_factory=dict)
    """How far each open equation looks ahead: an index into `EFFORTS`."""
    runners_up: dict[int, list[Term]] = field(default_factory=dict)
    close_calls: dict[int, CloseCall | None] = field(default_factory=dict)
    seen: dict[int, list[list[Term]]] = field(default_factory=dict)
    """Each equation's earlier sets of survivors."""
    reasons: dict[int, Reason] = field(default_factory=dict)
    stages: list[Tally] = field(default_factory=list)
    shortlist: Dictionaries | None = None
    """The only candidates of the next stage, where cheaper evidence has screened them."""

    @classmethod
    def start(cls, rules: Rules, **own: Any) -> Self:
        """Return an open search whose equations hold only their fixed terms.

        A subclass takes its `own` fields as keywords.
        """
        equations = [dict(rules.fixed.get(e, {})) for e in range(rules.n_equations)]
        return cls(
            rules, equations, reasons=dict.fromkeys(rules.settled, "given"), **own
        ).reopened()

    @property
    def current(self) -> Equations:
        return dict(enumerate(self.equations))

    @property
    def stage(self) -> int:
        """Return the number of the stage in progress, or else of the last one."""
        return len(self.stages) + bool(self.open)

    def stalled(self, e: int) -> bool:
        """Say whether the last stage gave equation `e` survivors that it has had before."""
        return any(earlier == self.seen[e][-1] for earlier in self.seen[e][:-1])

    def at(self, equations: Iterable[Equation], **changes: Any) -> Self:
        """Return the search at other equations, with any of these `changes` to its rules."""
        rules = replace(self.rules, **changes) if changes else self.rules
        return replace(self, rules=rules, equations=list(equations))

    def reopened(self, only: Collection[int] | None = None) -> Self:
        """Return the search open again, to go on from its survivors under new evidence."""
        which = [e for e in self.rules.searched if only is None or e in only]
        seen = {e: [in_order(self.equations[e])] if self.stages else [] for e in which}
        return replace(self, open=which, seen=seen, effort=dict.fromkeys(which, 0))

    def looking_ahead(self) -> Self:
        """Return the search with the look ahead due now, which a small system takes to close."""
        if len(self.equations) > FEW_EQUATIONS:
            return self
        return replace(self, effort=dict.fromkeys(self.open, 1))

    def shortlisted(self, shortlist: Dictionaries) -> Self:
        """Return the search with these terms as the only candidates of its next stage."""
        return replace(self, shortlist=shortlist)

    def expanded(self, evidence: Evidence) -> Self:
        """Return the search with the dictionaries of its next stage."""
        return replace(self, dictionaries=self.shortlist or self.candidates(evidence))

    def candidates(self, evidence: Evidence) -> dict[int, list[Term]]:
        """Return each open equation's survivors, with their best children."""
        rules = self.rules
        degree = self._whole_degree
        whole = list(monomials(rules.factors, degree))
        candidates = {
            e: {*whole, *self.runners_up.get(e, ()), *rules.per_capita(e)} for e in self.open
        }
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
        """Return dictionaries for a second look at closed `equations`, with the constant first."""
        again = replace(self, open=list(equations), effort=dict.fromkeys(equations, 1))
        return with_constant(again.candidates(evidence))

    def pruned(self, solution: Solution) -> Self:
        """Return the search after a stage. An equation closes once its survivors have repeated."""
        search = self._choosing(solution.choice)
        exhaustive = self._exhaustive or bool(self.shortlist)
        most_stages = MAX_EXHAUSTIVE_STAGES if exhaustive else MAX_STAGES
        if solution.counts:  # An optimizer takes about two stages for one of a direct solver.
            most_stages *= 2
        seen = dict(self.seen)
        effort = dict(self.effort)
        reasons = dict(self.reasons)
        going_on = []
        for e, equation in solution.choice.survivors.items():
            support = in_order(equation)
            if support not in seen[e] or e in solution.unsettled:
                seen[e] = [*seen[e], support]
                effort[e] = min(effort[e], 1)
                reasons[e] = "stages"
                changes = len(set(map(tuple, seen[e])))
                if changes < most_stages and len(seen[e]) < MAX_UNSETTLED:
                    going_on.append(e)
            else:
                reasons[e] = "repeated"
                if not exhaustive and effort[e] < self._furthest_effort(e, solution.evidence):
                    effort[e] += 1
                    going_on.append(e)
        if going_on and (solution.coupled or solution.evidence.coupled):
            going_on = self.open
        held = (solution.dictionaries.get(e, each) for e, each in enumerate(search.equations))
        tally = Tally(sum(map(len, held)), sum(map(len, search.equations)), solution.evidence.name)
        return replace(
            search,
            open=going_on,
            effort={e: effort[e] for e in going_on},
            seen=seen,
            reasons=reasons,
            stages=[*self.stages, tally.adding(solution.counts.values())],
            shortlist=None,
        )

    def revised(self, choice: Choice, phase: str = "", reason: Reason | None = None) -> Self:
        """Return the search with equations that changed after its last stage.

        The change counts as a stage of its own if it has a `phase`, and else as part of the last.
        """
        search = self._choosing(choice)
        *earlier, last = [*self.stages, self._untrained(phase)] if phase else self.stages
        survivors = sum(map(len, search.equations))
        dropped = max(last.survivors - survivors, 0)
        removed = None if last.removed is None else last.removed + dropped
        dictionary = max(last.dictionary, survivors)
        last = replace(last, dictionary=dictionary, survivors=survivors, removed=removed)
        reasons = self.reasons | (dict.fromkeys(choice.survivors, reason) if reason else {})
        return replace(search, stages=[*earlier, last], reasons=reasons)

    def _untrained(self, phase: str) -> Tally:
        """Return a new stage. After trained ones it has counts too, so that all can be summed."""
        if not self.stages or self.stages[-1].entered is None:
            return Tally(phase=phase)
        return Tally(0, self.stages[-1].survivors, phase, 0, 0, 0)

    def _choosing(self, choice: Choice) -> Self:
        return replace(
            self,
            equations=merged(self.equations, choice.survivors),
            runners_up={**self.runners_up, **choice.runners_up},
            close_calls={
                **self.close_calls,
                **dict.fromkeys(choice.survivors),
                **choice.close_calls,
            },
        )

    def _furthest_effort(self, e: int, evidence: Evidence) -> int:
        if not evidence.explained(e):
            return len(EFFORTS) - 1
        return 1 if len(self.equations) <= FEW_EQUATIONS else 0

    @property
    def _exhaustive(self) -> bool:
        return self._whole_degree == self.rules.max_degree or not self.rules.grows

    @property
    def _whole_degree(self) -> int:
        """Return the degree up to which every term is a candidate, without screening."""
        rules = self.rules
        if not rules.expand:
            return rules.max_degree
        room = min(SMALL_DICTIONARY, WHOLE_IN_ALL // rules.n_equations)
        highest = rules.max_degree if self.stages else min(rules.max_degree, 2)
        fitting = (d for d in range(highest + 1) if count_monomials(len(rules.factors), d) <= room)
        return max(fitting, default=0)


def merged(equations: Sequence[Equation], changed: Equations) -> list[Equation]:
    """Return the `equations`, with the `changed` ones in their places."""
    return [changed.get(e, equation) for e, equation in enumerate(equations)]
