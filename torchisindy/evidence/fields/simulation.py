"""Fits the simulation of a PDE to a record, from its first frame and between its measured ends.

The steps are those of the linearly implicit midpoint rule, which any stiffness leaves stable. With
the rates f, their Jacobian J and M = I - h J / 2, the fields y and their slope S by the coefficient
of a term g advance as

    y <- y + M^-1 h f        S <- M^-1 (2 S + h g) - S
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import prod
from typing import Any, NamedTuple

import numpy as np

from torchisindy.dynamics.lines import Lines
from torchisindy.evidence.fields.course import SHORT, Course
from torchisindy.evidence.moments import inverse
from torchisindy.evidence.newton import CONVERGED, TRIAL_STEPS, Trial, minimise
from torchisindy.evidence.residuals import independent_share
from torchisindy.evidence.trajectory.effort import Effort
from torchisindy.evidence.trajectory.evidence import Linearised
from torchisindy.evidence.trajectory.free_runs import finite_gram
from torchisindy.language.expressions import ARRAYS
from torchisindy.language.system import System
from torchisindy.language.terms import Equation, Term, columns_of, stepped
from torchisindy.language.vocabulary import Vocabulary

# A simulation from interpolated ends is good to about this share of a deviation.
ACCURACY = 0.01
# The operations of one step, in the units of `Effort`: at least, and for each value of a frame.
STEP_WORK, VALUE_WORK = 1e5, 2e3
# A simulation is lost once it has moved by this many deviations.
LOST = 1e3


class Path(NamedTuple):
    """One simulated course."""

    lines: Lines
    states: np.ndarray
    """(steps + 1, fields * points)."""
    factorised: list[Any]
    """The matrix M of each step."""


@dataclass(frozen=True)
class FieldFit:
    """Equations whose simulation stays finite over the record."""

    equations: list[Equation]
    paths: list[Path]
    errors: list[np.ndarray]
    """For each run, (frames, fields, places) in deviations. They are NaN where it has no value."""

    @cached_property
    def squares(self) -> float:
        return float(sum(np.nansum(each**2) for each in self.errors))

    @cached_property
    def error(self) -> np.ndarray:
        """Return each field's root mean square error, over its deviation."""
        return np.sqrt(np.nanmean(_by_field(self.errors) ** 2, 0))

    @cached_property
    def independence(self) -> float:
        """Return the share of the errors that is independent, along a run's longer axis."""
        errors = _by_field([each.T if len(each) > each.shape[2] else each for each in self.errors])
        return float(independent_share(np.nan_to_num(errors), np.isfinite(errors)).min())


def _by_field(errors: Sequence[np.ndarray]) -> np.ndarray:
    """Return (values, fields), from arrays whose middle axis is that of the fields."""
    return np.concatenate([each.swapaxes(1, 2).reshape(-1, each.shape[1]) for each in errors])


def step_work(values: int) -> float:
    """Return the operations of one step, for a frame of so many values."""
    return STEP_WORK + VALUE_WORK * values


class FieldSimulations:
    """Simulates the courses of a record, and fits coefficients to them."""

    def __init__(
        self,
        courses: list[Course],
        vocabulary: Vocabulary,
        fixed: Mapping[int, Collection[Term]],
        deviation: np.ndarray,
    ) -> None:
        """The `fixed` terms keep their coefficients. Errors count in each field's `deviation`."""
        self.courses, self.vocabulary, self.fixed = courses, vocabulary, fixed
        self.deviation = deviation[:, None]
        self.effort = Effort()
        self.values = sum(int(np.isfinite(course.values[1:]).sum()) for course in courses)
        # The noise of a start recurs in each frame, and that of an end at each position.
        recurrence = max(min(len(each.values) - 1, len(each.places)) for each in courses)
        self.rows = self.values / min(1 + recurrence, SHORT)
        """The number of independent errors that the values are worth, at most."""
        self.floor = self.values * ACCURACY**2

    def run(self, equations: list[Equation]) -> FieldFit | None:
        """Return the errors of these equations as they are, or None if they diverge."""
        paths, errors = [], []
        for course in self.courses:
            if (path := self._path(course, equations)) is None:
                return None
            frames = path.states[:: course.steps_to_frame]
            simulated = frames.reshape(len(frames), len(equations), -1)[..., course.places]
            paths.append(path)
            errors.append((course.values - simulated)[1:] / self.deviation)
        return FieldFit(equations, paths, errors)

    def _path(self, course: Course, equations: list[Equation]) -> Path | None:
        from scipy.sparse.linalg import splu

        lines = Lines(
            System(course.signature, self.vocabulary, equations), course.shape, course.drive
        )
        states, factorised = [course.start], []
        for before, after in pairwise(course.times):
            self.effort.work += step_work(len(course.start))
            y, middle, h = states[-1], (before + after) / 2, after - before
            try:
                factorised.append(splu(lines.jacobian(middle, y, scale=-h / 2, shift=1.0)))
            except RuntimeError:  # The matrix is singular.
                return None
            states.append(y + factorised[-1].solve(h * lines.rates(middle, y)))
            if not np.abs(states[-1] - course.start).max() < LOST * self.deviation.max():
                return None
        return Path(lines, np.array(states), factorised)

    def table(self, fit: FieldFit, equations: list[Equation]) -> np.ndarray:
        """Return (values, fields, 1 + terms): a fit's errors, and their slopes by these terms."""
        tables = []
        for course, path, errors in zip(self.courses, fit.paths, fit.errors, strict=True):
            slopes = (
                np.array(list(self._slopes(course, path, equations))) / self.deviation[..., None]
            )
            table = np.concatenate([errors[..., None], slopes], -1)
            table[np.isnan(errors)] = 0
            tables.append(table.swapaxes(1, 2).reshape(-1, len(equations), table.shape[-1]))
        return np.concatenate(tables)

    def _slopes(
        self, course: Course, path: Path, equations: list[Equation]
    ) -> Iterator[np.ndarray]:
        """Yield (fields, places, terms) for each frame after the first."""
        lines, columns = path.lines, columns_of(equations)
        factors = {f: self.vocabulary.factors[f] for _, term in columns for f in term}
        names = frozenset().union(*(factor.names for factor in factors.values()))
        slopes = np.zeros((len(course.start), len(columns)))
        for step, (before, after) in enumerate(pairwise(course.times)):
            self.effort.work += step_work(len(course.start)) * (1 + len(columns) / 10) / 3
            inputs = lines.inputs((before + after) / 2, path.states[step : step + 2].mean(0), names)
            values = {f: factor.evaluate(inputs, ARRAYS) for f, factor in factors.items()}
            forcing = np.zeros((len(equations), lines.size, len(columns)))
            for j, (e, term) in enumerate(columns):
                forcing[e, :, j] = prod((values[f] for f in term), start=after - before)
            forcing[:, ~lines.moving] = 0
            slopes = (
                path.factorised[step].solve(2 * slopes + forcing.reshape(slopes.shape)) - slopes
            )
            if (step + 1) % course.steps_to_frame == 0:
                yield slopes.reshape(forcing.shape)[:, course.places]

    def fitted(self, equations: list[Equation]) -> FieldFit | None:
        """Return the fit that least squares reaches from these coefficients, if any is finite."""
        fit = self.run(equations)
        columns = columns_of(equations)
        free = [j for j, (e, term) in enumerate(columns) if term not in self.fixed.get(e, ())]
        if fit is None or not free:
            return fit

        def linearise(fit: FieldFit) -> Trial[FieldFit]:
            gram = finite_gram(self.table(fit, fit.equations)[..., [0, *(1 + j for j in free)]])

            def trial(damping: float) -> FieldFit | None:
                step = inverse(gram[1:, 1:], damping) @ gram[1:, 0]
                gain = self.rows * (step @ gram[1:, 0]) / max(fit.squares, self.floor)
                if not gain > 10 * CONVERGED or self.effort.work > self.effort.limit:
                    return None
                return self.run(stepped(fit.equations, [columns[j] for j in free], step)) or fit

            return trial

        return minimise(fit, linearise, lambda each: each.squares, TRIAL_STEPS, least=1e-6)

    @cached_property
    def lawless_squares(self) -> float:
        """Return the squares that are left if the fields only echo their start, or their ends.

        Each frame is then regressed on the first, or each position on the ends.
        """
        total = 0.0
        for course in self.courses:
            values = course.values / self.deviation
            is_long = len(values) > max(len(course.places), 4 * course.edge.shape[1])
            for field in values.swapaxes(0, 1):
                is_seen = np.isfinite(field).any(1)
                field = np.where(np.isnan(field), np.nanmean(field), field)[is_seen]
                known, wanted = (course.edge[is_seen], field) if is_long else (field[:1].T, field.T)
                design = np.c_[np.ones(len(known)), known]
                total += np.square(wanted - design @ np.linalg.lstsq(design, wanted)[0]).sum()
        return float(total)


class SimulationEvidence(Linearised):
    """Linearises the errors of a simulation of fields."""

    name = "the simulation"

    def __init__(self, simulations: FieldSimulations, fit: FieldFit, rows: float) -> None:
        """The errors count as so many `rows`."""
        factors = len(simulations.vocabulary)
        super().__init__(fit.equations, simulations.values, factors, rows, simulations.floor)
        self.simulations, self.fit = simulations, fit

    def table(self, equations: list[Equation]) -> np.ndarray:
        return self.simulations.table(self.fit, equations)
