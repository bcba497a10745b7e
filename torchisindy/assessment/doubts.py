"""The findings that give reason to doubt a fit. `wording.py` has their sentences."""

from collections.abc import Iterator, Sequence

import numpy as np

from torchisindy.assessment.hints import missed_functions, missed_lags
from torchisindy.assessment.relations import related_terms
from torchisindy.assessment.verdict import is_lawless
from torchisindy.data.rows import Rows
from torchisindy.evidence.independent import Independent
from torchisindy.evidence.joint import Joint
from torchisindy.evidence.misfit import misfits
from torchisindy.evidence.trajectory.continuation import FOLLOWS
from torchisindy.findings import Finding, finding
from torchisindy.language.terms import used_factors
from torchisindy.objectives.objective import Candidate, Faithfulness, Objective
from torchisindy.objectives.rows import RowObjective
from torchisindy.problem import Problem
from torchisindy.search.criterion import under_misfit
from torchisindy.search.plain import PlainSearch
from torchisindy.search.selection import Selection
from torchisindy.search.stages import FEW_EQUATIONS, Search
from torchisindy.tensors import to_numpy

# With fewer values than this for each term and start, a larger law could not have been tried.
FEW_VALUES = 4
# A variable that moves this many deviations a step has about ten samples to a period.
COARSE_STEP = 0.6


def doubts(problem: Problem, winner: Candidate, noted: Sequence[Finding]) -> Iterator[Finding]:
    """Yield the doubts about a record's model, given what the proposers `noted` on the way."""
    objective = winner.objective
    yield from _of_constraints(winner, noted)
    if is_lawless(winner):  # What matters then is what could have hidden a law.
        if problem.has_rows:
            evidence = _rows_at(problem, objective)
            yield from related_terms(evidence, winner.search.rules, centred=False)
            yield from _of_sampling(evidence.rows, objective, is_lawless=True)
        yield from missed_lags(problem, objective)
        return
    used = used_factors(winner.search.equations)
    if idle := [objective.signature.variables[h] for h in objective.hidden if h not in used]:
        yield finding("idle hidden states", states=idle)
    values = objective.samples * (len(winner.search.rules.searched) - len(objective.hidden))
    if values < FEW_VALUES * sum(1 + len(equation) for equation in winner.search.equations):
        yield finding("few samples", samples=objective.samples)
    functions = finding("own functions" if problem.finds_functions else "any functions")
    misfit, too_low = objective.misfit, None
    if problem.has_rows:
        evidence = _rows_at(problem, objective)
        if misfit and evidence.rows.weak and not isinstance(objective, RowObjective):
            # In a simulation an error spreads to all variables. The rows can tell where it began.
            misfit = misfits(evidence) or misfit
        # A machine is searched about its operating point, and an approximate one's terms mean
        # little alone.
        simulated = problem.is_machine and not isinstance(objective, RowObjective)
        if not (simulated and misfit):
            yield from related_terms(evidence, winner.search.rules, centred=simulated)
        yield from _of_sampling(evidence.rows, objective)
        if too_low := _of_degree(evidence, winner.search, misfit):
            yield finding(too_low.kind, **too_low.figures, functions=functions)
    yield from doubts_of_fit(objective, misfit, functions=functions)
    if not (misfit or too_low):  # Those have suggested functions already.
        yield from missed_functions(problem, winner.search)
    if objective.faithfulness < Faithfulness.WHITE_NOISE:
        yield from missed_lags(problem, objective)


def doubts_of_fit(
    objective: Objective, misfit: Sequence[int] = (), **remedies: Finding
) -> Iterator[Finding]:
    """Yield the doubts that need nothing but the objective. `misfit` may narrow its own."""
    names = objective.signature.equations
    yield from objective.findings
    yield from doubts_of_search(objective.search, names)
    if equations := [names[e] for e in misfit or objective.misfit]:
        yield finding(objective.misfit_kind, equations=equations, **remedies)


def close_choices(search: Search, names: Sequence[str]) -> Iterator[Finding]:
    """Yield the close calls of a search that has no verdict, as under a user's own loss."""
    spell = search.rules.vocabulary.spell
    calls = []
    for e, call in search.close_calls.items():
        if call and call[0] in search.equations[e]:
            term, rival = call
            figures = {"term": spell(term), "equation": names[e]}
            if rival is None:
                calls.append(finding("close drop", **figures))
            else:
                calls.append(finding("close swap", **figures, rival=spell(rival)))
    if calls:
        yield finding("close choice", calls=calls)


def doubts_of_search(search: Search, names: Sequence[str]) -> Iterator[Finding]:
    """Yield the doubts that hold whatever the objective was."""
    if restless := [names[e] for e, why in sorted(search.reasons.items()) if why == "stages"]:
        yield finding("never settled", equations=restless)


def _of_constraints(winner: Candidate, noted: Sequence[Finding]) -> Iterator[Finding]:
    constraints = winner.search.rules.constraints
    if constraints and constraints.bounded and not winner.trapping_region:
        yield finding("no trapping region")
    for each in noted:
        if each.kind != "constraints raise the error":
            yield each
            continue
        more = sum(map(len, winner.search.equations)) - each.figures["free_terms"]
        # The rows may only have missed a law that obeys.
        if winner.objective.faithfulness < Faithfulness.WHITE_NOISE or more > 2:
            kind = "constraints need terms" if more > 1 else each.kind
            yield finding(kind, **each.figures, more=more)


def _rows_at(problem: Problem, objective: Objective) -> Independent:
    """Return the rows at the model. They show what is true of the record, whatever judged it."""
    if isinstance(objective, RowObjective):
        evidence = objective.independent
        if isinstance(objective.evidence, Joint):
            evidence.map_noise = objective.evidence.variance
        return evidence
    search = objective.search
    rows = problem.rows.with_vocabulary(search.rules.vocabulary)
    if not objective.misfit and (rows.noise > 2 * np.array(objective.noise or 0)).any():
        # The weak form has mistaken a coarse signal for noise, in which any relation would hide.
        rows = Rows(rows.record, rows.survey, rows.vocabulary, plain=True)
    return Independent(rows.thinned(), search.equations, search.rules.searched)


def _of_sampling(rows: Rows, objective: Objective, is_lawless: bool = False) -> Iterator[Finding]:
    """Say if sampling is coarse, where rates were read from it or it could explain the errors."""
    signature = rows.signature
    if signature.kind != "flow":
        return
    deviation = rows.survey.deviation[: len(signature.variables)]
    # Forcing that moves a variable so far in one step may be a motion too fast for the samples.
    kicks = np.array(objective.diffusion) * np.sqrt(rows.step)
    kicked = len(kicks) and (kicks > FOLLOWS * deviation).any()
    if not (isinstance(objective, RowObjective) or objective.misfit or kicked or is_lawless):
        return
    squares = to_numpy(next(iter(rows)).x.diff().square().flatten(1))
    # A spectrum that nears the Nyquist frequency may be of sharp bursts, or only of coloured noise.
    steps = np.sqrt(squares.max(1) if rows.coarse else squares.mean(1))
    fast = steps > COARSE_STEP * deviation / rows.survey.scale[: len(deviation)] + 1e-12
    if variables := [signature.variables[v] for v in np.flatnonzero(fast)]:
        yield finding("coarse sampling", variables=variables)


def _of_degree(evidence: Independent, search: Search, misfit: Sequence[int]) -> Finding | None:
    """Name the equations that would take a term of higher degree, if they were let."""
    rules, limit = search.rules, search.rules.max_degree
    if isinstance(search, PlainSearch):
        kind = "degree reached"
        stopped = [e for e, reason in search.reasons.items() if reason == "degree"]
        cut = [e for e in stopped if any(len(term) == limit for term in search.equations[e])]
    elif misfit and rules.grows and not (rules.constraints and rules.constraints.bounded):
        kind = "degree too low"
        tried = misfit[:FEW_EQUATIONS]
        wider = search.at(search.equations, max_degree=limit + 2, expand=True)
        moments = evidence.moments(wider.surroundings(evidence, tried))
        selection = Selection(under_misfit(moments, search.current, tried), wider.rules)
        found = selection.refit(selection.best(search.current))
        cut = [e for e in tried if any(len(term) > limit for term in found[e])]
    else:
        return None
    names = [evidence.rows.signature.equations[e] for e in sorted(cut)]
    return finding(kind, degree=limit, equations=names) if cut else None
