"""Proposes fewer terms, where rows leave misfit and no simulation could judge it.

Any term can eat some misfit. So the rows count as few errors as those of free runs would: at most
800, and only 12 once the model follows closely.
"""

from torchisindy.budget import Work
from torchisindy.discovery.pool import Pool
from torchisindy.evidence.independent import Independent
from torchisindy.evidence.moments import with_constant
from torchisindy.objectives.objective import Candidate
from torchisindy.objectives.rows import RowObjective
from torchisindy.problem import Problem
from torchisindy.search.criterion import under_misfit
from torchisindy.search.direct import BestSubset
from torchisindy.search.selection import Choice, Selection

WORK: Work = "rows"


def applies(problem: Problem, pool: Pool) -> bool:
    """Say whether rows judged the best candidate, and found misfit in it."""
    objective = pool.best.objective
    return problem.rules.grows and isinstance(objective, RowObjective) and bool(_loose(objective))


def propose(problem: Problem, pool: Pool) -> list[Candidate]:
    """Return the terms that are chosen once the errors count as fewer, as misfit does."""
    objective = pool.best.objective
    assert isinstance(objective, RowObjective)
    search, evidence, phases = objective.search, objective.independent, objective.phases
    equations = _loose(objective)
    rules = search.rules
    solver = BestSubset() if rules.constraints else phases.solver
    moments = evidence.moments(search.surroundings(evidence, equations))
    choice = Choice(search.current)
    for _ in range(3):  # Their number depends on the residual, which depends on the terms.
        start = choice.survivors
        choice = solver.solve(rules, under_misfit(moments, start, equations), start)
    if phases.rows is not evidence.rows:  # The terms were judged on a spread of a long record.
        kept = choice.survivors
        terms = with_constant({e: [*search.equations[e], *kept[e]] for e in equations})
        whole = Independent(phases.rows, search.equations, equations)
        selection = Selection(under_misfit(whole.moments(terms), kept, equations), rules)
        choice = choice._replace(survivors=selection.refit(selection.worth_keeping(kept)))
    return [Candidate(objective.at(search.revised(choice)))]


def _loose(objective: RowObjective) -> list[int]:
    """Return the equations with misfit that no constraint ties. Tied ones allow for it already."""
    constraints = objective.search.rules.constraints
    return [e for e in objective.structured if not (constraints and e in constraints.equations)]
