"""Proposes a Lasso for a map that no sparse law fits, if it forecasts better."""

from torchisindy.budget import Work
from torchisindy.discovery.pool import Pool
from torchisindy.objectives.objective import Candidate
from torchisindy.objectives.rows import RowObjective
from torchisindy.problem import Problem
from torchisindy.search.forecast import shrink
from torchisindy.search.selection import Choice

WORK: Work = "rows"


def applies(problem: Problem, pool: Pool) -> bool:
    """Say whether the best candidate is a map that rows chose freely."""
    rules = problem.rules
    free = rules.grows and not rules.constraints and problem.beta is None
    by_rows = isinstance(pool.best.objective, RowObjective)
    return free and by_rows and problem.signature.kind == "map"


def propose(problem: Problem, pool: Pool) -> list[Candidate]:
    """Return the Lasso, if it errs less on held-out rows than the best candidate does."""
    objective = pool.best.objective
    assert isinstance(objective, RowObjective)
    equations, weights = shrink(objective.independent, objective.search.rules)
    if not equations:
        return []
    search = objective.search.revised(Choice(equations), reason="shrunk")
    return [Candidate(RowObjective(search, objective.phases.unweighted(), weights))]
