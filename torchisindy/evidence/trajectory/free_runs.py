"""The error of simulations that start from states along a record, and its minimum.

This is the output-error method (Ljung, System Identification, 1999), on windows. It judges a model
that can only approximate its record, as a user will: by starting it somewhere, and letting it run.
A start is never fitted, since an unstable model would then be credited for one lucky path.
"""

from collections.abc import Collection, Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from torchisindy.data.observations import Observations
from torchisindy.dynamics.program import compiled
from torchisindy.evidence.feasible import nearest, newton_step
from torchisindy.evidence.newton import ROUGH_STEPS, Trial, minimise
from torchisindy.evidence.residuals import independent_share
from torchisindy.evidence.trajectory.effort import Effort
from torchisindy.language.constraints import Constraints
from torchisindy.language.terms import Equation, Term, columns_of, stepped
from torchisindy.language.vocabulary import Vocabulary

# A run diverges if it gets this many of a variable's ranges outside them. From where it first errs
# by a deviation, its values count as wrong by this many.
FENCE, LOST = 2.0, 3.0
# Of the integrator. It is far below the error of any approximation.
TOLERANCE = 1e-6
# Levenberg-Marquardt stops when a step would remove less than this share of the squared error.
LEAST_FALL = 3e-3


@dataclass(frozen=True)
class Approximation:
    """Holds some equations, with the errors of their free runs."""

    equations: list[Equation]
    data: Observations
    errors: np.ndarray
    """(samples, variables), in deviations. They are zero where a value is missing."""
    lost: np.ndarray
    """(samples,): whether its run has strayed, on its way to diverging."""

    @cached_property
    def error(self) -> np.ndarray:
        """Return each variable's root mean square error."""
        return np.sqrt(np.square(self.errors).sum(0) / self.data.seen.sum(0).clip(1))

    @cached_property
    def mean_square(self) -> float:
        return float(np.square(self.errors).sum() / self.data.seen.sum())

    @cached_property
    def independence(self) -> np.ndarray:
        """Return the share of each variable's errors that is independent: 1 for white noise."""
        # Runs may overlap. A sample counts in the last one that predicts it.
        predicted = np.setdiff1d(np.arange(len(self.errors)), self.data.edges[:-1])[::-1]
        once = predicted[np.unique(self.data.origin[predicted], return_index=True)[1]]
        return independent_share(self.errors[once], self.data.seen[once])


def finite_gram(table: np.ndarray) -> np.ndarray:
    """Return the Gram matrix of the last axis of `table`, with zeros where a column overflows."""
    flat = table.reshape(-1, table.shape[-1])
    gram = flat.T @ flat
    finite = gram.diagonal() < 1e280
    return np.where(np.outer(finite, finite), gram, 0)


class FreeRuns:
    """Simulates the windows of a record, and fits coefficients to them."""

    by_starts = False
    """Whether even a plain run needs its derivatives by the start."""

    def __init__(
        self,
        data: Observations,
        vocabulary: Vocabulary,
        fixed: Mapping[int, Collection[Term]],
        effort: Effort,
        constraints: Constraints | None = None,
    ) -> None:
        """Each run of `data` begins at its `starts`. The `fixed` terms keep their coefficients."""
        self.data, self.vocabulary, self.fixed, self.effort = data, vocabulary, fixed, effort
        self.constraints = constraints
        known = np.vstack([data.y, data.starts[:, : data.y.shape[1]]])
        low, high = np.nanmin(known, 0), np.nanmax(known, 0)
        margin = FENCE * np.maximum(high - low, data.deviation)
        self.fence = np.array([low - margin, high + margin])
        inputs = np.hstack([data.starts, data.controls[data.edges[:-1], :, 0]])
        self.typical = inputs.T if data.signature.kind == "flow" else None

    def starting_at(self, starts: np.ndarray) -> Self:
        runs = copy(self)
        runs.data = copy(self.data)
        runs.data.starts = starts
        return runs

    def share(self, rank: int, processes: int) -> Self:
        """Return one process's part of the runs."""
        return self._only(np.arange(rank, len(self.data.starts), processes))

    def _only(self, which: np.ndarray) -> Self:
        runs = copy(self)
        runs.data = self.data.runs(which)
        return runs

    def cross_validated(self, equations: list[Equation], folds: int) -> np.ndarray:
        """Return each variable's error on folds of the runs, by coefficients from the others."""
        count = len(self.data.starts)
        squares = np.zeros(len(self.data.deviation))
        if (folds := min(folds, count)) < 2:
            return self.run(equations).error
        for held in np.arange(count) * folds // count == np.arange(folds)[:, None]:
            rest = self._only(np.flatnonzero(~held))
            blind = rest.minimise(rest.run(equations), ROUGH_STEPS).equations
            squares += np.square(self._only(np.flatnonzero(held)).run(blind).errors).sum(0)
        return np.sqrt(squares / self.data.seen.sum(0).clip(1))

    def paths(self, equations: list[Equation], by_terms: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the paths as `shoot` fills them in, and the sample at which each run ended."""
        from torchisindy.dynamics.integrator import Workspace
        from torchisindy.dynamics.shooting import shoot

        data = self.data
        program, coefficients = compiled(data.signature, self.vocabulary, equations, self.typical)
        n = len(data.scale)
        width = 1 + n * (by_terms or self.by_starts) + len(coefficients) * by_terms
        paths = np.zeros((*data.y.shape, width))
        allowed = self.effort.evaluations(data)
        workspace = Workspace.of(n, width, len(program.registers), allowed)
        ends = shoot(
            program,
            coefficients,
            np.ascontiguousarray(data.starts),
            (data.edges, data.durations, data.controls, data.scale),
            data.signature.kind == "flow",
            self.fence,
            TOLERANCE,
            workspace,
            paths,
        )
        self.effort.spend(data, program, width, allowed - workspace.memory[-1])
        return paths, ends

    def run(self, equations: list[Equation]) -> Approximation:
        return self.approximation(equations, *self.paths(equations, by_terms=False))

    def approximation(
        self, equations: list[Equation], paths: np.ndarray, ends: np.ndarray
    ) -> Approximation:
        data = self.data
        errors = (data.y - paths[..., 0]) / data.deviation
        lost = np.zeros(len(paths), bool)
        for run in np.flatnonzero(ends < data.edges[1:]):
            astray = (np.abs(errors[data.edges[run] : ends[run]]) > 1).any(1)
            lost[data.edges[run] + np.append(astray, True).argmax() : data.edges[run + 1]] = True
        errors[lost] = LOST
        return Approximation(equations, data, np.where(data.seen, errors, 0), lost)

    def amplification(self, equations: list[Equation]) -> float:
        """Return the factor by which a typical run magnifies a small change in its start."""
        data = self.data
        # The change is uneven among the variables, and the same in all lags of each.
        change = np.tile(data.deviation * np.cos(range(len(data.deviation))), data.signature.lags)
        by_start = self.paths(equations, by_terms=True)[0][..., 1 : 1 + len(change)]
        growth = np.abs(by_start @ change / data.deviation).max(1)
        return float(np.median(np.maximum.reduceat(growth, data.edges[:-1])))

    def table(self, fit: Approximation, paths: np.ndarray) -> np.ndarray:
        """Return the errors and the paths' slopes, as (samples, variables, 1 + terms)."""
        data = self.data
        table = paths[..., len(data.scale) :] * (data.seen / data.deviation)[..., None]
        table[fit.lost] = 0
        table[..., 0] = fit.errors
        return table

    def slopes(self, equations: list[Equation]) -> tuple[Approximation, np.ndarray]:
        """Return the runs, with the gradient of half the sum of their squared errors."""
        paths, ends = self.paths(equations, by_terms=True)
        fit = self.approximation(equations, paths, ends)
        return fit, -np.einsum("sv,svc->c", fit.errors, self.table(fit, paths)[..., 1:])

    def linearised(self, fit: Approximation, equations: list[Equation]) -> np.ndarray:
        """Return the `table` of `fit`, for its own terms and any more at zero."""
        table = self.table(fit, self.paths(equations, by_terms=True)[0])
        self.effort.spend_on_gram(table)
        return table

    def minimise(self, fit: Approximation, steps: int) -> Approximation:
        """Return the fit of the same terms with the least squared error."""
        if self.constraints:
            fit = self.run(nearest(self.constraints, fit.equations) or fit.equations)
        return minimise(fit, self._linearise, lambda fit: fit.mean_square, steps)

    def _linearise(self, fit: Approximation) -> Trial[Approximation]:
        columns = columns_of(fit.equations)
        free = np.flatnonzero([term not in self.fixed.get(e, ()) for e, term in columns])
        if not len(free) or self.effort.work > self.effort.limit:
            return lambda damping: None
        gram = finite_gram(self.linearised(fit, fit.equations))
        slope = gram[0, 1 + free]
        hessian = gram[np.ix_(1 + free, 1 + free)]

        def trial(damping: float) -> Approximation | None:
            damped = hessian + damping * np.diag(hessian.diagonal())
            step = newton_step(self.constraints, fit.equations, damped, slope)
            if not step @ slope > LEAST_FALL * gram[0, 0]:
                return None
            equations = stepped(fit.equations, (columns[j] for j in free), step)
            return self.run(nearest(self.constraints, equations) or equations)

        return trial
