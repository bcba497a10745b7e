"""The cost of simulations, counted in operations so that a search with a budget is repeatable."""

from dataclasses import dataclass
from math import inf

import numpy as np

from torchisindy.data.observations import Observations
from torchisindy.dynamics.program import Program

# A pass is given up after this many evaluations of a flow for each sample, and this many more.
EVALUATIONS_EACH, EVALUATIONS = 400, 30_000


@dataclass
class Effort:
    """A core does about half a billion of these operations a second."""

    work: float = 0.0
    limit: float = inf
    """No fit is begun past this."""

    @staticmethod
    def evaluations(data: Observations) -> float:
        """Return the most evaluations that one pass over `data` may take."""
        return EVALUATIONS + EVALUATIONS_EACH * len(data.y)

    @staticmethod
    def each(data: Observations, program: Program, width: int) -> float:
        """Return the operations in one evaluation, with `width` columns of derivatives."""
        n = len(data.scale)
        mixing = n + 3 if data.signature.kind == "flow" else 3
        return 40 + n * mixing * (width - 1) + 3 * program.terms.size + 20 * len(program.operations)

    def spend(self, data: Observations, program: Program, width: int, evaluations: float) -> None:
        each = self.each(data, program, width)
        self.work += (evaluations + len(data.y)) * each + 200 * data.y.size + 3e5

    def spend_on_gram(self, table: np.ndarray) -> None:
        """Count the work of the Gram matrix of the last axis of `table`."""
        self.work += table.size * (table.shape[-1] / 10 + 10)
