"""Proposes the same law fitted to every run, where the search saw a spread and the runs differ."""

from dataclasses import replace

from torchisindy.budget import Budget, Work
from torchisindy.data.observations import observe
from torchisindy.data.thinning import spread
from torchisindy.discovery.pool import Pool
from torchisindy.evidence.trajectory.continuation import from_scratch
from torchisindy.evidence.trajectory.effects import Variation
from torchisindy.objectives.objective import Candidate
from torchisindy.objectives.simulations import LikelihoodObjective
from torchisindy.problem import Problem
from torchisindy.search.trajectory import TrajectorySolver, likelihood_under

WORK: Work = "trajectory"


def applies(problem: Problem, pool: Pool) -> bool:
    """Say whether some run's own coefficients may have been fitted to none of its samples."""
    return bool(pool.best.objective.effects) and problem.budget.load(WORK) > 1


def propose(problem: Problem, pool: Pool) -> list[Candidate]:
    """Return the best candidate refitted. It has the score and the rivals of the search."""
    searched = pool.best.objective
    assert isinstance(searched, LikelihoodObjective)
    search, record = searched.search, problem.record
    data = observe(spread(record, 1 / Budget(record, searching=False).load(WORK)))
    rules = replace(search.rules, variation=Variation(frozenset(searched.effects.each)))
    likelihood = likelihood_under(rules, data)
    fit = from_scratch(likelihood, search.equations)
    if fit is None:
        return []
    solver = TrajectorySolver(likelihood, rules, 0.0)
    solver.keep(fit)
    likelihood.effort.limit = float("inf")
    objective = type(searched)(search, solver, fit)
    objective.score, objective.notes = searched.score, searched.notes
    objective.alternatives, objective.findings = searched.alternatives, searched.findings
    return [Candidate(objective)]
