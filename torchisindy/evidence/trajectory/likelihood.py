"""The likelihood of a record under some equations, and its maximum.

The state obeys the equations, with some process noise, and each value is measured with noise. An
extended Kalman filter gives the prediction errors e and their variances s, so that

    deviance = -2 log likelihood = sum of (e^2 / s + log s)

This is the prediction-error method (Ljung, System Identification, 1999). As the process noise goes
to zero it becomes least squares on a simulation from each run's start. A trace of it is enough to
keep a chaotic simulation beside the samples, and much of it removes the local minima of shooting.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchisindy.data.disturbance import Disturbance, Shape
from torchisindy.data.observations import Observations, rough_states
from torchisindy.dynamics.program import SOFTNESS, compiled
from torchisindy.evidence.feasible import nearest, newton_step
from torchisindy.evidence.moments import RIDGE
from torchisindy.evidence.newton import CONVERGED, FULL_STEPS, LEAST_DAMPING, damped_step
from torchisindy.evidence.residuals import WHITE, deviance, independent_share
from torchisindy.evidence.trajectory.effort import Effort
from torchisindy.evidence.trajectory.noise import LEAST_NOISE, Noise
from torchisindy.language.constraints import Constraints
from torchisindy.language.terms import Equation, Term, columns_of, stepped
from torchisindy.language.vocabulary import Vocabulary

# The integrator may err by this share of the noise, within these bounds.
INTEGRATION, TOLERANCES = 0.01, (1e-10, 1e-4)
# The noise has settled when its variances change by less than this share.
SAME_NOISE = 0.05
# The smoothed path has settled when it moves by less than this share of each state's size.
SAME_PATH = 0.01


class Pass(NamedTuple):
    """One run of the filter, as `run_filter` fills it in."""

    states: np.ndarray
    errors: np.ndarray
    variances: np.ndarray
    gains: np.ndarray
    rows: np.ndarray
    matrices: np.ndarray

    @property
    def squares(self) -> np.ndarray:
        return self.errors**2 / self.variances

    def predictions(self, data: Observations) -> np.ndarray:
        """Return each value as it was expected. A variance must not follow the value itself."""
        return np.where(data.seen, data.y - self.errors, self.states[:, : data.y.shape[1]])


@dataclass(frozen=True)
class Estimate:
    """Everything that is fitted."""

    equations: list[Equation]
    starts: np.ndarray
    """(runs, states)."""
    noise: Noise
    numbers: tuple[float, ...] = field(default=(), kw_only=True)
    """Those inside functions, if they have moved."""
    near: np.ndarray | None = field(default=None, kw_only=True)
    """(samples, states): the smoothed path that the filter linearises about, if there is one."""


@dataclass(frozen=True)
class Fit(Estimate):
    """An estimate that stays finite over the record."""

    data: Observations
    filtered: Pass

    def deviance(self) -> float:
        """Return -2 log likelihood, at each variable's likeliest noise."""
        data = self.data
        (variances, squares) = (self.filtered.variances, self.filtered.squares)
        counts = np.maximum(data.seen.sum(0), 1)
        # A start can meet its first values exactly, so their variances could vanish at no cost.
        predicted = data.predicted
        level = np.exp((np.log(variances) * predicted).sum(0) / predicted.sum(0).clip(1))
        least = (LEAST_NOISE * data.scale[: len(level)]) ** 2
        mean = level * squares.sum(0) / counts
        return float(deviance(data.spare.clip(0), mean, least).sum()) + self.noise.price

    @cached_property
    def error(self) -> np.ndarray:
        """Return each variable's root mean square prediction error, over its deviation."""
        counts = np.maximum(self.data.seen.sum(0), 1)
        return np.sqrt((self.filtered.errors**2).sum(0) / counts) / self.data.deviation

    @cached_property
    def independence(self) -> np.ndarray:
        """Return the share of each variable's errors that is independent: 1 for white noise."""
        filtered, data = self.filtered, self.data
        shares = independent_share(filtered.errors / np.sqrt(filtered.variances), data.seen)
        rounding = self.error * data.deviation < LEAST_NOISE * data.scale[: len(shares)]
        return np.where(rounding, 1.0, shares)

    @property
    def white(self) -> bool:
        return bool(self.independence.min() > WHITE)

    @property
    def is_forced(self) -> bool:
        """Say whether it has more process noise than a simulation needs to stay on track."""
        return self.noise.process > _trace_of_process(self.data)

    def disturbances(self) -> list[Disturbance]:
        """Return each variable's noise and forcing, in a form that holds for other records."""
        signature = self.data.signature
        forms = self.noise.forms or [Shape()] * len(self.noise.variance)
        ratio = self.noise.process / (signature.step or 1.0) ** (2 * signature.order - 2)
        ratio = ratio if self.is_forced else 0.0
        return [
            Disturbance(variance, float(ratio * variance), 1, signature.order == 2, form)
            for variance, form in zip(self.noise.variance.tolist(), forms, strict=True)
        ]


def _is_same_path(fit: Fit, near: np.ndarray | None) -> bool:
    if near is None or fit.near is None:
        return near is None
    return bool((np.abs(near - fit.near) < SAME_PATH * fit.data.scale).all())


def _trace_of_process(data: Observations) -> float:
    """Return process noise that moves no state noticeably, unless chaos amplifies it."""
    return float(0.01 / np.diff(data.edges).max() ** 2)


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
        self.no_process = _trace_of_process(data)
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
        result = Pass(
            np.empty((shape[0], n)),
            np.zeros(shape),
            gains_of.variances if gains_of else np.ones(shape),
            gains_of.gains if gains_of else np.zeros((*shape, n)),
            np.zeros((*shape, columns)),
            gains_of.matrices if gains_of else np.zeros((shape[0] * smooths, 2, n, n)),
        )
        effort = self.effort
        affordable = (effort.limit - effort.work) / effort.each(data, program, 1 + columns)
        allowed = min(effort.evaluations(data), affordable)
        if allowed < shape[0]:
            return None
        workspace = Workspace.of(n, 1 + columns, len(program.registers), allowed)
        finite = run_filter(
            program,
            coefficients,
            np.ascontiguousarray(estimate.starts),
            (data.edges, data.y, data.durations, data.controls, data.scale),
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

    def maximise(self, estimate: Estimate, iterations: int = FULL_STEPS) -> Fit | None:
        """Return the likeliest coefficients and starts, found in turn with the noise.

        Each step holds the gains and variances still. None if `estimate` diverges.
        """
        fit = None
        damping = LEAST_DAMPING
        numbers = estimate.numbers or self.numbers
        if (equations := nearest(self.constraints, estimate.equations)) is None:
            return None
        estimate = Estimate(
            equations, estimate.starts, estimate.noise, numbers=numbers, near=estimate.near
        )
        for remaining in range(iterations, -1, -1):
            if (filtered := self.filter(estimate)) is None:
                break
            fit = Fit(
                estimate.equations,
                estimate.starts,
                estimate.noise,
                self.data,
                filtered,
                numbers=estimate.numbers,
                near=estimate.near,
            )
            if not remaining:
                break
            estimate, moved, damping = self._step(fit, damping)
            noise = fit.noise.refitted(self.data, moved.squares, moved.predictions(self.data))
            before, after = (each.variances(self.data)[0] for each in (fit.noise, noise))
            near = self._smoothed(moved)
            is_same_noise = np.abs(np.log(after / before)).mean() < SAME_NOISE
            if estimate is fit and is_same_noise and _is_same_path(fit, near):
                break
            estimate = replace(estimate, noise=noise, near=near)
        return fit

    def _smoothed(self, filtered: Pass) -> np.ndarray | None:
        from torchisindy.dynamics.filter import smooth

        if not len(filtered.matrices):
            return None
        weighted = filtered.errors / filtered.variances
        return smooth(self.data.edges, filtered.states, weighted, filtered.gains, filtered.matrices)

    def _step(self, fit: Fit, damping: float) -> tuple[Estimate, Pass, float]:
        """Return a better estimate or else `fit`, then its pass, and then the next damping."""
        normal = self.normal_equations(fit)
        cost = fit.filtered.squares.sum()
        normal.cross *= self.fits_starts
        # Until the noise has been refitted, the errors' variances may be far off.
        unit = max(cost / max(self.data.spare.sum(), 1), 1e-4)

        def trial(damping: float) -> tuple[Estimate, Pass | None] | None:
            moved, gain = normal.step(damping, self.constraints)
            if not gain > CONVERGED * unit:
                return None
            return moved, None if self._has_pole(fit, moved) else self.filter(moved, fit.filtered)

        def improves(point: tuple[Estimate, Pass | None]) -> bool:
            return point[1] is not None and point[1].squares.sum() < cost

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

    def normal_equations(self, fit: Fit) -> "NormalEquations":
        self.effort.spend_on_gram(fit.filtered.rows)
        return NormalEquations(fit, self.fixed)


class NormalEquations:
    """Of the linearised errors. Each run's start meets only its own, and is eliminated by run."""

    def __init__(self, fit: Fit, fixed: Mapping[int, Collection[Term]]) -> None:
        data = fit.data
        filtered = fit.filtered
        n = len(fit.data.scale)
        self.fit = fit
        weights = filtered.variances**-0.5
        self.columns = columns_of(fit.equations)
        moves = [term not in fixed.get(e, ()) for e, term in self.columns]
        self.free = np.flatnonzero(moves + [True] * len(fit.numbers))
        by_start = filtered.rows[..., :n] * (weights[..., None] * data.scale)
        table = filtered.rows[..., n - 1 :] * weights[..., None]
        table[..., 0] = filtered.errors * weights
        self.table, self.by_start = table, by_start
        flat = table.reshape(-1, table.shape[2])
        self.gram = flat.T @ flat
        """Of the errors, and then of their derivatives by each coefficient and each number."""
        self.own = np.add.reduceat(by_start.mT @ by_start, data.edges[:-1])
        self.cross = np.add.reduceat(by_start.mT @ table, data.edges[:-1])

    def profiled(self, damping: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Return `gram` with the starts at their best, and the starts regressed on its columns."""
        sizes = np.einsum("rii->ri", self.own)
        ridge = (damping + RIDGE) * sizes + 1e-2  # An unobserved state stays near its guess.
        own = self.own + ridge[..., None] * np.eye(sizes.shape[1])
        regression = np.linalg.solve(own, self.cross)
        return self.gram - np.tensordot(self.cross, regression, ((0, 1), (0, 1))), regression

    def step(self, damping: float, constraints: Constraints | None) -> tuple[Estimate, float]:
        """Return the estimate after a damped step, and the fall in the squares that it promises."""
        fit = self.fit
        free = 1 + self.free
        gram, regression = self.profiled(damping)
        hessian = gram[np.ix_(free, free)] + np.diag((damping + RIDGE) * self.gram.diagonal()[free])
        # The errors after the step are the table's columns with these weights.
        weights = np.zeros(len(gram))
        weights[0] = 1
        weights[free] = -newton_step(constraints, fit.equations, hessian, gram[free, 0])
        equations = stepped(fit.equations, self.columns, -weights[1:])
        equations = nearest(constraints, equations) or equations  # Sums are rounded.
        starts = fit.starts + regression @ weights * fit.data.scale
        numbers = tuple((fit.numbers - weights[1 + len(self.columns) :]).tolist())
        fall = self.gram[0, 0] - weights @ gram @ weights
        return Estimate(equations, starts, fit.noise, numbers=numbers, near=fit.near), fall
