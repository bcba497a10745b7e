"""Proposes a law behind blurred noise, which looks so smooth that the survey underrates it."""

from dataclasses import replace
from math import prod

from torchisindy.budget import Work
from torchisindy.data.fields.blur import blurred_noise
from torchisindy.data.noise import NORMAL_MEDIAN
from torchisindy.discovery.pool import Pool
from torchisindy.evidence.misfit import EXCESS
from torchisindy.field_problem import FieldProblem
from torchisindy.objectives.fields import WeakFormObjective
from torchisindy.objectives.objective import Candidate
from torchisindy.search.fields import Fields

WORK: Work = "rows"


def applies(problem: FieldProblem, pool: Pool) -> bool:
    """Say whether the best equations leave more than white noise."""
    return not pool.best.objective.holds


def propose(problem: FieldProblem, pool: Pool) -> list[Candidate]:
    """Return the law that a search under the likeliest blur finds, if it leaves only that noise."""
    sharp = pool.best.objective
    assert isinstance(sharp, WeakFormObjective)
    largest = max(problem.tiles, key=lambda tile: prod(tile.shape))
    noises = (*problem.survey.noises, blurred_noise(largest, problem.survey))
    problem = replace(problem, survey=replace(problem.survey, noises=noises))
    source = Fields(problem.layout, problem.tiles)
    # If terms have accounted for most of that blur, it was the fields' own fine detail.
    residuals = source.evidence(sharp.search).residuals.values()
    if min(each.typical_square for each in residuals) < NORMAL_MEDIAN**2 / EXCESS:
        return []
    objective = WeakFormObjective.searched(problem, source)
    return [Candidate(objective)] if objective.holds and objective.lead > 0 else []
