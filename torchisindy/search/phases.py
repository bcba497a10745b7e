"""Which evidence a record gives as its search goes on: first the cheap, then the best.

The phases come in this order, and a search passes over those that do not apply:

1. provisional: independent weights, on an even spread of a long record;
2. joint weights, if the system is small and the residual looks like measurement noise;
3. independent weights for good, if it was not measurement noise after all;
4. the same weights, on the whole of a long record.
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from torchisindy.data.rows import Rows
from torchisindy.evidence.independent import Independent
from torchisindy.evidence.joint import Joint
from torchisindy.evidence.moments import Dictionaries
from torchisindy.evidence.rows import RowEvidence
from torchisindy.language.terms import CONSTANT, in_order
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.search.cancelling import without_cancelling
from torchisindy.search.candidates import orthogonalise, steepest
from torchisindy.search.direct import Direct
from torchisindy.search.numbers import tuned
from torchisindy.search.stages import Search

# The cost of joint weights grows with the cube of the number of variables.
JOINT_VARIABLES, JOINT_STATES = 8, 16
# Joint weights assume that all error is measurement noise. In multiples of that noise, these are
# the residuals below which they are tried after one stage, tried at the end, and kept.
AT_ONCE, WORTH_TRYING, WORTH_KEEPING = 1.3, 2.5, 1.3
# Below this, what passed for noise was the signal's own roughness.
CLEAN = 0.3
# The share of the residual that a term must remove to be in the first joint model.
SIMPLIFYING = 0.15
# New terms that each equation tries on the whole of a long record.
SHORTLIST = 6


Weights = Literal["provisional", "joint", "independent"]


@dataclass
class Phase:
    weights: Weights
    whole: bool = False
    """Whether a long record is used whole, rather than thinned."""
    screened: bool = True
    """False until the spread has given a shortlist for the first stage on the whole record."""
    rival: float = 0.0
    """A map's mean log-variance by least squares, which joint weights must beat."""
    challenged: bool = False
    """Whether terms that cancel have been looked for. Once is enough, and cannot go in circles."""

    @property
    def joint(self) -> bool:
        return self.weights == "joint"


class Phases:
    """The source of evidence for a search on regression rows."""

    def __init__(self, rows: Rows, plain: bool, solver: Direct) -> None:
        signature = rows.signature
        few = len(signature.variables) <= JOINT_VARIABLES and len(signature.states) <= JOINT_STATES
        suited = few and signature.kind != "regression" and not plain
        self.phase = Phase("provisional" if suited else "independent", whole=plain)
        self.all_rows, self.thinned, self.solver = rows, rows.thinned(), solver
        self.searched = range(rows.first_equation, len(rows.signature.equations))
        self.latest: RowEvidence | None = None
        self.tunes = False
        """Whether the numbers inside functions are fitted anew before each stage."""

    @property
    def rows(self) -> Rows:
        return self.all_rows if self.phase.whole else self.thinned

    def unweighted(self) -> "Phases":
        """The same rows under independent weights, for equations that other evidence chose."""
        phases = copy(self)
        phases.phase, phases.latest = Phase("independent", self.phase.whole), None
        return phases

    def adopt(self, vocabulary: Vocabulary) -> None:
        """The same functions, with other numbers."""
        whole = self.thinned is self.all_rows
        self.all_rows = self.all_rows.with_vocabulary(vocabulary)
        self.thinned = self.all_rows if whole else self.thinned.with_vocabulary(vocabulary)

    def evidence(self, search: Search) -> RowEvidence:
        self.latest = None  # Let go of the old chunks before making new ones.
        kind = Joint if self.phase.joint else Independent
        if self.tunes and self.rows.vocabulary.numbers:
            vocabulary, search.equations = tuned(kind, self.thinned, search.equations, search.rules)
            search.rules = replace(search.rules, vocabulary=vocabulary)
            self.adopt(vocabulary)
        if not self.phase.screened:
            spread = kind(self.all_rows.with_extremes(), search.equations, search.open)
            search.shortlist = _shortlist(search, spread)
            self.phase.screened = True
        self.latest = kind(self.rows, search.equations, search.open or self.searched)
        return self.latest

    def review(self, search: Search) -> None:
        """After a stage: move on to the next phase if it is due, and reopen the search for it."""
        phase, was_joint = self.phase, self.phase.joint
        if phase.weights == "provisional":
            phase.weights = self._after_provisional(search)
        elif phase.joint and not (search.open or phase.whole):
            if self._drop_cancelling(search):
                search.reopen()
            elif not self._joint_holds():
                phase.weights = "independent"
        if phase.joint != was_joint:
            search.reopen()
        elif not (search.open or phase.whole or self.all_rows.cached):
            phase.whole, phase.screened = True, False
            search.reopen()

    def _after_provisional(self, search: Search) -> Weights:
        weak = self.rows.weak
        if search.open:
            # Where the first stage leaves only noise, more cheap stages would be wasted.
            first = weak and len(search.stages) == 1
            at_once = first and _only_noise(self._independent(search), AT_ONCE)
            return "joint" if at_once else "provisional"
        evidence = self._independent(search)
        worth_trying = not weak or _only_noise(evidence, WORTH_TRYING)
        return "joint" if worth_trying and self._simplify(search, evidence) else "independent"

    def _independent(self, search: Search) -> Independent:
        return Independent(self.rows, search.equations, self.searched)

    def _simplify(self, search: Search, evidence: Independent) -> bool:
        """Drop the small terms that noise lends to least squares: joint weights would keep them.

        Says whether the equations are inexact at all.
        """
        if evidence.excess.max() < 1e-16:
            return False
        self.phase.rival = float(np.log(np.maximum(evidence.excess, 1e-300)).mean())
        moments = evidence.moments(search.surroundings(evidence, self.searched))
        moments.tolerance += SIMPLIFYING
        search.revise(self.solver.solve_afresh(search, moments))
        return True

    def _drop_cancelling(self, search: Search) -> bool:
        if self.phase.challenged or not self.rows.weak or search.rules.constraints:
            return False
        self.phase.challenged = True
        if fewer := without_cancelling(search, self.rows, self.searched):
            search.revise(fewer)
        return bool(fewer)

    def _joint_holds(self) -> bool:
        """Whether the error really was measurement noise, rather than in the dynamics."""
        assert isinstance(self.latest, Joint)
        excess, log_variance = self.latest.likelihood()
        chance = 1 / np.sqrt(self.latest.samples)
        if self.rows.weak:
            return bool(excess < WORTH_KEEPING + 8 * chance)
        return bool(log_variance < self.phase.rival - 2 * chance)


def _shortlist(search: Search, evidence: RowEvidence) -> Dictionaries:
    """The survivors, and the terms that come nearest to joining them."""
    survivors = {e: list(search.equations[e]) for e in search.open}
    moments = evidence.moments(search.expand(evidence))
    rivals = orthogonalise(moments, search.rules, search.current, survivors)
    return {
        e: in_order([*terms, *steepest(rivals[e], SHORTLIST)]) or [CONSTANT]
        for e, terms in survivors.items()
    }


def _only_noise(evidence: Independent, limit: float) -> bool:
    return bool(CLEAN < evidence.excess.max() < limit)
