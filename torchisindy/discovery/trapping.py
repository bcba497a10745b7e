"""Proposes the nearest model that has a trapping region, for the constraint `"bounded"`."""

import numpy as np

from torchisindy.budget import Work
from torchisindy.discovery.pool import Pool
from torchisindy.evidence.moments import with_constant
from torchisindy.objectives.objective import Candidate, Faithfulness, Objective
from torchisindy.objectives.rows import LONGEST_RUN
from torchisindy.problem import Problem
from torchisindy.results.report import TrappingRegion
from torchisindy.search.selection import Choice
from torchisindy.search.trapping import Trap, trapped

WORK: Work = "rows"


def applies(problem: Problem, pool: Pool) -> bool:
    """Say whether the user asked for a trapping region."""
    constraints = problem.rules.constraints
    is_judged = pool.best.objective.faithfulness > Faithfulness.UNJUDGED
    return bool(constraints and constraints.bounded and is_judged)


def propose(problem: Problem, pool: Pool) -> list[Candidate]:
    """Return the best candidate with its region, or with coefficients moved to make one."""
    objective: Objective | None = pool.best.objective
    search, runs = pool.best.search, problem.record.runs
    x = np.vstack([run.x[:: len(run.x) // LONGEST_RUN + 1] for run in runs]).astype(float)
    centre = np.nan_to_num(np.nanmean(x, 0))
    size = float(np.sqrt(np.nansum(x**2) / len(x))) or 1.0
    duration = max(run.times(np.array([len(run.x) - 1]))[0] for run in runs)
    trap = Trap(search.equations, size, 1 / duration)
    region = trap.region(centre)
    if region is None:
        # An equation may need a term in its own variable, to damp it.
        terms = with_constant({e: [(e,), *each] for e, each in search.current.items()})
        moments = pool.best.objective.moments_of_all(terms)
        equations, centre = trapped(moments, search.equations, search.rules, trap, centre)
        region = Trap(equations, size, 1 / duration).region(centre)
        moved = search.revised(Choice(dict(enumerate(equations))), "the need for a trapping region")
        objective = pool.best.objective.at(moved)
    if region is None or objective is None:
        return []
    return [Candidate(objective, trapping_region=TrappingRegion(region[0].tolist(), region[1]))]
