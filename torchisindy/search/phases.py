"""Which evidence a record gives as its search goes on: first the cheap, then the best."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchisindy.data.rows import Rows
from torchisindy.evidence.independent import Independent
from torchisindy.evidence.joint import Joint
from torchisindy.evidence.rows import RowEvidence
from torchisindy.language.terms import Equation
from torchisindy.search.selection import Selection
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


@dataclass
class Phase:
    joint: bool = False
    may_try_joint: bool = True
    whole: bool = False
    """Whether a long record is used whole, rather than thinned."""
    rival: float = 0.0
    """A map's mean log-variance by least squares, which joint weights must beat."""


class Regression:
    """The source of evidence for a search on regression rows."""

    def __init__(self, rows: Rows, plain: bool) -> None:
        signature = rows.signature
        few = len(signature.variables) <= JOINT_VARIABLES and len(signature.states) <= JOINT_STATES
        suited = few and signature.kind != "regression" and not plain
        self.phase = Phase(may_try_joint=suited, whole=plain)
        self.all_rows, self.thinned = rows, rows.thinned()
        self.searched = range(rows.first_equation, len(rows.signature.equations))
        self.latest: RowEvidence | None = None

    @property
    def rows(self) -> Rows:
        return self.all_rows if self.phase.whole else self.thinned

    def evidence(self, equations: Sequence[Equation], searched: Sequence[int]) -> RowEvidence:
        self.latest = None  # Let go of the old pieces before making new ones.
        self.latest = (Joint if self.phase.joint else Independent)(self.rows, equations, searched)
        return self.latest

    def review(self, search: Search) -> None:
        """After a stage: reopen the search if there is better evidence to go on."""
        phase, weak = self.phase, self.rows.weak
        before = replace(phase)
        if search.open:
            # Where the first stage leaves only noise, more cheap stages would be wasted.
            if phase.may_try_joint and weak and len(search.stages) == 1:
                phase.joint = _only_noise(self._independent(search), AT_ONCE)
                phase.may_try_joint = not phase.joint
        elif phase.may_try_joint:
            evidence = self._independent(search)
            worth_trying = not weak or _only_noise(evidence, WORTH_TRYING)
            phase.joint = worth_trying and self._simplify(search, evidence)
            phase.may_try_joint = False
        elif phase.joint and not phase.whole:
            phase.joint = self._joint_holds()
        if not search.open and phase.joint == before.joint:
            phase.whole = not self.all_rows.cached or phase.whole
        if (phase.joint, phase.whole) != (before.joint, before.whole):
            search.reopen()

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
        selection = Selection(moments, search.rules)
        for e, equation in selection.refit(selection.best({})).items():
            search.equations[e] = equation
        return True

    def _joint_holds(self) -> bool:
        """Whether the error really was measurement noise, rather than in the dynamics."""
        assert isinstance(self.latest, Joint)
        excess, log_variance = self.latest.likelihood()
        chance = 1 / np.sqrt(self.latest.samples)
        if self.rows.weak:
            return bool(excess < WORTH_KEEPING + 8 * chance)
        return bool(log_variance < self.phase.rival - 2 * chance)


def _only_noise(evidence: Independent, limit: float) -> bool:
    return bool(CLEAN < evidence.excess.max() < limit)
