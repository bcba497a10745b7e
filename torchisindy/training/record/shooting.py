"""The windows of a record that `train(horizon=...)` rolls out."""

from collections.abc import Iterable

import numpy as np

from torchisindy.data.observations import Observations, observe, rough_states, spread, windows
from torchisindy.data.record import check_count
from torchisindy.evidence.trajectory.effort import Effort
from torchisindy.evidence.trajectory.free_runs import FreeRuns
from torchisindy.evidence.trajectory.rollouts import Rollouts
from torchisindy.language.terms import Equation
from torchisindy.model import ISINDy
from torchisindy.problem import Problem

# More windows than this add little precision.
MOST_WINDOWS = 1024
# The share of the windows that the report's errors come from, and the fewest worth fitting.
HELD_OUT, FEWEST_WINDOWS = 0.1, 5


class Shooting:
    def __init__(self, problem: Problem, horizon: int) -> None:
        rows, signature = problem.rows, problem.rows.signature
        check_count("horizon", horizon, 1, 10_000)
        if signature.kind == "regression":
            raise ValueError("`horizon` is for a flow or a map: it cannot go with `y`")
        self.rules, self.horizon = problem.rules, horizon
        self.lead = signature.lags * signature.order
        """The samples that a start takes."""
        lengths = rows.survey.stretches.length
        if (lengths - signature.lags - horizon + 1).clip(0).sum() < FEWEST_WINDOWS:
            raise ValueError(
                f"`horizon={horizon}` is too long for stretches of at most {lengths.max()} samples"
            )
        share = MOST_WINDOWS * (self.lead + horizon) / lengths.sum()
        self.data = observe(spread(rows.record, share))
        self.states = rough_states(self.data)

    def _windows(self, steps: int, held_out: bool) -> Observations:
        data = windows(self.data, self.states, self.lead + steps, np.inf)
        count = len(data.starts)
        trained = count - max(int(HELD_OUT * count), 1)
        return data.runs(np.arange(trained, count) if held_out else np.arange(trained))

    def rollouts(self, steps: int) -> Rollouts:
        rules = self.rules
        data = self._windows(steps, False)
        return Rollouts(data, rules.vocabulary, rules.fixed, Effort(), rules.constraints)

    def held_out_errors(self, equations: list[Equation]) -> tuple[np.ndarray, np.ndarray]:
        """Of each variable in deviations, one step and `horizon` steps from a measured state."""
        data = self._windows(self.horizon, True)
        errors = FreeRuns(data, self.rules.vocabulary, {}, Effort()).run(equations).errors
        firsts, ends = data.edges[:-1], data.edges[1:]
        at = (np.minimum(firsts + steps, ends - 1) for steps in (1, self.horizon))
        first, last = (np.sqrt(np.square(errors[samples]).mean(0)) for samples in at)
        return first, last

    def best_of(self, models: Iterable[ISINDy]) -> ISINDy:
        """The model whose steps stray least. One fitted to coarse rows may even diverge."""
        runs = self.rollouts(1)
        with np.errstate(all="ignore"):
            return min(models, key=lambda model: runs.run(model.equations()).mean_square)
