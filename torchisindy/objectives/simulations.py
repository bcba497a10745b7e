"""The objectives that simulate the record: its likelihood, and the error of free runs."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from torchisindy.data.disturbance import Disturbance
from torchisindy.data.sensors import quantum
from torchisindy.data.tables import counted
from torchisindy.evidence.moments import Dictionaries, Equations, Moments
from torchisindy.evidence.residuals import WHITE, effective_samples, neighbours_agree
from torchisindy.evidence.trajectory.continuation import from_scratch
from torchisindy.evidence.trajectory.evidence import FreeRunEvidence, Linearised, TrajectoryEvidence
from torchisindy.evidence.trajectory.fit import Fit
from torchisindy.evidence.trajectory.free_runs import Approximation, FreeRuns
from torchisindy.evidence.trajectory.likelihood import Likelihood
from torchisindy.findings import finding
from torchisindy.language.terms import Equation
from torchisindy.objectives.objective import Faithfulness, Objective, Tracks, describe
from torchisindy.search.approximation import EXACT
from torchisindy.search.rivals import Alternatives
from torchisindy.search.selection import Selection
from torchisindy.search.stages import Search
from torchisindy.search.trajectory import TrajectorySolver
from torchisindy.search.verified import support

# A smooth error below this share of a deviation may be a solver's or a filter's, unless more terms
# would cut it by this factor.
SMOOTH_ERROR, TELLING = 0.01, 4.0
# Rounding to a sensor's steps errs by 0.29 of one, and smoothly where the signal is slow.
ROUNDING = 0.36


class Simulated(Objective):
    """What both objectives share. A piece of the record is one sample."""

    evidence: Linearised
    closest: np.ndarray | float = np.inf
    """(variables,): the least error that any rival reached."""

    def __init__(
        self, search: Search, fit: Fit | Approximation, along: Tracks, method: str
    ) -> None:
        super().__init__(search)
        self.errors, self.along = fit, along
        data = along.data
        self.signature, self.left_out = data.signature, data.left_out
        self.samples = self.pieces = len(data.y)
        self.summary = describe(data.signature, self.samples, len(data.starts), method)
        self.unexplained = np.square(fit.error).clip(max=1).tolist()

    @cached_property
    def misfit(self) -> list[int]:  # type: ignore[override]
        """Return the equations whose variable errs smoothly, as only the model can make it."""
        error, data = self.errors.error, self.errors.data
        large = (error > SMOOTH_ERROR) | (error > TELLING * self.closest)
        beyond_rounding = error > ROUNDING * quantum(data.y.T) / data.deviation
        smooth = self.errors.independence < WHITE
        searched = self.search.rules.searched
        return [searched[v] for v in np.flatnonzero(large & beyond_rounding & smooth)]

    def moments_of(
        self, dictionaries: Dictionaries, parts: np.ndarray, corrected: bool
    ) -> list[Moments]:
        return self.evidence.moments_of(dictionaries, parts[:, self.errors.data.origin])

    def tracks(self, held_out: bool) -> Tracks:
        if not held_out:
            return self.along
        data, states = self.along
        # Rollouts start from what was measured, as a user's would.
        states = data.as_measured(states)
        edges = np.unique(data.edges.clip(self.first_held_out))
        last_fold = data.cut(np.c_[edges[:-1], edges[1:]], states[edges[:-1]])
        return Tracks(last_fold, states[last_fold.origin])


class LikelihoodObjective(Simulated):
    """The deviance of the extended Kalman filter, as `evidence/trajectory/likelihood.py` has it."""

    faithfulness = Faithfulness.REFUTED_LIKELIHOOD

    def __init__(self, search: Search, solver: TrajectorySolver, fit: Fit) -> None:
        vocabulary = search.rules.vocabulary
        moved = vocabulary.with_numbers(fit.numbers or vocabulary.numbers)
        search = search.at(fit.equations, vocabulary=moved)
        super().__init__(search, fit, Tracks(fit.data, fit.filtered.states), "by its trajectory")
        self.solver, self.fit, self.effects = solver, fit, fit.effects
        self.hidden = np.flatnonzero(fit.data.hidden).tolist()
        self.score = solver.score(fit)
        self.closest = solver.closest
        if solver.cut_short and search.rules.grows:
            self.findings = [finding("budget spent")]

        data = fit.data
        flow = self.signature.kind == "flow"
        measurement, process = fit.noise.variances(data)
        self.noise = np.sqrt(measurement.mean(0)).tolist()
        forced = fit.is_forced
        self.follows_unaided = not forced
        if forced and fit.white:
            diffusion = np.sqrt(process.sum(0) / data.durations.sum())
            self.diffusion = diffusion[search.rules.searched].tolist()

        self.holds = fit.white and (flow or not (forced or _follows_the_state(fit)))
        self.settles = self.holds and not forced and not any(search.close_calls.values())
        if self.holds:
            self.faithfulness = Faithfulness.RANDOM_FORCING if forced else Faithfulness.WHITE_NOISE

    def at(self, search: Search) -> "LikelihoodObjective | None":
        held = Likelihood(self.fit.data, search.rules.vocabulary, search.current)
        fit = from_scratch(held, search.equations)
        return type(self)(search, self.solver, fit) if fit else None

    @cached_property
    def evidence(self) -> TrajectoryEvidence:  # type: ignore[override]
        return TrajectoryEvidence(self.solver.likelihood, self.fit, correlated=True)

    @cached_property
    def alternatives(self) -> Alternatives:
        search = self.search
        was_searched = support(self.solver.best.equations) == support(search.equations)
        if not (was_searched and search.rules.grows):
            return super().alternatives
        # Occam's factors come from one linearisation, which holds in one set of coordinates.
        if search.rules.constraints or self.hidden:
            return [self.solver.alternatives(search.equations)]
        return self.solver.weighed_alternatives(search, self.evidence)

    @property
    def disturbances(self) -> list[Disturbance]:
        return self.fit.disturbances()

    def of_run(self, run: int) -> list[Equation]:
        """A run of which the fit saw nothing has the typical coefficients."""
        data = self.fit.data
        for place in data.subject_of_runs[data.subjects == run][:1].tolist():
            return self.effects.of_subject(self.search.equations, place)
        return self.search.equations

    def _with_numbers_held(self, dictionaries: Dictionaries) -> Moments:
        if not self.fit.numbers:
            return super()._with_numbers_held(dictionaries)
        rules = self.search.rules
        held = Likelihood(self.fit.data, rules.vocabulary, rules.fixed)
        fit = held.maximise(replace(self.fit, numbers=()), iterations=0)
        evidence = TrajectoryEvidence(held, fit, correlated=True) if fit else self.evidence
        return evidence.moments(dictionaries)

    def standard_errors(self) -> tuple[Equations, dict[int, float]]:
        of_numbers = self.evidence.number_errors() if self.fit.numbers else []
        return super().standard_errors()[0], dict(enumerate(of_numbers))


class SmoothNoiseObjective(LikelihoodObjective):
    """The same deviance of one simulation, whose correlated errors count as fewer."""

    faithfulness = Faithfulness.SMOOTH_NOISE


def _follows_the_state(fit: Fit) -> bool:
    """Say whether a map's errors agree at neighbouring states, as those of chaotic misfit do."""
    states = fit.filtered.states[:-1].T
    errors = fit.filtered.errors[1:].T
    return fit.error.max() > 1e-6 and any(neighbours_agree(states, each) for each in errors)


class FreeRunObjective(Simulated):
    """The squared error of runs over windows, as `evidence/trajectory/free_runs.py` has it."""

    faithfulness = Faithfulness.FREE_RUNS
    weighs_additions = False  # More terms also help a run to recover from its noisy start.

    def __init__(self, search: Search, runs: FreeRuns, along: Tracks, count: float) -> None:
        """The criterion that chose the terms took the errors for `count` independent ones."""
        self.runs, self.count = runs, count
        self.fit = runs.run(search.equations)
        windows = runs.data
        steps = counted(int(np.diff(windows.edges).max()) - 1, "step")
        super().__init__(search, self.fit, along, f"by free runs of {steps}")
        # The windows' first samples are given, and the windows may overlap.
        values = windows.seen.sum() - windows.seen[windows.edges[:-1]].sum()
        values = min(values, along.data.spare.sum())
        self.evidence = FreeRunEvidence(
            runs, self.fit, effective_samples(self.fit.independence, values)
        )

    @property
    def is_approximate(self) -> bool:
        is_smooth = (self.fit.independence < WHITE) & (self.fit.error > EXACT)
        return bool(self.misfit) or bool(is_smooth.any())

    @property
    def follows_unaided(self) -> bool:  # type: ignore[override]
        return self.faithfulness == Faithfulness.FREE_RUNS

    def at(self, search: Search) -> "FreeRunObjective":
        return type(self)(search, self.runs, self.along, self.count)

    def selection(self, moments: Moments) -> Selection:
        """Errors that are only noise all count, although the search took them for fewer."""
        share = self.count / self.evidence.rows
        rows = moments.rows * (share if self.misfit else max(share, 1.0))
        return super().selection(replace(moments, rows=rows))

    @property
    def disturbances(self) -> list[Disturbance]:
        """Return the errors of the runs as if they were noise, since they do not grow for long."""
        deviations = self.fit.error * self.fit.data.deviation
        return [Disturbance(deviation**2) for deviation in deviations.tolist()]


class MachineObjective(FreeRunObjective):
    """Free runs of a map with inputs, whose held-out errors are the ones that chose it."""

    misfit_kind = "machine misfit"
