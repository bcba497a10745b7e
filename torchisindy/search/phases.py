"""Which evidence a record gives as its search goes on: first the cheap, then the best.

The phases come in this order, and a search passes over those that do not apply:

1. provisional: independent weights, on an even spread of a long record;
2. joint weights, if the system is small and the residual looks like measurement noise;
3. independent weights for good, if it was not measurement noise after all;
4. the same weights, on the whole of a long record.

If the first stage of a flow leaves only noise, the provisional phase ends there. A small system
then looks ahead in its second stage, which is its last unless the terms change.

A map's error may lie in its measurements or in its dynamics, so joint weights are kept only if they
make the record likelier than least squares does.

The spread of a long record has 100,000 samples. The last phase sees the survivors, and their six
nearest rivals on that spread and where each column peaks. The search goes on if that changes the
terms. Above two million samples a segment has 12 rows, which saves time and widens Lorenz's
standard errors by an eighth.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np
import torch

from torchisindy.budget import Budget
from torchisindy.data.rows import Rows
from torchisindy.evidence.independent import EXPLAINED, Independent
from torchisindy.evidence.joint import Joint
from torchisindy.evidence.misfit import misfits
from torchisindy.evidence.moments import Dictionaries
from torchisindy.evidence.rows import RowEvidence
from torchisindy.language.terms import CONSTANT, Equation, in_order
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.search.cancelling import without_cancelling
from torchisindy.search.candidates import orthogonalise, steepest
from torchisindy.search.direct import Direct
from torchisindy.search.loop import run_stages
from torchisindy.search.numbers import tuned
from torchisindy.search.selection import Choice
from torchisindy.search.stages import Search

# Below this, what passed for noise was the signal's own roughness.
CLEAN = 0.3
# New terms that each equation tries on the whole of a long record.
SHORTLIST = 6


Weights = Literal["provisional", "joint", "independent"]
Weighed = TypeVar("Weighed", bound=RowEvidence)


@dataclass
class Phase:
    """Says which evidence the search is using."""

    weights: Weights
    whole: bool = False
    """Whether a long record is used whole, rather than thinned."""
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
        suited = not plain and Budget(rows.record).affords("joint weights")
        self.phase = Phase("provisional" if suited else "independent", whole=plain)
        self.all_rows = rows
        self.thinned = rows.thinned()
        self.solver = solver
        self.searched = range(rows.first_equation, len(rows.signature.equations))
        self.latest: RowEvidence | None = None
        self.tunes = False
        """Whether the numbers inside functions are fitted anew before each stage."""

    @property
    def rows(self) -> Rows:
        return self.all_rows if self.phase.whole else self.thinned

    def unweighted(self) -> "Phases":
        """Return the same rows under independent weights, for equations chosen elsewhere."""
        phases = copy(self)
        phases.phase = Phase("independent", self.phase.whole)
        phases.latest = None
        return phases

    def adopt(self, vocabulary: Vocabulary) -> None:
        """Use the same functions with other numbers."""
        whole = self.thinned is self.all_rows
        self.all_rows = self.all_rows.with_vocabulary(vocabulary)
        self.thinned = self.all_rows if whole else self.thinned.with_vocabulary(vocabulary)

    def run(self, search: Search) -> Search:
        """Return the search at its end, with each stage solved directly."""
        return run_stages(self._tuned(search), self, self.solver)

    @property
    def kind(self) -> type[RowEvidence]:
        return Joint if self.phase.joint else Independent

    def evidence(self, search: Search) -> RowEvidence:
        return self._weighed(self.kind, search.equations, search.open or self.searched)

    def _weighed(
        self, kind: type[Weighed], equations: list[Equation], searched: Sequence[int]
    ) -> Weighed:
        """Return the rows under this `kind` of weights. The latest serve if they are the same."""
        if isinstance(self.latest, kind) and self.latest.is_at(self.rows, equations, searched):
            return self.latest
        self.latest = None  # Let go of the old chunks before making new ones.
        self.latest = evidence = kind(self.rows, equations, searched)
        return evidence

    def review(self, search: Search) -> Search:
        """Move on to the next phase if it is due, and return the search reopened for it."""
        phase = self.phase
        was_joint = phase.joint
        # Where the first stage leaves only noise, more cheap stages would be wasted.
        is_found_at_once = self._is_found_at_once(search)
        if phase.weights == "provisional" and is_found_at_once:
            phase.weights = "joint"
        elif phase.weights == "provisional" and not search.open:
            self._after_provisional(search)
        elif phase.joint and not (search.open or phase.whole):
            search = self._after_joint(search)
        if phase.joint != was_joint:
            search = search.reopened()
        if is_found_at_once:
            search = search.looking_ahead()
        if search.open:
            return self._tuned(search)
        # Processes must agree on this, although only some may have a share too long to cache.
        too_long = self.all_rows.reduce(torch.tensor([float(not self.all_rows.cached)]))
        if phase.whole or not too_long:
            return search
        phase.whole = True
        self.latest = None
        search = self._tuned(search.reopened())
        spread = self.kind(self.all_rows.with_extremes(), search.equations, search.open)
        return search.shortlisted(_shortlist(search, spread))

    def _tuned(self, search: Search) -> Search:
        if not (self.tunes and self.rows.vocabulary.numbers):
            return search
        vocabulary, equations = tuned(self.kind, self.thinned, search.equations, search.rules)
        self.adopt(vocabulary)
        return search.at(equations, vocabulary=vocabulary)

    def _is_found_at_once(self, search: Search) -> bool:
        """Say whether the first stage of a flow's search has just ended, and left only noise."""
        if not (self.rows.weak and search.open and len(search.stages) == 1):
            return False
        return bool(CLEAN < self._independent(search).excess.max() < EXPLAINED)

    def _after_provisional(self, search: Search) -> None:
        weak = self.rows.weak
        evidence = self._independent(search)
        exact = evidence.excess.max() < 1e-16
        if exact or (weak and (evidence.excess.max() < CLEAN or misfits(evidence))):
            self.phase.weights = "independent"
        else:
            self.phase.weights = "joint"
            self.phase.rival = float(np.log(np.maximum(evidence.excess, 1e-300)).mean())

    def _independent(self, search: Search) -> Independent:
        return self._weighed(Independent, search.equations, self.searched)

    def _after_joint(self, search: Search) -> Search:
        if self.rows.weak and not (self.phase.challenged or search.rules.constraints):
            self.phase.challenged = True
            if fewer := without_cancelling(search, self.rows, self.searched):
                return search.revised(Choice(fewer)).reopened()
        if not self._joint_holds():  # That was at the coefficients from before the last stage.
            self.latest = Joint(self.rows, search.equations, self.searched)
            if not self._joint_holds():
                self.phase.weights = "independent"
        return search

    def _joint_holds(self) -> bool:
        """Say whether the error really was measurement noise, rather than in the dynamics."""
        assert isinstance(self.latest, Joint)
        excess, log_variance = self.latest.likelihood()
        chance = 1 / np.sqrt(self.latest.samples)
        if self.rows.weak:
            return bool(excess < EXPLAINED + 8 * chance)
        return bool(log_variance < self.phase.rival - 2 * chance)


def _shortlist(search: Search, evidence: RowEvidence) -> Dictionaries:
    """Return the survivors, and the terms that come nearest to joining them."""
    survivors = {e: list(search.equations[e]) for e in search.open}
    moments = evidence.moments(search.candidates(evidence))
    rivals = orthogonalise(moments, search.rules, search.current, survivors)
    return {
        e: in_order([*terms, *steepest(rivals[e], SHORTLIST)]) or [CONSTANT]
        for e, terms in survivors.items()
    }
