"""What a pool and a report may ask of the objective that judged a candidate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum, auto
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from torchisindy.data.disturbance import Disturbance
from torchisindy.data.observations import Observations
from torchisindy.data.tables import counted
from torchisindy.evidence.moments import FOLDS, Dictionaries, Equations, Moments, with_constant
from torchisindy.evidence.protocol import Evidence
from torchisindy.evidence.trajectory.effects import Effects
from torchisindy.findings import Finding
from torchisindy.language.signature import Signature
from torchisindy.language.terms import Column, Equation
from torchisindy.results.report import TrappingRegion
from torchisindy.search.rivals import Alternative, Alternatives, single_moves, with_occam
from torchisindy.search.selection import Selection
from torchisindy.search.stages import FEW_EQUATIONS, Search
from torchisindy.search.tied import Tied, selection_of

# A record is cut into this many blocks of time. They are long enough to outlast any correlation
# between errors, and numerous enough for resamples to differ.
BLOCKS = 20

Roots = list[tuple[list[Column], np.ndarray]]


class Faithfulness(IntEnum):
    """How fully an objective accounts for a record's errors. The later say more."""

    UNJUDGED = auto()
    ROWS_OF_A_FLOW = auto()
    """Its rows only stand in for a simulation."""
    REFUTED_LIKELIHOOD = auto()
    """The filter's errors are not the noise that it assumes."""
    ONE_STEP = auto()
    """The rows of a map or a regression, which are its likelihood if each step has fresh noise."""
    SHORT_RUNS = auto()
    """Free runs that follow the record over short windows only."""
    RANDOM_FORCING = auto()
    """The filter leaves white errors, given noise in the dynamics."""
    FREE_RUNS = auto()
    """Free runs follow the record, so its errors are the model's own and not random."""
    SMOOTH_NOISE = auto()
    """One simulation leaves errors that are correlated, and lie in the measurements."""
    WHITE_NOISE = auto()
    """One simulation leaves nothing but white measurement noise."""


class Tracks(NamedTuple):
    """Samples of the record, with the state that an objective estimates at each."""

    data: Observations
    states: np.ndarray
    """(samples, states)."""


class Objective:
    """An objective, taken at the equations of one search. Figures are found when first asked for.

    This class itself stands for equations that nothing has judged yet.
    """

    faithfulness = Faithfulness.UNJUDGED
    score: tuple = ()
    """Orders the candidates of one kind of objective. Less is better."""
    holds = False
    """Whether the errors are as the objective assumes."""
    settles = False
    """Whether the equations are beyond doubt, so that no other proposer need be asked."""

    is_shrunk = False
    """Whether a Lasso chose the terms, and no criterion."""
    weighs_additions = True
    """Whether a term that lowers it is thereby likelier to be true."""
    follows_unaided = False
    """Whether its simulations follow the record with no forcing, so that errors do not grow."""

    misfit: Sequence[int] = ()
    """The equations that leave more than noise."""
    misfit_kind = "structured residual"
    findings: Sequence[Finding] = ()
    notes: Sequence[Finding] = ()
    """What a reader must know, although it is no reason for doubt."""
    effects = Effects()
    """The coefficients that differ between runs."""
    hidden: Sequence[int] = ()
    """The variables that have next to no values."""
    left_out: Sequence[str] = ()
    noise: Sequence[float] = ()
    """Each variable's measurement noise, as a deviation, where that is known."""
    diffusion: Sequence[float] = ()
    """Of each searched equation, under random forcing."""
    unexplained: Sequence[float] = ()
    """The share of each searched equation's target that its terms leave."""

    signature: Signature
    summary: str
    samples: int
    pieces: int
    """The number of consecutive pieces of the record that `moments_of` can tell apart."""
    share = 1.0
    """The share that it sees of the samples which the coefficients were fitted on."""
    evidence: Evidence
    cross_validated: tuple[np.ndarray, int] | None = None
    """If held-out free runs chose the model: each variable's error in them, and their steps."""
    rollout_steps = 10
    """Far enough for errors to compound, and near enough to stay within a segment of rows."""

    def __init__(self, search: Search) -> None:
        self.search = search

    def at(self, search: Search) -> "Objective | None":
        """Return the same objective at other equations, as they are. None if they diverge."""
        raise NotImplementedError

    def moments_of(
        self, dictionaries: Dictionaries, parts: np.ndarray, corrected: bool
    ) -> list[Moments]:
        """Return the objective as a quadratic in these terms, on each of the `parts`.

        `parts` (parts, pieces) marks pieces. `corrected` removes any bias due to noisy terms.
        """
        raise NotImplementedError

    def moments_of_all(self, dictionaries: Dictionaries) -> Moments:
        return self.moments_of(dictionaries, np.ones((1, self.pieces), bool), corrected=False)[0]

    def tracks(self, held_out: bool) -> Tracks | None:
        """Return samples to simulate along, if there are dynamics: all, or the held-out ones."""
        return None

    def reselect(self, resample: Moments) -> Equations:
        """Return the terms that the criterion chooses on a bootstrap resample."""
        # A resample is twice as far from the truth as the record is, so chance gains double.
        selection = self.selection(replace(resample, rows=resample.rows / 2))
        return selection.refit(selection.best(self.search.current, thorough=False))

    @cached_property
    def alternatives(self) -> Alternatives:
        """Return the sets of terms that are one move away, among those that came closest."""
        search = self.search
        rules = search.rules
        if self.is_shrunk:
            return []
        if rules.grows:
            moments = self.moments_of(self._nearby(), np.ones((1, self.pieces), bool), True)[0]
            selection = self.selection(moments)
        else:  # The terms were given, and the record can still say that one is not needed.
            moments = self.own_moments[0]
            selection = selection_of(moments, replace(rules, include={}), search.current)
        moves = single_moves(selection, selection.mask(search.current), self.weighs_additions)
        # Constraints leave fewer coefficients free than there are terms.
        return moves if rules.constraints else with_occam(moves, moments, search.current)

    def _nearby(self) -> Dictionaries:
        search = self.search
        if len(search.equations) > FEW_EQUATIONS:
            return self._runners_up()
        return search.surroundings(self.evidence, search.rules.searched)

    def _runners_up(self) -> Dictionaries:
        search = self.search
        nearby = {}
        for e in search.rules.searched:
            call = search.close_calls.get(e)
            swapped = [call[1]] if call and call[1] is not None else []
            others = [
                t for t in (*search.runners_up.get(e, ()), *swapped) if search.rules.allows(e, t)
            ]
            nearby[e] = [*search.equations[e], *others]
        return with_constant(nearby)

    def selection(self, moments: Moments) -> Selection:
        """Return the choices among the columns of `moments`, at the prices that chose the model."""
        return selection_of(moments, self.search.rules, self.search.current)

    @property
    def disturbances(self) -> list[Disturbance]:
        """Return each variable's noise and forcing, as far as the objective knows them."""
        return [Disturbance(deviation**2) for deviation in self.noise]

    def of_run(self, run: int) -> list[Equation]:
        """Return the equations with the coefficients of one run of the record."""
        return self.search.equations

    @property
    def is_approximate(self) -> bool:
        """Say whether the equations leave more than noise, even if too little to warn of."""
        return bool(self.misfit) or self.is_shrunk

    def covariance_roots(self, rivals: Sequence[Equations]) -> Roots:
        """Return those of its own coefficients and of these rivals', by group of equations."""
        search = self.search
        moments = self._with_numbers_held(
            with_constant(
                {
                    e: chain(search.equations[e], *(r[e] for r in rivals))
                    for e in search.rules.searched
                }
            )
        )
        roots = []
        for equations in [search.current, *rivals]:
            selection = selection_of(moments, search.rules, equations)
            roots += selection.covariance_roots(selection.mask(equations))
        return [(columns, root * self.share**0.5) for columns, root in roots]

    def _with_numbers_held(self, dictionaries: Dictionaries) -> Moments:
        own = self.own_moments[0]
        is_same = sum(map(len, dictionaries.values())) == sum(map(len, own.columns))
        return own if is_same else self.moments_of_all(dictionaries)

    def blocks(self) -> np.ndarray:
        """Return (blocks, pieces), which marks the pieces in each block of time."""
        count = min(BLOCKS, self.pieces)
        return np.arange(self.pieces) * count // self.pieces == np.arange(count)[:, None]

    @property
    def first_held_out(self) -> int:
        """Return the piece at which the last fold begins."""
        return max(self.pieces * (FOLDS - 1) // FOLDS, 1)

    @cached_property
    def own_moments(self) -> list[Moments]:
        """Return its own terms' moments: on all pieces, on all but a fold, and by block."""
        search = self.search
        pieces = np.arange(self.pieces)
        terms = with_constant({e: search.equations[e] for e in search.rules.searched})
        # Blocks serve the sandwich, which is for small systems, where it costs little.
        blocks = self.blocks() if len(search.equations) <= FEW_EQUATIONS else ()
        parts = np.array([pieces >= 0, pieces < self.first_held_out, *blocks])
        return self.moments_of(terms, parts, corrected=False)

    @cached_property
    def own_selection(self) -> tuple[Selection, np.ndarray]:
        """Return least squares among its own terms on all pieces, and the mask of those terms."""
        selection = Selection(self.own_moments[0], self.search.rules)
        return selection, selection.mask(self.search.current)

    def standard_errors(self) -> tuple[Equations, dict[int, float]]:
        """Return those of the coefficients and of the numbers, on the samples that it sees."""
        whole, _, *blocks = self.own_moments
        rules, current = self.search.rules, self.search.current
        selection, chosen = self.own_selection
        errors = selection.standard_errors(chosen, blocks)
        tied = set(rules.constraints.equations if rules.constraints else ())
        together = {e: current[e] for group in whole.equations if tied & {*group} for e in group}
        if together:
            selection = Tied(self.moments_of_all(with_constant(together)), rules, together)
            errors |= selection.standard_errors(selection.mask(together))
        return errors, {}


class Judgement(NamedTuple):
    """A candidate's score where every variable may also wander. Any two can be compared."""

    criterion: float
    """The deviance, plus the prices of the terms and of the disturbances."""
    disturbances: Sequence[Disturbance]
    """By variable, the likeliest."""
    contrary: Alternative | None = None
    """The lawless rival of a law, or the law that a lawless candidate has beaten."""
    drifts: Sequence[list[Alternative]] = ()
    """Of a lawless candidate: the other equations that each variable could have."""


@dataclass(frozen=True)
class Candidate:
    """Equations that a proposer offers, with the objective that judged them."""

    objective: Objective
    findings: Sequence[Finding] = ()
    """What the proposer learned about the record, which stays true whichever candidate wins."""
    trapping_region: TrappingRegion | None = None
    judgement: Judgement | None = None

    @property
    def search(self) -> Search:
        """Its terms, coefficients and functions, and the stages that led to them."""
        return self.objective.search

    @property
    def varies_as_required(self) -> bool:
        """Say whether a coefficient differs between runs which the user has named for that."""
        return any(c in self.search.rules.variation.required for c in self.objective.effects.each)


def describe(signature: Signature, samples: int, runs: int, method: str) -> str:
    """Return a report's summary: what was fitted, on how much data, and how."""
    variables = counted(len(signature.variables), "variable")
    in_runs = f" in {runs:,} runs" if runs > 1 else ""
    how = f", {method}" if method else ""
    return f"A {signature.kind} of {variables}, fitted on {samples:,} samples{in_runs}{how}"
