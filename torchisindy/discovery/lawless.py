"""Proposes that there is no law: each variable wanders by itself, perhaps with a drift or growth.

The proposal and the best candidate are then scored under one objective, the likelihood of
`evidence/trajectory/wandering.py`, each at its own likeliest noise.
"""

from collections.abc import Iterator
from dataclasses import replace

from torchisindy.budget import Work
from torchisindy.data.observations import Observations, observe, rough_states
from torchisindy.data.thinning import spread
from torchisindy.discovery.pool import Pool
from torchisindy.evidence.trajectory.continuation import tracked
from torchisindy.evidence.trajectory.likelihood import Likelihood
from torchisindy.language.terms import Equation
from torchisindy.objectives.judge import Judge
from torchisindy.objectives.objective import Candidate, Judgement, Objective, Tracks
from torchisindy.objectives.rows import RowObjective
from torchisindy.objectives.simulations import LikelihoodObjective, Simulated
from torchisindy.problem import Problem
from torchisindy.search.rivals import FAR_BEHIND, Alternative
from torchisindy.search.selection import Choice
from torchisindy.search.stages import Search
from torchisindy.search.trajectory import TrajectorySolver, first_tracked
from torchisindy.search.verified import support

WORK: Work = "rows"

# Where rows judged, the comparison sees a spread of this many values, or of this many samples.
VALUES, SAMPLES = 10_000, 400
# Of a wide record, the variables that the equations explain best stand for all.
MOST_VARIABLES = 24


def applies(problem: Problem, pool: Pool) -> bool:
    """Say whether there are dynamics, which rows have not already explained down to the noise."""
    objective = pool.best.objective
    if problem.signature.kind == "regression" or type(objective) is Objective:
        return False
    return not (isinstance(objective, RowObjective) and objective.settles)


def propose(problem: Problem, pool: Pool) -> list[Candidate]:
    """Return the best candidate, or whichever beats it, with the judgement that says so."""
    best = pool.best
    rules = best.search.rules
    tracks = _tracks(problem, best.objective)
    # The user's own Lasso is asked only whether there is any law, which one equation may show.
    for most in [MOST_VARIABLES] if problem.beta is None else [1, MOST_VARIABLES]:
        judge = Judge(best.objective, tracks.data, problem.rules.exclude, most)
        law = judge.of(best, tracks)
        criterion = sum(judge.alone(v).account.criterion for v in judge.variables)
        if criterion > law.criterion + FAR_BEHIND:
            return [replace(best, judgement=law)]

    alone = [judge.alone(v) for v in range(tracks.data.y.shape[1])]
    drifts = [judge.other_drifts(v) for v in range(len(alone))]
    rival = Judgement(criterion, [each.account.disturbance for each in alone], None, drifts)
    equations = {e: each.equation for e, each in zip(rules.searched, alone, strict=True)}
    lawless = best.search.revised(Choice(equations), "having no law", "no law")
    is_open = _may_return(problem, equations)
    if criterion < law.criterion:  # Another candidate may yet beat it.
        judged = [(each, judge.of(each, along)) for each, along in _others(pool, tracks)]
        other, its = min([(best, law), *judged], key=lambda pair: pair[1].criterion)
        if criterion > its.criterion + FAR_BEHIND:
            # There is a law, and a more faithful objective than this has chosen its form.
            return [replace(best, judgement=law)]
        best, law = (other, its) if is_open else (best, law)

    lag = criterion - law.criterion
    if support(lawless.equations) == support(best.search.equations):
        return [replace(best, judgement=rival if lag < 0 else law._replace(drifts=drifts))]
    objective = _objective_at(best.objective, lawless, tracks.data) if lag < 0 and is_open else None
    if objective is None:
        # Drifts that nothing forces are a law like any other, which the search has weighed.
        wanders = any(each.forcing for each in rival.disturbances) or not any(equations.values())
        law = law._replace(contrary=Alternative(lag, equations) if wanders else None)
        return [replace(best, judgement=law)]
    contrary = Alternative(-lag, best.search.current)
    return [Candidate(objective, judgement=rival._replace(contrary=contrary))]


def _others(pool: Pool, tracks: Tracks) -> Iterator[tuple[Candidate, Tracks]]:
    """Yield the other candidates that can be judged on these samples, each with its states."""
    data = tracks.data
    for candidate in pool.candidates:
        objective = candidate.objective
        if candidate is pool.best:
            continue
        if isinstance(objective, RowObjective):
            yield candidate, Tracks(data, data.as_measured(tracks.states))
        elif isinstance(objective, Simulated) and objective.along.data.y.shape == data.y.shape:
            yield candidate, objective.along


def _tracks(problem: Problem, objective: Objective) -> Tracks:
    """Return samples of the record, with states that owe as little as may be to later samples."""
    if isinstance(objective, Simulated):
        return objective.along
    samples = max(VALUES / len(problem.signature.variables), SAMPLES)
    data = observe(spread(problem.record, samples / objective.samples))
    fit = first_tracked([objective.search], data) if problem.budget.affords("trajectory") else None
    return Tracks(data, fit.filtered.states if fit else rough_states(data))


def _may_return(problem: Problem, equations: dict[int, Equation]) -> bool:
    """Say whether the user has left the choice of terms open to these equations."""
    rules = problem.rules
    if problem.beta is not None or rules.constraints or not rules.grows:
        return False
    return all(
        not rules.required(e) and all(rules.allows(e, term) for term in equation)
        for e, equation in equations.items()
    )


def _objective_at(objective: Objective, search: Search, data: Observations) -> Objective | None:
    """Return an objective from which a report can take the figures of the lawless equations."""
    if isinstance(objective, RowObjective):
        return RowObjective(search, objective.phases.unweighted())
    rules = search.rules
    fit = tracked(Likelihood(data, rules.vocabulary, search.current), search.equations)
    if fit is None:
        return None
    solver = TrajectorySolver(Likelihood(data, rules.vocabulary, rules.fixed), rules, 0.0)
    solver.keep(fit)
    return LikelihoodObjective(search, solver, fit)
