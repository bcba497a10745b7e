"""Proposes a start for a long study whose runs differ, from a search on a sketch of it.

Rows take such runs for one law of many terms, which a search on all of them is slow to undo.
"""

from torchisindy.budget import LONG, OPERATIONS, Work
from torchisindy.data.observations import observe
from torchisindy.data.thinning import sketch
from torchisindy.discovery import trajectory
from torchisindy.discovery.pool import Pool
from torchisindy.evidence.trajectory.continuation import from_scratch
from torchisindy.objectives.objective import Candidate, Objective
from torchisindy.problem import Problem
from torchisindy.search.trajectory import TrajectorySolver, likelihood_under
from torchisindy.search.verified import is_sparse

WORK: Work = "trajectory"


def applies(problem: Problem, pool: Pool) -> bool:
    """Say whether runs may differ in a long record, whose terms are still to be found."""
    is_long = sum(run.x.size for run in problem.record.runs) > LONG
    may_differ = bool(problem.rules.variation) and problem.rules.grows
    return may_differ and is_long and trajectory.applies(problem, pool)


def propose(problem: Problem, pool: Pool) -> list[Candidate]:
    """Return the best equations on the sketch, if their coefficients vary there."""
    search = pool.best.search
    likelihood = likelihood_under(search.rules, observe(sketch(problem.record, LONG // 2)))
    solver = TrajectorySolver(likelihood, search.rules, OPERATIONS / 2)
    if is_sparse(search):
        solver.keep(from_scratch(likelihood, search.equations))
    if solver.fits and not solver.best.effects and not pool.best.objective.misfit:
        return []
    solver.consider_dense()
    if not any(fit.effects for _, fit in solver.fits.values()):
        return []
    search = solver.run(search)
    return [Candidate(Objective(search))] if solver.best.effects else []
