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
JOINT_VARIABLES = 8
JOINT_STATES = 16
# Joint weights assume that all error is measurement noise. They are tried if no residual exceeds
# this multiple of it, and kept if they bring the residual down to the second.
WORTH_TRYING, WORTH_KEEPING = 2.5, 1.3


@dataclass
class Phase:
    joint: bool = False
    tried_joint: bool = False
    whole: bool = False
    """Whether a long record is used whole, rather than thinned."""


class Regression:
    """The source of evidence for a search on regression rows."""

    def __init__(self, rows: Rows, phase: Phase | None = None) -> None:
        self.all_rows, self.thinned = rows, rows.thinned()
        self.phase = phase or Phase()
        self.rival = 0.0

    @property
    def rows(self) -> Rows:
        return self.all_rows if self.phase.whole else self.thinned

    def evidence(self, equations: Sequence[Equation], searched: Sequence[int]) -> RowEvidence:
        self.latest = (Joint if self.phase.joint else Independent)(self.rows, equations, searched)
        return self.latest

    def refine(self, equations: Sequence[Equation]) -> bool:
        """Move on to better evidence, now that the search has ended, if there is any."""
        phase, rows = self.phase, self.rows
        searched = range(rows.first_equation, len(equations))
        if not phase.tried_joint:
            phase.tried_joint = True
            phase.joint = self._suits_joint(equations, searched)
            if phase.joint:
                return True
        elif phase.joint and not phase.whole and rows.weak:
            assert isinstance(self.latest, Joint)
            count = rows.segments[rows.numbers].samples
            phase.joint = self.latest.likelihood()[0] < WORTH_KEEPING + 8 / np.sqrt(count)
            if not phase.joint:
                return True
        if phase.whole or self.all_rows.cached:
            return False
        phase.whole = True
        return True

    def _suits_joint(self, equations: Sequence[Equation], searched: Sequence[int]) -> bool:
        rows, signature = self.rows, self.rows.signature
        small = len(signature.variables) <= JOINT_VARIABLES and len(signature.states) <= JOINT_STATES
        if not small or signature.kind == "regression":
            return False
        excess = Independent(rows, equations, searched).excess
        if rows.weak:
            return bool(0.3 < excess.max() < WORTH_TRYING)
        if excess.max() < 1e-16:
            return False
        independent = np.log(np.maximum(excess, 1e-300)).mean()
        return Joint(rows, equations, searched).likelihood()[1] < independent - 0.02
