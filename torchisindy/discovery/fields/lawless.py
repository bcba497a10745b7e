"""Proposes that there is no law: the rates of the fields are only random forcing.

On the weak form, this rival pays the logarithm of its variance in each row that stands out of the
law's residual, and the law pays for its terms. Beside a simulation, it regresses each frame on the
one before, or each position on the ends.
"""

from dataclasses import replace

from torchisindy.budget import Work
from torchisindy.discovery.pool import Pool
from torchisindy.field_problem import FieldProblem
from torchisindy.objectives.fields import FieldObjective, WeakFormObjective
from torchisindy.objectives.objective import Candidate, Judgement
from torchisindy.search.rivals import Alternative
from torchisindy.search.selection import Choice

WORK: Work = "rows"


def applies(problem: FieldProblem, pool: Pool) -> bool:
    """Say whether the best equations have a term."""
    return any(pool.best.search.equations[e] for e in problem.rules.searched)


def propose(problem: FieldProblem, pool: Pool) -> list[Candidate]:
    """Return the best candidate or else empty equations, with the judgement that says which."""
    best, rules = pool.best, problem.rules
    objective = best.objective
    assert isinstance(objective, FieldObjective)
    # There is a law if any candidate shows one. Its form has been chosen already.
    lead = max(each.lead for each in pool.objectives if isinstance(each, type(objective)))
    noise = objective.disturbances
    empty: dict = {e: {} for e in rules.searched}
    if lead > 0 or any(map(rules.required, rules.searched)):  # The user's terms stay in any case.
        return [replace(best, judgement=Judgement(-lead, noise, Alternative(lead, empty)))]
    lawless = best.search.revised(Choice(empty), "having no law", "no law")
    rows = next(each for each in pool.objectives if isinstance(each, WeakFormObjective))
    judgement = Judgement(0.0, noise, Alternative(-lead, best.search.current))
    return [Candidate(WeakFormObjective(lawless, rows.source, rows.problem), judgement=judgement)]
