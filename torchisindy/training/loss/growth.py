"""A layer's search under any loss."""

from collections.abc import Iterator

import numpy as np

from torchisindy.evidence.misfit import strict
from torchisindy.evidence.moments import Equations, with_constant
from torchisindy.evidence.protocol import Evidence
from torchisindy.language.terms import Equation
from torchisindy.model import ISINDy
from torchisindy.search.rules import Rules
from torchisindy.search.selection import Selection
from torchisindy.search.stages import Search
from torchisindy.training.growth import Growth, Objective
from torchisindy.training.loss.evidence import LossEvidence
from torchisindy.training.loss.probe import Probe
from torchisindy.training.processes import ProcessGroup

# Shares of a Newton step to try, until one lowers the loss.
STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05)
# Newton's method stops once its prediction is off by less than this share of the error left.
NEWTON_STEPS, SURPRISE = 6, 0.003
# Warn if terms that were left out could bring the error below this share of what it is.
FORGONE = 0.5


class LossGrowth(Growth):
    """Starts from whatever terms the layer holds, so a fitted model is a warm start."""

    def __init__(self, layer: ISINDy, rules: Rules | None = None) -> None:
        signature, equations = layer.signature, layer.equations()
        if rules is None:
            given = range(len(signature.variables) * (signature.order - 1))
            fixed = {e: equations[e] for e in given}
            rules = Rules(
                layer.vocabulary,
                len(equations),
                layer.max_degree,
                fixed=fixed,
                settled=frozenset(given),
            )
        search = Search.start(rules)
        search.equations = [
            found | known for found, known in zip(equations, search.equations, strict=True)
        ]
        super().__init__(layer, search)

    def evidence(self, search: Search) -> LossEvidence:
        return LossEvidence(self.layer, self.objective, search.equations)

    def tidy(self, trained: Equations, objective: Objective) -> tuple[Equations, Evidence]:
        # The loss is only roughly quadratic, so judge the terms from near its minimum.
        equations = self._refit(trained, objective)
        current = {e: equations[e] for e in trained}
        evidence = LossEvidence(self.layer, objective, equations)
        moments = evidence.moments(with_constant(current))
        survivors = current
        for _ in range(3):  # The price of misfit depends on the residual, and so on the terms.
            selection = Selection(
                strict(moments, survivors, evidence.misfits), self.search.rules, current
            )
            survivors = objective.processes.broadcast(selection.refit(selection.best(survivors)))
        diverges = not np.isfinite(self._loss(self._merged(survivors), objective))
        return current if diverges else survivors, evidence

    def conclude(self, objective: Objective) -> None:
        self.search.equations = self._refit(self.trained(self.searched), objective)
        self.state = "done"
        evidence = self.evidence(self.search)
        self.layer.report.warnings = list(self._doubts(evidence, objective.processes))
        self.begin(evidence)

    def _doubts(self, evidence: LossEvidence, processes: ProcessGroup) -> Iterator[str]:
        search, names = self.search, self.layer.signature.equations
        current = {e: search.equations[e] for e in self.searched}
        moments = evidence.sketch(processes.broadcast(search.surroundings(evidence, self.searched)))
        selection = Selection(strict(moments, current, evidence.misfits), search.rules)
        now, best = (
            moments.residual(moments.vector(each)) + moments.floor
            for each in (current, selection.refit(selection.best(current)))
        )
        short = [
            names[e]
            for group, better in zip(moments.equations, best < FORGONE * now, strict=True)
            if better
            for e in group
        ]
        if not short and not any(current.values()):
            yield "No term stood out from the noise in the loss. Use more samples, or lower `l1`."
        if short:
            yield (
                f"Terms that would halve the error of {', '.join(short[:5])} stayed at zero in "
                "training. Lower `l1`, which is in the units of the loss, or raise `lr`."
            )

    def _merged(self, changed: Equations) -> list[Equation]:
        return [changed.get(e, equation) for e, equation in enumerate(self.search.equations)]

    def _loss(self, equations: list[Equation], objective: Objective) -> float:
        return Probe(self.layer, objective, equations).loss()

    def _refit(self, changed: Equations, objective: Objective) -> list[Equation]:
        """Newton's method on the `changed` equations, until the loss does as it predicts."""
        equations = self._merged(changed)
        before = self._loss(equations, objective)
        for _ in range(NEWTON_STEPS):
            evidence = LossEvidence(self.layer, objective, equations)
            moments = evidence.moments(with_constant(changed))
            selection = Selection(moments, self.search.rules)
            goal = objective.processes.broadcast(selection.refit(selection.mask(changed)))
            for length in STEP_LENGTHS:
                moved = {
                    e: {t: c + length * (goal[e].get(t, c) - c) for t, c in terms.items()}
                    for e, terms in changed.items()
                }
                if (after := self._loss(self._merged(moved), objective)) <= before:
                    break
            else:
                break
            start, end = (moments.residual(moments.vector(each)) for each in (changed, goal))
            surprise = abs(2 * (before - after) - (start - end).sum())
            changed, equations, before = moved, self._merged(moved), after
            if objective.processes.broadcast(surprise <= SURPRISE * end.sum()):
                break
        return equations
