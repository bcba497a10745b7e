"""The windows of a record that `train(horizon=...)` rolls out."""

from collections.abc import Iterable

import numpy as np

from torchisindy.data.cleaning import FEWEST_ROWS
from torchisindy.data.observations import observe, rough_states, windows
from torchisindy.data.record import check_count
from torchisindy.data.thinning import spread
from torchisindy.evidence.trajectory.effort import Effort
from torchisindy.evidence.trajectory.rollouts import Rollouts
from torchisindy.language.terms import Equation
from torchisindy.problem import Problem

# More windows than this add little precision.
MOST_WINDOWS = 1024


class Shooting:
    """Cuts a record into the windows that are rolled out."""

    def __init__(self, problem: Problem, horizon: int) -> None:
        rows, signature = problem.rows, problem.rows.signature
        check_count("horizon", horizon, 1, 10_000)
        if signature.kind == "regression":
            raise ValueError("`horizon` is for a flow or a map: it cannot go with `y`")
        self.rules, self.horizon = problem.rules, horizon
        self.lead = signature.lags * signature.order
        """The samples that a start takes."""
        lengths = rows.survey.stretches.length
        if (lengths - signature.lags - horizon + 1).clip(0).sum() < FEWEST_ROWS:
            raise ValueError(
                f"`horizon={horizon}` is too long for stretches of at most {lengths.max()} samples"
            )
        share = MOST_WINDOWS * (self.lead + horizon) / lengths.sum()
        self.data = observe(spread(rows.record, share))
        self.states = rough_states(self.data)

    def rollouts(self, steps: int) -> Rollouts:
        rules = self.rules
        data = windows(self.data, self.states, self.lead + steps, np.inf)
        return Rollouts(data, rules.vocabulary, rules.fixed, Effort(), rules.constraints)

    def best_of(self, starts: Iterable[list[Equation]]) -> list[Equation]:
        """Return the equations whose steps stray least. Those from coarse rows may even diverge."""
        runs = self.rollouts(1)
        with np.errstate(all="ignore"):
            return min(starts, key=lambda equations: runs.run(equations).mean_square)
