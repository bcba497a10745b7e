"""The plan for fields. `discover` runs it, as it does the plan for records."""

from collections.abc import Sequence

import numpy as np
import torch

from torchisindy.assessment.doubts import doubts_of_fit
from torchisindy.assessment.fields import varying_in_space
from torchisindy.assessment.report import report_on
from torchisindy.assessment.verdict import is_lawless
from torchisindy.discovery.fields import (
    blurred_noise,
    diffusion,
    lawless,
    simulation,
    truncation,
    weak_form,
)
from torchisindy.discovery.plan import Proposer, discover
from torchisindy.discovery.pool import Pool
from torchisindy.field_problem import FieldProblem
from torchisindy.objectives.objective import Candidate
from torchisindy.results.report import Report
from torchisindy.threads import one_numpy_thread

PROPOSERS: Sequence[Proposer[FieldProblem]] = (
    weak_form,  # Iterative SINDy on the rows of the weak form, which settles most fields.
    blurred_noise,  # The same, where what looked like misfit is noise behind a filter.
    diffusion,  # The same from another start, if no second derivative was found.
    simulation,  # A law whose simulation follows a record of few frames or few positions.
    truncation,  # The law without the terms that a solver's differences have added.
    lawless,  # Fields that are only forced at random, which any law must beat.
)


def solve(problem: FieldProblem) -> Candidate:
    """Run the plan, and return the best candidate."""
    return discover(problem, Pool.starting_at(problem.search()), PROPOSERS).best


@torch.no_grad()
def report(problem: FieldProblem, winner: Candidate) -> Report:
    """Return the report on the best candidate."""
    with one_numpy_thread(), np.errstate(all="ignore"):
        objective = winner.objective
        doubts = objective.findings if is_lawless(winner) else doubts_of_fit(objective)
        return report_on(winner, [*doubts, *varying_in_space(problem, winner)])
