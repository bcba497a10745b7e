"""Proposes the terms that iterative SINDy finds on the rows of the weak form."""

from torchisindy.budget import Work
from torchisindy.discovery.pool import Pool
from torchisindy.field_problem import FieldProblem
from torchisindy.objectives.fields import WeakFormObjective
from torchisindy.objectives.objective import Candidate

WORK: Work = "rows"


def applies(problem: FieldProblem, pool: Pool) -> bool:
    """Say yes, since every other proposer starts from this one."""
    return True


def propose(problem: FieldProblem, pool: Pool) -> list[Candidate]:
    """Return the equations at the end of the search."""
    return [Candidate(WeakFormObjective.searched(problem))]
