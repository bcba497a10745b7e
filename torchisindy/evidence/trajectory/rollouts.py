"""Multiple shooting: short runs whose starts are fitted too, since first samples are noisy.

The starts are eliminated by variable projection (Golub and Pereyra, 1973). With A the derivative
of a run's path by its start, the errors and their derivatives are multiplied by

    I - A (A^T A)^-1 A^T

which leaves what no change of the start could explain. Each square e^2 then counts as
`T log(1 + e^2 / T)`, so that a few runs which go astray do not rule the sum.
"""

from dataclasses import replace

import numpy as np

from torchisindy.evidence.newton import ROUGH_STEPS
from torchisindy.evidence.trajectory.free_runs import Approximation, FreeRuns
from torchisindy.language.terms import Equation

# A Gauss-Newton step on the starts moves a state by this share of its size at most.
FURTHEST = 0.5
# The T above, in variances.
TEMPER = 0.1


class Rollouts(FreeRuns):
    """Simulates windows whose starts are fitted too."""

    by_starts = True

    def approximation(
        self, equations: list[Equation], paths: np.ndarray, ends: np.ndarray
    ) -> Approximation:
        fit = super().approximation(equations, paths, ends)
        errors = fit.errors[..., None]
        errors = (errors - self._explained(fit, paths, errors)[0])[..., 0]
        return replace(fit, errors=np.sign(errors) * np.sqrt(TEMPER * np.log1p(errors**2 / TEMPER)))

    def table(self, fit: Approximation, paths: np.ndarray) -> np.ndarray:
        table = super().table(fit, paths)
        table -= self._explained(fit, paths, table)[0]
        squares = fit.errors**2 / TEMPER + 1e-300
        table *= (np.sqrt(np.expm1(squares) / squares) * np.exp(-squares))[..., None]
        table[..., 0] = fit.errors
        return table

    def settled(self, equations: list[Equation]) -> "Rollouts":
        """Return the runs from their best starts for `equations`, where the projection is exact."""
        runs = self
        for _ in range(ROUGH_STEPS):
            paths, ends = runs.paths(equations, by_terms=False)
            fit = FreeRuns.approximation(runs, equations, paths, ends)
            moves = runs._explained(fit, paths, fit.errors[..., None])[1][..., 0]
            moves[ends < self.data.edges[1:]] = 0
            starts = runs.data.starts + moves.clip(-FURTHEST, FURTHEST) * self.data.scale
            runs = runs.starting_at(starts)
        return runs

    def _explained(
        self, fit: Approximation, paths: np.ndarray, table: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Regress `table` on A in each run, and return its fitted values and the starts' moves."""
        data = self.data
        n = len(self.data.scale)
        by_start = np.where(fit.lost[:, None, None], 0, paths[..., 1 : 1 + n]) * data.scale
        by_start *= (data.seen / data.deviation)[..., None]
        places = data.edges[:-1, None] + np.arange(np.diff(data.edges).max())
        real = places < data.edges[1:, None]  # Runs are padded to one length.
        places = places * real
        a = (by_start[places] * real[..., None, None]).reshape(len(places), -1, n)
        own = a.mT @ a
        cross = a.mT @ table[places].reshape(*a.shape[:2], -1)
        # The lags in a map's start were measured too, which holds them near where they are.
        measured = np.zeros(n)
        count = len(data.deviation) * data.signature.lags
        sizes = data.scale[:count].reshape(-1, len(data.deviation)) / data.deviation
        measured[len(data.deviation) : count] = sizes[1:].ravel() ** 2
        own += (measured + 1e-12 * np.einsum("rii->ri", own) + 1e-9)[..., None] * np.eye(n)
        moves = np.linalg.solve(own, cross)
        return (a @ moves).reshape(*places.shape, *table.shape[1:])[real], moves
