"""The search behind `train(horizon=...)`, and its report."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torchisindy.assessment.bounds import bound, doubts_of_constraints
from torchisindy.assessment.conclusion import describe, outline
from torchisindy.assessment.doubts import doubts_of_data, doubts_of_search
from torchisindy.data.rows import Rows
from torchisindy.data.tables import counted
from torchisindy.evidence.independent import Independent
from torchisindy.evidence.moments import Dictionaries, Equations, Moments
from torchisindy.evidence.newton import TRIAL_STEPS
from torchisindy.evidence.protocol import Evidence
from torchisindy.evidence.residuals import neighbours_agree
from torchisindy.evidence.trajectory.evidence import FreeRunEvidence
from torchisindy.evidence.trajectory.free_runs import Approximation
from torchisindy.evidence.trajectory.rollouts import Rollouts
from torchisindy.language.terms import CONSTANT, Term, in_order
from torchisindy.model import ISINDy
from torchisindy.problem import Problem
from torchisindy.search.candidates import Candidate
from torchisindy.search.stages import Search
from torchisindy.search.tied import selection_of
from torchisindy.search.verified import merged
from torchisindy.tensors import to_numpy
from torchisindy.training.any_loss import LossSolver
from torchisindy.training.record.rows import RowSolver, SquaresSolver
from torchisindy.training.record.shooting import Shooting
from torchisindy.training.solver import Units

# The errors count as no more than this many, so that a term must remove about 1% of them.
MOST_ROWS = 2000.0
# Rollouts that err by more than this share of a deviation have not found the law. Those that
# err by less than the second share may only have met the solver that made the record.
POOR, EXACT = 0.25, 1e-3
# Rollouts that miss by this share of a deviation try the terms up to this degree.
ASTRAY, TRIED_DEGREE = 0.05, 3
# Rollouts are about linear in a change that moves them by this share of a deviation.
LINEAR = 0.05


class RolloutSolver(SquaresSolver):
    """Adam lowers the squared error of rollouts, and Gauss-Newton polishes what it leaves."""

    children = 12
    # A gradient promises less here than on rows, where the loss is a parabola.
    demands = LossSolver.demands._replace(remedy=RowSolver.demands.remedy)

    def __init__(self, layer: ISINDy, problem: Problem, shooting: Shooting) -> None:
        search = problem.search()
        search.equations = layer.equations()
        super().__init__(layer, search)
        self.rows, self.shooting, self.steps, self.astray = problem.rows, shooting, 1, False

    @cached_property
    def runs(self) -> Rollouts:
        """Those of the stage in progress, which a resumed run has to make again."""
        return self.shooting.rollouts(self.steps).settled(self.search.equations)

    def evidence(self, search: Search) -> FreeRunEvidence:
        vars(self).pop("runs", None)
        fit = self.runs.run(search.equations)
        self.astray = fit.mean_square > ASTRAY**2
        return self._linearised(self.runs, fit)

    def _linearised(self, runs: Rollouts, fit: Approximation) -> FreeRunEvidence:
        return FreeRunEvidence(runs, fit, min(float(runs.data.spare.sum()), MOST_ROWS))

    def quadratic(self, evidence: FreeRunEvidence, dictionaries: Dictionaries) -> Moments:
        return evidence.moments(dictionaries)

    def choose_units(self, moments: Moments) -> dict[int, Units]:
        """A weight of 1 moves the rollouts no further than they stay linear in it."""
        most = self.runs.data.seen.sum() * LINEAR**2
        return {
            e: Units(min(size, most), divisor * min(most / size, 1) ** 0.5)
            for e, (size, divisor) in super().choose_units(moments).items()
        }

    def reach(self, e: int, candidates: dict[Term, Candidate]) -> int:
        """While rollouts miss widely, gradients say little of which degree is needed."""
        return TRIED_DEGREE if self.astray else super().reach(e, candidates)

    def losses(self, rank: int, processes: int) -> tuple[Tensor, Tensor]:
        """One process's part of the training loss, and its mean squared error in deviations."""
        head, terms = self.layer.head, self.layer.library.terms
        coefficients, held = head.coefficients(), to_numpy(head.occupied) > 0
        values, slots = to_numpy(coefficients), to_numpy(head.slots).astype(int)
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

    def polish(self, trained: Equations) -> tuple[Equations, Evidence]:
        held, (runs, fit) = self.layer.dictionaries(), self._refitted(self.runs, trained)
        while True:
            # The terms at zero are there to be named as rivals, and cannot be chosen.
            terms = {e: in_order([*held[e], *trained[e]]) or [CONSTANT] for e in trained}
            evidence = self._linearised(runs, fit)
            survivors = {e: fit.equations[e] for e in trained}
            selection = selection_of(evidence.moments(terms), self.search.rules, survivors)
            kept = selection.mask(survivors)
            for fewer in selection.reductions(kept):
                lighter = self._refitted(runs, selection.refit(fewer))
                if selection.prefers(fewer, lighter[1].mean_square / fit.mean_square, kept):
                    runs, fit = lighter
                    break
            else:
                self.search.settle(selection, kept)
                return survivors, evidence

    def _refitted(self, runs: Rollouts, changed: Equations) -> tuple[Rollouts, Approximation]:
        equations = runs.minimise(
            runs.run(merged(self.search.equations, changed)), TRIAL_STEPS
        ).equations
        runs = self.shooting.rollouts(self.steps).settled(equations)
        return runs, runs.minimise(runs.run(equations), TRIAL_STEPS)

    def reconsider(self) -> None:
        """Single steps come first, since they have fewer local minima."""
        if not self.search.open and self.steps < self.shooting.horizon:
            self.steps = self.shooting.horizon
            self.search.reopen()

    def close(self) -> None:
        search, rows, horizon = self.search, self.rows, self.shooting.horizon
        names, spell = rows.signature.equations, rows.vocabulary.spell
        # Plain rows, since the weak form would mistake so coarse a signal for noise.
        plain = Rows(rows.record, rows.survey, rows.vocabulary, plain=True).thinned()
        region = bound(search, rows.record, Independent(plain, search.equations, self.searched))
        self.layer.rebuild(search.equations)
        self.layer.report = report = outline(search, names)
        report.trapping_region = region
        report.summary = describe(rows, f"by rollouts of {counted(horizon, 'step')}")
        report.left_out = rows.survey.left_out

        found = {e: in_order([CONSTANT, *search.equations[e]]) for e in self.searched}
        evidence = self.evidence(search)
        evidence.rows = float(self.runs.data.spare.sum())
        selection = selection_of(evidence.moments(found), search.rules, search.current)
        errors = selection.standard_errors(selection.mask(search.current))
        report.standard_errors = {
            names[e]: {spell(term): error for term, error in row.items()}
            for e, row in errors.items()
        }
        first, last = self.shooting.held_out_errors(search.equations)
        searched = [names[e] for e in self.searched]
        report.one_step_error = dict(zip(searched, first.tolist(), strict=False))
        report.rollout_error = dict(zip(searched, last.tolist(), strict=False))
        report.rollout_steps = horizon

        report.warnings = [
            *self.doubts(),
            *doubts_of_search(search, names),
            *doubts_of_constraints(search, report, names),
            *self._misfit(evidence.fit, searched),
            *doubts_of_data(Independent(plain, search.equations, self.searched), search.rules),
        ]
        self.state, self.units = "done", {}

    def _misfit(self, fit: Approximation, names: list[str]) -> Iterator[str]:
        data, errors = fit.data, fit.errors[fit.data.edges[1:] - 1]
        near = data.starts.shape[1] <= 6
        poor = [
            name
            for name, error, size in zip(names, errors.T, fit.error, strict=False)
            if size > POOR or (size > EXACT and near and neighbours_agree(data.starts.T, error))
        ]
        if poor:
            yield (
                f"The rollouts of {', '.join(poor[:5])} miss by more than noise: the dictionary "
                "lacks something, or training found a local minimum. Try a shorter `horizon`, "
                "`functions`, a higher `max_degree`, or faster sampling."
            )

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"steps": self.steps}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.steps = state["steps"]
