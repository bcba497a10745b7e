"""The objective of a short record of fields: the squared errors of its simulation."""

from functools import cached_property

import numpy as np

from torchisindy.evidence.fields.simulation import SimulationEvidence
from torchisindy.evidence.moments import Dictionaries, Moments
from torchisindy.field_problem import FieldProblem
from torchisindy.findings import finding
from torchisindy.objectives.fields import FieldObjective
from torchisindy.objectives.objective import Faithfulness
from torchisindy.search.field_simulation import SimulationSolver
from torchisindy.search.rivals import Alternatives
from torchisindy.search.stages import Search


class SimulationObjective(FieldObjective):
    """It is taken at the solver's best fit."""

    faithfulness = Faithfulness.FREE_RUNS
    evidence: SimulationEvidence

    def __init__(self, search: Search, solver: SimulationSolver, problem: FieldProblem) -> None:
        super().__init__(search, problem)
        self.solver = solver
        fit = solver.best
        self.summary += ", by its simulation"
        self.evidence = solver.linearised(fit)
        self.unexplained = np.square(fit.error).clip(max=1).tolist()
        self.holds = not solver.leaves_misfit(fit)
        self.misfit = [] if self.holds else search.rules.searched
        self.lead = solver.deviance(solver.simulations.lawless_squares) - solver.score(fit)[2]
        self.findings = [finding("budget spent")] if solver.cut_short else []

    def moments_of(
        self, dictionaries: Dictionaries, parts: np.ndarray, corrected: bool
    ) -> list[Moments]:
        return [self.evidence.moments(dictionaries)] * len(parts)

    @cached_property
    def alternatives(self) -> Alternatives:
        return self.solver.weighed_alternatives(self.search, self.evidence)
