"""Proposes the best law without the terms that are only the truncation error of a solver."""

from torchisindy.budget import Work
from torchisindy.discovery.pool import Pool
from torchisindy.evidence.moments import Equations, with_constant
from torchisindy.evidence.trajectory.noise import PARAMETER_PRICE
from torchisindy.field_problem import FieldProblem
from torchisindy.objectives.fields import WeakFormObjective
from torchisindy.objectives.objective import Candidate
from torchisindy.search.field_errors import effective
from torchisindy.search.selection import Choice, Selection
from torchisindy.search.truncation import MINOR, second_order_errors, truncation_terms

WORK: Work = "rows"


def applies(problem: FieldProblem, pool: Pool) -> bool:
    """Say whether the weak form leads. A simulation does not resolve so small an effect."""
    return isinstance(pool.best.objective, WeakFormObjective)


def propose(problem: FieldProblem, pool: Pool) -> list[Candidate]:
    """Return the law with those terms taken for artefacts of the record, if there are any."""
    objective = pool.best.objective
    assert isinstance(objective, WeakFormObjective)
    search = objective.search
    sized = objective.sized_terms(search.current)
    largest = max((each.effect for each in sized.values()), default=0.0)
    if all(MINOR * each.effect >= largest for each in sized.values()):
        return []
    fits = [
        {e: search.equations[e] for e in search.rules.searched},
        _with_central_differences(objective),
    ]
    law, artefacts = min((_split(objective, fit) for fit in fits), key=lambda pair: _size(pair[0]))
    if not artefacts:
        return []
    search = search.revised(Choice(law))
    return [Candidate(WeakFormObjective(search, objective.source, objective.problem, artefacts))]


def _with_central_differences(objective: WeakFormObjective) -> Equations:
    """Return the best of the chosen terms beside their second-order errors, which are expected.

    At the price of ordinary terms, those errors lose to any simpler term that mimics them.
    """
    search, evidence = objective.search, objective.weak_form
    rules, calculus = search.rules, objective.problem.layout.calculus
    errors = {
        e: {
            t
            for own in search.equations[e]
            for t in second_order_errors(calculus, own)
            if rules.allows(e, t)
        }
        - search.equations[e].keys()
        for e in rules.searched
    }
    terms = {e: [*search.equations[e], *errors[e]] for e in errors}
    selection = Selection(effective(evidence.moments(with_constant(terms)), evidence), rules)
    selection.problems.price[selection.moments.mask(errors)] = PARAMETER_PRICE
    return selection.refit(selection.best_among(selection.mask(terms)))


def _split(objective: WeakFormObjective, fit: Equations) -> tuple[Equations, Equations]:
    """Return the law and the artefacts that make up these equations."""
    law = {e: dict(equation) for e, equation in fit.items()}
    artefacts: Equations = {}
    for e, term in truncation_terms(objective.sized_terms(fit)):
        if term not in objective.search.rules.required(e):
            artefacts.setdefault(e, {})[term] = law[e].pop(term)
    return law, artefacts


def _size(equations: Equations) -> int:
    return sum(map(len, equations.values()))
