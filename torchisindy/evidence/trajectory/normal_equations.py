"""The prediction errors as a linear function of all that is fitted, and the step to their least.

A run's start meets only that run's errors, and a subject's own coefficients only that subject's.
Both are eliminated block by block, so the work grows linearly with the runs.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from torchisindy.evidence.feasible import nearest, newton_step
from torchisindy.evidence.moments import RIDGE
from torchisindy.evidence.trajectory.fit import Estimate, Fit
from torchisindy.evidence.trajectory.mixed_model import MixedModel
from torchisindy.language.constraints import Constraints
from torchisindy.language.terms import Term, columns_of, stepped


class NormalEquations:
    """Of the errors of one fit, in which the `fixed` terms keep their coefficients."""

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
        if data.at_rest.any():
            by_start *= ~data.at_rest.repeat(np.diff(data.edges), axis=0)[:, None]
        table = filtered.rows[..., n - 1 :] * weights[..., None]
        table[..., 0] = filtered.errors * weights
        self.table, self.by_start = table, by_start
        flat = table.reshape(-1, table.shape[2])
        self.gram = flat.T @ flat
        """Of the errors, and then of their derivatives by each coefficient and each number."""
        self.own = np.add.reduceat(by_start.mT @ by_start, data.edges[:-1])
        self.cross = np.add.reduceat(by_start.mT @ table, data.edges[:-1])

    def regression(self, damping: float = 0.0) -> np.ndarray:
        """Return each run's start (runs, states, columns), regressed on the table's columns."""
        sizes = np.einsum("rii->ri", self.own)
        ridge = (damping + RIDGE) * sizes + 1e-2  # An unobserved state stays near its guess.
        return np.linalg.solve(self.own + ridge[..., None] * np.eye(sizes.shape[1]), self.cross)

    def profiled(self) -> np.ndarray:
        """Return `gram` with the starts and the subjects' own coefficients at their best."""
        if self.fit.effects:
            return self.mixed_model(self.regression()).marginal().grams.sum(0)
        return self._without_starts(self.regression())

    def _without_starts(self, regression: np.ndarray) -> np.ndarray:
        return self.gram - np.tensordot(self.cross, regression, ((0, 1), (0, 1)))

    @cached_property
    def _by_run(self) -> np.ndarray:
        runs = np.split(self.table, self.fit.data.edges[1:-1])
        flat = (run.reshape(-1, len(self.gram)) for run in runs)
        return np.stack([each.T @ each for each in flat])

    def mixed_model(self, regression: np.ndarray) -> MixedModel:
        """Return the errors by subject, with the starts at this `regression`."""
        by_run = self._by_run - self.cross.mT @ regression
        grams = np.add.reduceat(by_run, self.fit.data.first_of_subjects)
        typical = {(e, term): self.fit.equations[e][term] for e, term in self.columns}
        return MixedModel(grams, typical, self.fit.effects.each)

    def step(self, damping: float, constraints: Constraints | None) -> tuple[Estimate, float]:
        """Return the estimate after a damped step, and the fall in the squares that it promises."""
        fit = self.fit
        free = 1 + self.free
        regression = self.regression(damping)
        sizes = self.gram.diagonal().copy()
        mixed = self.mixed_model(regression) if fit.effects else None
        marginal = mixed.marginal(damping) if mixed else None
        gram = marginal.grams.sum(0) if marginal else self._without_starts(regression)
        if marginal:
            sizes[marginal.places] = gram.diagonal()[marginal.places]
        hessian = gram[np.ix_(free, free)] + np.diag((damping + RIDGE) * sizes[free])
        # The errors after the step are the table's columns with these weights.
        weights = np.zeros(len(gram))
        weights[0] = 1
        weights[free] = -newton_step(constraints, fit.equations, hessian, gram[free, 0])
        fall = self.gram[0, 0] + fit.effects.squares - weights @ gram @ weights

        equations = stepped(fit.equations, self.columns, -weights[1:])
        equations = nearest(constraints, equations) or equations  # Sums are rounded.
        numbers = tuple((fit.numbers - weights[1 + len(self.columns) :]).tolist())
        effects = fit.effects
        moves = regression @ weights
        if mixed and marginal:
            each, by_subject = mixed.after(marginal, weights)
            effects = replace(effects, each=each)
            moves = np.einsum("rsc,rc->rs", regression, by_subject[fit.data.subject_of_runs])
        starts = fit.starts + moves * fit.data.scale
        return fit.changed(
            equations=equations, starts=starts, numbers=numbers, effects=effects
        ), fall
