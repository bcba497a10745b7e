"""Proposes the best law without the terms that are only the truncation error of a solver."""

from torchisindy.budget import Work
from torchisindy.discovery.pool import Pool
from torchisindy.evidence.moments import Equations
from torchisindy.field_problem import FieldProblem
from torchisindy.objectives.fields import WeakFormObjective
from torchisindy.objectives.objective import Candidate
from torchisindy.search.selection import Choice
from torchisindy.search.truncation import truncation_terms

WORK: Work = "rows"


def applies(problem: FieldProblem, pool: Pool) -> bool:
    """Say whether the weak form leads. A simulation does not resolve so small an effect."""
    return isinstance(pool.best.objective, WeakFormObjective)


def propose(problem: FieldProblem, pool: Pool) -> list[Candidate]:
    """Return the same fit, in which those terms are artefacts of the record, if there are any."""
    objective = pool.best.objective
    assert isinstance(objective, WeakFormObjective)
    search = objective.search
    law = {e: dict(search.equations[e]) for e in search.rules.searched}
    artefacts: Equations = {}
    for e, term in truncation_terms(objective.sized_terms(search.current)):
        if term not in search.rules.required(e):
            artefacts.setdefault(e, {})[term] = law[e].pop(term)
    if not artefacts:
        return []
    search = search.revised(Choice(law))
    return [Candidate(WeakFormObjective(search, objective.source, objective.problem, artefacts))]
