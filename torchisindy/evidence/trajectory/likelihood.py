"""The likelihood of a record under some equations, and its maximum.

The state obeys the equations, with some process noise, and each value is measured with noise. An
extended Kalman filter gives the prediction errors e and their variances s, so that

    deviance = -2 log likelihood = sum of (e^2 / s + log s)

This is the prediction-error method (Ljung, System Identification, 1999). As the process noise goes
to zero it becomes least squares on a simulation from each run's start. A trace of it is enough to
keep a chaotic simulation beside the samples, and much of it removes the local minima of shooting.

Where noise exceeds a fifth of a deviation, the filter linearises about the smoothed path of its
last pass (Bell, 1994). About its own rough estimates, the deviance is too erratic to show a faint
term.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from torchisindy.data.disturbance import Disturbance
from torchisindy.data.observations import Observations, rough_states
from torchisindy.dynamics.program import SOFTNESS, compiled
from torchisindy.evidence.feasible import nearest
from torchisindy.evidence.newton import CONVERGED, FULL_STEPS, LEAST_DAMPING, damped_step
from torchisindy.evidence.trajectory.effects import POOLED, Effects
from torchisindy.evidence.trajectory.effort import Effort
from torchisindy.evidence.trajectory.fit import Estimate, Fit, Pass, trace_of_process
from torchisindy.evidence.trajectory.mixed_model import EffectChoice
from torchisindy.evidence.trajectory.noise import Noise
from torchisindy.evidence.trajectory.normal_equations import NormalEquations
from torchisindy.language.constraints import Constraints
from torchisindy.language.terms import Column, Term, columns_of
from torchisindy.language.vocabulary import Vocabulary

# The integrator may err by this share of the noise, within these bounds.
INTEGRATION, TOLERANCES = 0.01, (1e-10, 1e-4)
# The noise has settled when its variances change by less than this share.
SAME_NOISE = 0.05
# The smoothed path has settled when it moves by less than this share of each state's size.
SAME_PATH = 0.01


def _is_same_path(fit: Fit, near: np.ndarray | None) -> bool:
    if near is None or fit.near is None:
        return near is None
    return bool((np.abs(near - fit.near) < SAME_PATH * fit.data.scale).all())


class Likelihood:
    """Filters a record under some equations, and fits their coefficients to it."""

    def __init__(
        self,
        data: Observations,
        vocabulary: Vocabulary,
        fixed: Mapping[int, Collection[Term]],
        numbers: Sequence[float] = (),
        constraints: Constraints | None = None,
    ) -> None:
        """The `fixed` terms keep their coefficients, and functions their numbers.

        Given `numbers`, those are fitted too, and start there.
        """
        self.numbers = tuple(numbers)
        self.constraints = constraints
        self.data, self.vocabulary, self.fixed = data, vocabulary, fixed
        self.effort = Effort()
        self.fits_starts = True
        self.smooths = False
        """Whether the filter linearises about smoothed states, as heavy noise calls for."""
        self.variation = POOLED
        """Which coefficients may differ between subjects. Any others keep their spread."""
        self.known_noise: Sequence[Disturbance] = ()
        """By variable, that of another record. It is fitted if there is none."""
        self.no_process = trace_of_process(data)
        # A number that places a jump in a flow has a slope once the jump is a steep `tanh`.
        is_soft = vocabulary.fits_a_jump and data.signature.kind == "flow"
        self.typical = data.inputs(rough_states(data)) if is_soft else None

    def filter(self, estimate: Estimate, gains_of: Pass | None = None) -> Pass | None:
        """Return one pass of the filter, or None if it diverges.

        It has derivatives, unless it borrows the `gains_of` another pass.
        """
        from torchisindy.dynamics.filter import run_filter
        from torchisindy.dynamics.integrator import Workspace

        data = self.data
        noise = estimate.noise.variances(data)
        # Neither the integrator nor a soft jump may err by as much as the noise.
        deviations = np.sqrt(noise[0].mean(0) * (1 + estimate.noise.process))
        finest = (deviations / data.scale[: len(deviations)]).min()
        program, coefficients = compiled(
            data.signature,
            self.vocabulary,
            estimate.equations,
            self.typical,
            estimate.numbers,
            min(finest, SOFTNESS),
        )
        shape = data.y.shape
        n = len(data.scale)
        columns = 0 if gains_of else n + len(coefficients)
        smooths = self.smooths and estimate.noise.process > 0
        near = estimate.near if smooths and estimate.near is not None else np.empty((0, n))
        keeps_matrices = smooths or bool(data.hidden.any())
        result = Pass(
            np.empty((shape[0], n)),
            np.zeros(shape),
            gains_of.variances if gains_of else np.ones(shape),
            gains_of.gains if gains_of else np.zeros((*shape, n)),
            np.zeros((*shape, columns)),
            gains_of.matrices if gains_of else np.zeros((shape[0] * keeps_matrices, 2, n, n)),
        )
        effort = self.effort
        affordable = (effort.limit - effort.work) / effort.each(data, program, 1 + columns)
        allowed = min(effort.evaluations(data), affordable)
        if allowed < shape[0]:
            return None
        workspace = Workspace.of(n, 1 + columns, len(program.registers), allowed)
        finite = run_filter(
            program,
            self._by_run(coefficients, estimate),
            np.ascontiguousarray(estimate.starts),
            (data.edges, data.y, data.durations, data.controls, data.first_doses, data.scale),
            data.signature.kind == "flow",
            noise,
            float(np.clip(INTEGRATION * finest, *TOLERANCES)),
            workspace,
            near,
            result,
        )
        effort.spend(data, program, 1 + columns, allowed - workspace.memory[-1])
        with np.errstate(all="ignore"):
            finite = finite and np.isfinite(result.squares.sum() + np.square(result.rows).sum())
        return result if finite else None

    def _by_run(self, coefficients: np.ndarray, estimate: Estimate) -> np.ndarray:
        """Return the typical `coefficients` with each run's offsets, as (runs, coefficients)."""
        by_run = np.tile(coefficients, (len(estimate.starts), 1))
        for column, effect in estimate.effects.each.items():
            place = columns_of(estimate.equations).index(column)
            by_run[:, place] = effect.own(coefficients[place])[self.data.subject_of_runs]
        return by_run

    def maximise(self, estimate: Estimate, iterations: int = FULL_STEPS) -> Fit | None:
        """Return the likeliest coefficients and starts, found in turn with the noise and spreads.

        Each step holds the gains and variances still. None if `estimate` diverges.
        """
        best: Fit | None = None
        damping = LEAST_DAMPING
        if (equations := nearest(self.constraints, estimate.equations)) is None:
            return None
        estimate = estimate.changed(
            equations=equations,
            starts=np.where(self.data.at_rest, 0.0, estimate.starts),
            numbers=estimate.numbers or self.numbers,
            effects=estimate.effects.within(equations),
        )
        for remaining in range(iterations, -1, -1):
            if (filtered := self.filter(estimate)) is None:
                break
            fit = Fit(**vars(estimate), data=self.data, filtered=filtered)
            # Effects may come and go without settling, and then the likeliest iterate stands.
            are_priced = bool(self.variation) and remaining < iterations - 1
            may_cycle = are_priced and best is not None and bool(fit.effects or best.effects)
            if best is None or not may_cycle or fit.deviance() <= best.deviance():
                best = fit
            if not remaining:
                break
            normal = self.normal_equations(fit)
            estimate, moved, damping = self._step(normal, damping)
            effects = self._likeliest_effects(normal, estimate)
            noise = self._likeliest_noise(fit, moved)
            before, after = (each.variances(self.data)[0] for each in (fit.noise, noise))
            near = self._smoothed(moved)
            is_same_noise = np.abs(np.log(after / before)).mean() < SAME_NOISE
            is_same = is_same_noise and effects.is_like(fit.effects) and _is_same_path(fit, near)
            if estimate is fit and is_same:
                break
            estimate = estimate.changed(noise=noise, near=near, effects=effects)
        return best

    def _likeliest_noise(self, fit: Fit, moved: Pass) -> Noise:
        data = self.data
        used_up = fit.effects.freedom + fit.hidden_starts
        if self.known_noise:
            noise = fit.noise.as_known(self.known_noise, moved.predictions(data))
        else:
            noise = fit.noise.refitted(data, moved.squares, moved.predictions(data), used_up)
        return noise.with_leverage(data, moved.matrices[:, 1]) if data.hidden.any() else noise

    def _likeliest_effects(self, normal: NormalEquations, stepped: Estimate) -> Effects:
        """Return the effects that suit the errors, with the offsets of the `stepped` ones."""
        if not self.variation:
            return stepped.effects
        # Misfit differs from run to run too, so correlated errors count as fewer.
        share = min(self.variation.independence, float(normal.fit.independence.mean()))
        choice = EffectChoice(
            self.variation._replace(independence=share),
            normal.free.tolist(),
            self.unvarying(normal.columns).difference(self.variation.required),
            max(float(self.data.spare.clip(0).sum()), 2.0),
        )
        chosen = choice.likeliest(normal.mixed_model(normal.regression()))
        return chosen.moved_like(stepped.effects, stepped.equations)

    def unvarying(self, columns: list[Column]) -> set[Column]:
        """Return the columns that constraints tie, and those that set a hidden state's units."""
        found = self.constraints.tied(columns) if self.constraints else set()
        for h in np.flatnonzero(~self.data.seen.any(0)).tolist():
            links = [(e, term) for e, term in columns if e != h and h in term]
            found |= set(links) if len(links) == 1 else set()
        return found

    def _smoothed(self, filtered: Pass) -> np.ndarray | None:
        return filtered.smoothed(self.data) if self.smooths and len(filtered.matrices) else None

    def _step(self, normal: NormalEquations, damping: float) -> tuple[Estimate, Pass, float]:
        """Return a better estimate or else the same fit, its pass, and the next damping."""
        fit = normal.fit
        cost = fit.filtered.squares.sum() + fit.effects.squares
        normal.cross *= self.fits_starts
        # Until the noise has been refitted, the errors' variances may be far off.
        unit = max(cost / max(self.data.spare.sum(), 1), 1e-4)

        def trial(damping: float) -> tuple[Estimate, Pass | None] | None:
            moved, gain = normal.step(damping, self.constraints)
            if not gain > CONVERGED * unit:
                return None
            return moved, None if self._has_pole(fit, moved) else self.filter(moved, fit.filtered)

        def improves(point: tuple[Estimate, Pass | None]) -> bool:
            moved, filtered = point
            return filtered is not None and filtered.squares.sum() + moved.effects.squares < cost

        better, damping = damped_step(trial, improves, damping, LEAST_DAMPING)
        estimate, filtered = better or (fit, None)
        return estimate, filtered or fit.filtered, damping

    def _has_pole(self, fit: Fit, trial: Estimate) -> bool:
        """Say whether the trial's numbers bring a new pole among the measured values."""
        if not trial.numbers:
            return False
        x = self.data.inputs(self.data.as_measured(fit.filtered.states))
        has_pole = self.vocabulary.has_pole
        return has_pole(x, np.array(trial.numbers)) and not has_pole(x, np.array(fit.numbers))

    def normal_equations(self, fit: Fit) -> NormalEquations:
        self.effort.spend_on_gram(fit.filtered.rows)
        return NormalEquations(fit, self.fixed)
