"""Which evidence a record gives as its search goes on: first the cheap, then the best."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchisindy.data.rows import Rows
from torchisindy.language.terms import Equation
from torchisindy.search.evidence import RowEvidence
from torchisindy.search.independent import Independent
from torchisindy.search.joint import Joint

# The cost of joint weights grows with the cube of the number of variables.
JOINT_VARIABLES, JOINT_STATES = 8, 16
# Joint weights assume that all error is measurement noise. They are tried if the residual is in
# this range of multiples of it: below, the data is clean. They are kept if the fit agrees.
WORTH_TRYING, WORTH_KEEPING = (0.3, 2.5), 1.3


@dataclass
class Phase:
    joint: bool = False
    may_try_joint: bool = True
    whole: bool = False
    """Whether a long record is used whole, rather than thinned."""


class Regression:
    """The source of evidence for a search on regression rows."""

    def __init__(self, rows: Rows, phase: Phase) -> None:
        self.all_rows, self.thinned, self.phase = rows, rows.thinned(), phase
        self.searched = range(rows.first_equation, len(rows.signature.equations))
        self.latest: RowEvidence | None = None

    @property
    def rows(self) -> Rows:
        return self.all_rows if self.phase.whole else self.thinned

    def evidence(self, equations: Sequence[Equation], searched: Sequence[int]) -> RowEvidence:
        self.latest = None  # Let go of the old pieces before making new ones.
        self.latest = (Joint if self.phase.joint else Independent)(self.rows, equations, searched)
        return self.latest

    def refine(self, equations: Sequence[Equation]) -> bool:
        """Move on to better evidence, if there is any, now that the search has ended."""
        phase = self.phase
        if phase.may_try_joint:
            phase.joint, phase.may_try_joint = self._suits_joint(equations), False
            if phase.joint:
                return True
        elif isinstance(self.latest, Joint) and self.rows.weak and not phase.whole:
            chance = 8 / np.sqrt(self.latest.samples)
            phase.joint = bool(self.latest.likelihood()[0] < WORTH_KEEPING + chance)
            if not phase.joint:
                return True
        if phase.whole or self.all_rows.cached:
            return False
        phase.whole = True
        return True

    def _suits_joint(self, equations: Sequence[Equation]) -> bool:
        rows, signature = self.rows, self.rows.signature
        small = (
            len(signature.variables) <= JOINT_VARIABLES and len(signature.states) <= JOINT_STATES
        )
        if not small or signature.kind == "regression":
            return False
        excess = Independent(rows, equations, self.searched).excess
        if rows.weak:
            return bool(WORTH_TRYING[0] < excess.max() < WORTH_TRYING[1])
        # A map's noise may be in its measurements or in its dynamics: ask which is likelier.
        if excess.max() < 1e-16:
            return False
        independent = np.log(np.maximum(excess, 1e-300)).mean()
        return Joint(rows, equations, self.searched).likelihood()[1] < independent - 0.02
