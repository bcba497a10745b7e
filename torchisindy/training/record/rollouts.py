"""The search behind `train(horizon=...)`, and its report."""

from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np

from torchisindy.assessment.conclusion import describe
from torchisindy.assessment.doubts import doubts_of_data
from torchisindy.data.rows import Rows
from torchisindy.data.tables import counted
from torchisindy.evidence.independent import Independent
from torchisindy.evidence.loss.evidence import LossEvidence
from torchisindy.evidence.misfit import neighbours_agree
from torchisindy.evidence.moments import with_constant
from torchisindy.language.terms import Term
from torchisindy.model import ISINDy
from torchisindy.problem import Problem
from torchisindy.search.candidates import Candidate
from torchisindy.search.selection import Selection
from torchisindy.search.stages import Search
from torchisindy.tensors import to_numpy
from torchisindy.training.any_loss import LossSolver
from torchisindy.training.record.rows import RowSolver
from torchisindy.training.record.shooting import Shooting

# Substeps multiply until a step errs by less than this share of a deviation.
INTEGRATION_ERROR, MOST_SUBSTEPS = 3e-4, 32
# A held-out step that errs by more than this share of a deviation has not found the law.
POOR = 0.25
# Rollouts that miss by this share of a deviation try the terms up to this degree.
ASTRAY, TRIED_DEGREE = 0.05, 3


class RolloutSolver(LossSolver):
    demands = LossSolver.demands._replace(remedy=RowSolver.demands.remedy)
    only_residual = True

    def __init__(self, layer: ISINDy, problem: Problem, shooting: Shooting) -> None:
        super().__init__(layer, problem.rules)
        self.shooting, self.astray = shooting, False

    def evidence(self, search: Search) -> LossEvidence:
        """The integrator is first made fine enough for the survivors."""
        layer, shooting, processes = self.layer, self.shooting, self.training.processes
        weight, substeps = layer.head.weight, 1
        survivors = ISINDy.assemble(layer.signature, layer.vocabulary, search.equations)
        survivors.to(weight.device, weight.dtype)
        while shooting.rows.signature.kind == "flow" and substeps < MOST_SUBSTEPS:
            error = processes.reduce(shooting.integration_error(survivors, substeps))
            if error < processes.size * INTEGRATION_ERROR**2:
                break
            substeps += (substeps + 1) // 2
        shooting.substeps = substeps
        evidence = super().evidence(search)
        self.astray = evidence.loss > ASTRAY**2
        return evidence

    def reach(self, e: int, candidates: dict[Term, Candidate]) -> int:
        """While rollouts miss widely, gradients say little of which degree is needed."""
        return TRIED_DEGREE if self.astray else super().reach(e, candidates)

    def reconsider(self) -> None:
        """Single steps come first, since they are cheaper and have fewer local minima."""
        if not self.search.open and self.shooting.steps < self.shooting.horizon:
            self.shooting.steps = self.shooting.horizon
            self.search.reopen()

    def close(self) -> None:
        super().close()
        if self.state == "done":
            self._complete_report()

    def _complete_report(self) -> None:
        layer, shooting, report = self.layer, self.shooting, self.layer.report
        report.standard_errors = self._standard_errors()
        layer.rebuild(self.search.equations)
        report.summary = describe(
            shooting.rows, f"by rollouts of {counted(shooting.horizon, 'step')}"
        )
        report.left_out = shooting.rows.survey.left_out

        everything = copy(shooting)
        everything.load(layer.head.weight.detach(), slice(None))
        errors = to_numpy(everything.errors(layer, shooting.horizon, shooting.substeps))
        held = np.sqrt((errors[:, shooting.trained :] ** 2).mean(1))
        names = layer.signature.equations
        report.one_step_error, report.rollout_error = (
            dict(zip(names, held[k].tolist(), strict=True)) for k in (0, -1)
        )
        report.rollout_steps = shooting.horizon
        starts = to_numpy(everything.x[layer.signature.lags - 1]).T
        report.warnings += self._misfit(starts, errors[0].T, held[0])
        # Plain rows, since the weak form would mistake so coarse a signal for noise.
        rows = Rows(shooting.rows.record, shooting.rows.survey, layer.vocabulary, plain=True)
        evidence = Independent(rows.thinned(), self.search.equations, self.searched)
        report.warnings += doubts_of_data(evidence, self.search.rules)

    def _standard_errors(self) -> dict[str, dict[str, float]]:
        found = {e: self.search.equations[e] for e in self.searched}
        moments = self.evidence(self.search).moments(with_constant(found))
        selection = Selection(moments, self.search.rules)
        names, spell = self.layer.signature.equations, self.layer.vocabulary.spell
        errors = selection.standard_errors(selection.mask(found))
        return {
            names[e]: {spell(term): error for term, error in row.items()}
            for e, row in errors.items()
        }

    def _misfit(self, starts: np.ndarray, errors: np.ndarray, held: np.ndarray) -> Iterator[str]:
        names = self.layer.signature.equations
        poor = [
            name
            for name, error, size in zip(names, errors, held, strict=True)
            if size > POOR
            or (
                size > 3 * INTEGRATION_ERROR and len(names) <= 6 and neighbours_agree(starts, error)
            )
        ]
        if poor:
            yield (
                f"The rollouts of {', '.join(poor[:5])} miss by more than noise: the dictionary "
                "lacks something, or training found a local minimum. Try a shorter `horizon`, "
                "`functions`, a higher `max_degree`, or faster sampling."
            )

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "steps": self.shooting.steps,
            "substeps": self.shooting.substeps,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.shooting.steps, self.shooting.substeps = state["steps"], state["substeps"]
