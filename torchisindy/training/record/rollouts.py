"""The search behind `train(horizon=...)`.

About 1,000 windows at most each run ahead from a start that is fitted too. The search begins with
the best direct fit of degree 1, 2 or 3, and settles on single steps before it rolls out further.
Adam takes 25 steps a stage on the rollouts' error, and Gauss-Newton polishes and drops terms.
"""

from functools import cached_property

import numpy as np
from torch import Tensor

from torchisindy.evidence.misfit import MOST_FACTORS
from torchisindy.evidence.moments import Dictionaries, Equations, Moments
from torchisindy.evidence.newton import TRIAL_STEPS
from torchisindy.evidence.protocol import Evidence
from torchisindy.evidence.residuals import deviance, neighbours_agree
from torchisindy.evidence.trajectory.continuation import CLOSELY, FOLLOWS
from torchisindy.evidence.trajectory.evidence import FreeRunEvidence
from torchisindy.evidence.trajectory.free_runs import TOLERANCE, Approximation
from torchisindy.evidence.trajectory.rollouts import Rollouts
from torchisindy.language.terms import CONSTANT, Equation, Term, in_order
from torchisindy.model import ISINDy
from torchisindy.objectives.objective import Candidate, Tracks
from torchisindy.objectives.simulations import FreeRunObjective
from torchisindy.problem import Problem
from torchisindy.search.approximation import EXACT
from torchisindy.search.candidates import Child
from torchisindy.search.criterion import LOW_DEGREE, MOST_ROWS
from torchisindy.search.selection import Choice
from torchisindy.search.stages import Search, merged
from torchisindy.search.verified import Score, Verified
from torchisindy.tensors import to_numpy
from torchisindy.training.any_loss import LossSolver
from torchisindy.training.record.rows import RowSolver, SquaresSolver
from torchisindy.training.record.shooting import Shooting
from torchisindy.training.snapshot import StoredSolver
from torchisindy.training.solver import Units


class RolloutObjective(FreeRunObjective):
    """The squared error of short runs whose starts are fitted."""

    misfit_kind = "rollouts miss"

    @cached_property
    def misfit(self) -> list[int]:  # type: ignore[override]
        """Return the equations whose last errors are large, or agree between neighbours.

        Windows are too short to show a correlation in time.
        """
        data, searched = self.fit.data, self.search.rules.searched
        last = self.fit.errors[data.edges[1:] - 1]
        near = data.starts.shape[1] <= MOST_FACTORS
        return [
            e
            for e, errors, size in zip(searched, last.T, self.fit.error, strict=False)
            if size > FOLLOWS or (size > EXACT and near and neighbours_agree(data.starts.T, errors))
        ]


class RolloutElimination(Verified[Approximation]):
    """Drops the terms that do not pay in rollouts of so many `steps`."""

    grows, hopeless = False, 0.0

    def __init__(self, shooting: Shooting, steps: int) -> None:
        self.runs = shooting.rollouts(steps)
        self.rows = min(float(self.runs.data.spare.sum()), MOST_ROWS)
        super().__init__(shooting.rules, self.runs.effort, np.inf)

    def score(self, fit: Approximation) -> Score:
        fitness = deviance(self.rows, fit.mean_square, (10 * TOLERANCE) ** 2)
        return False, 0, fitness + self.price(fit.equations, self.rows)

    def linearised(self, fit: Approximation) -> FreeRunEvidence:
        return FreeRunEvidence(self.runs.starting_at(fit.data.starts), fit, self.rows)

    def refitted(self, near: Approximation, equations: list[Equation]) -> Approximation:
        """Fit the coefficients, then the starts, and then the coefficients again."""
        runs = self.runs.starting_at(near.data.starts)
        equations = runs.minimise(runs.run(equations), TRIAL_STEPS).equations
        runs = self.runs.settled(equations)
        return runs.minimise(runs.run(equations), TRIAL_STEPS)


class RolloutSolver(SquaresSolver):
    """Adam lowers the squared error of rollouts, and Gauss-Newton polishes what it leaves."""

    children = 12
    # A gradient promises less here than on rows, where the loss is a parabola.
    demands = LossSolver.demands._replace(remedy=RowSolver.demands.remedy)

    def __init__(self, layer: ISINDy, problem: Problem, shooting: Shooting) -> None:
        super().__init__(layer, problem.search().at(layer.equations()))
        self.problem, self.shooting = problem, shooting
        self.steps, self.astray = 1, False

    @cached_property
    def runs(self) -> Rollouts:
        """Return the runs of the stage in progress, which a resumed run has to make again."""
        return self.shooting.rollouts(self.steps).settled(self.search.equations)

    def evidence(self, search: Search) -> FreeRunEvidence:
        self.runs = self.shooting.rollouts(self.steps).settled(search.equations)
        fit = self.runs.run(search.equations)
        self.astray = fit.mean_square > CLOSELY**2
        return RolloutElimination(self.shooting, self.steps).linearised(fit)

    def quadratic(self, evidence: FreeRunEvidence, dictionaries: Dictionaries) -> Moments:
        return evidence.moments(dictionaries)

    def choose_units(self, moments: Moments) -> dict[int, Units]:
        """A weight of 1 moves the rollouts no further than they stay linear in it."""
        most = self.runs.data.seen.sum() * CLOSELY**2
        return {
            e: Units(min(size, most), divisor * min(most / size, 1) ** 0.5)
            for e, (size, divisor) in super().choose_units(moments).items()
        }

    def reach(self, e: int, candidates: dict[Term, Child]) -> int:
        """While rollouts miss widely, gradients say little of which degree is needed."""
        return LOW_DEGREE if self.astray else super().reach(e, candidates)

    def losses(self, rank: int, processes: int) -> tuple[Tensor, Tensor]:
        """Return one process's part of the loss, and its mean squared error in deviations."""
        head, terms = self.layer.head, self.layer.library.terms
        coefficients = head.coefficients()
        held = to_numpy(head.occupied) > 0
        values = to_numpy(coefficients)
        slots = to_numpy(head.slots).astype(int)
        equations = [
            {terms[slot]: value for slot, value in zip(row[mine], found[mine], strict=True)}
            for row, found, mine in zip(slots, values, held, strict=True)
        ]
        with np.errstate(all="ignore"):
            fit, slopes = self.runs.share(rank, processes).slopes(equations)
        weight = processes / next(iter(self.units.values())).divisor
        gradient = np.zeros(held.shape)
        gradient[held] = weight * slopes
        # It has the value of the loss, and its gradient.
        change = (coefficients - coefficients.detach()) * coefficients.new_tensor(gradient)
        loss = change.sum() + weight * np.square(fit.errors).sum() / 2
        return loss, loss.new_tensor(fit.mean_square)

    def fall(self, before: Equations, after: Equations) -> float:
        first, last = (
            np.square(self.runs.run(merged(self.search.equations, each)).errors).sum()
            for each in (before, after)
        )
        return float(first - last) / next(iter(self.units.values())).divisor / 2

    def polish(self, trained: Equations) -> tuple[Choice, Evidence]:
        # The terms at zero are there to be named as rivals, and cannot be chosen.
        held = self.layer.dictionaries()
        terms = {e: in_order([*held[e], *trained[e]]) or [CONSTANT] for e in trained}
        solver = RolloutElimination(self.shooting, self.steps)
        before = self.runs.run(self.search.equations)
        solver.keep(solver.refitted(before, merged(before.equations, trained)))
        solver.finish(self.search)
        fit = solver.best
        selection = solver.selection(fit, terms)
        survivors = {e: fit.equations[e] for e in trained}
        choice = selection.choice(selection.mask(survivors))
        return choice._replace(survivors=survivors), solver.linearised(fit)

    def reconsider(self, search: Search) -> Search:
        """Go on to the whole horizon. Single steps came first, having fewer local minima."""
        if search.open or self.steps == self.shooting.horizon:
            return search
        self.steps = self.shooting.horizon
        return search.reopened()

    def close(self) -> None:
        count = self.evidence(self.search).rows
        along = Tracks(self.shooting.data, self.shooting.states)
        objective = RolloutObjective(self.search, self.runs, along, count)
        objective.rollout_steps = self.steps
        self.conclude(Candidate(objective))

    def state_dict(self) -> StoredSolver:
        return {**super().state_dict(), "steps": self.steps}

    def load_state_dict(self, state: StoredSolver) -> None:
        super().load_state_dict(state)
        self.steps = state["steps"]
