"""Proposes the terms that a second search finds, if it starts from diffusion.

Noise makes a second derivative look weak, unless the rows are weighted as it needs. A smooth field
can then settle on lower terms that mimic it.
"""

from torchisindy.budget import Work
from torchisindy.discovery.pool import Pool
from torchisindy.field_problem import FieldProblem
from torchisindy.objectives.fields import WeakFormObjective
from torchisindy.objectives.objective import Candidate
from torchisindy.search.field_terms import diffusion, highest_derivative
from torchisindy.search.fields import Fields

WORK: Work = "rows"


def applies(problem: FieldProblem, pool: Pool) -> bool:
    """Say whether some equation has no term of diffusion, and could have one."""
    search = pool.best.search
    offered = diffusion(search.rules, problem.record.signature)
    lacks = any(
        terms and search.equations[e].keys().isdisjoint(terms) for e, terms in offered.items()
    )
    return lacks and (highest_derivative(search) < 2 or not pool.is_settled)


def propose(problem: FieldProblem, pool: Pool) -> list[Candidate]:
    """Return diffusion alone, or what a search makes of it if that leaves more than noise."""
    first = pool.best.objective
    assert isinstance(first, WeakFormObjective)
    problem = first.problem
    source = Fields(problem.layout, problem.tiles, first.source.patches)
    start = source.fitted_alone(first.search, diffusion(problem.rules, problem.record.signature))
    alone = WeakFormObjective(start, source, problem)
    if alone.holds:
        return [Candidate(alone)]
    return [Candidate(WeakFormObjective.searched(problem, source, start.reopened()))]
