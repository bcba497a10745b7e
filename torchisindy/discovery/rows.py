"""Proposes what iterative SINDy finds on regression rows, at any size of record."""

from torchisindy.budget import Work
from torchisindy.discovery.pool import Pool
from torchisindy.language.terms import used_factors
from torchisindy.objectives.objective import Candidate
from torchisindy.objectives.rows import RowObjective
from torchisindy.problem import Problem
from torchisindy.search.constrained import constrained
from torchisindy.search.direct import MainTerms
from torchisindy.search.phases import Phases
from torchisindy.search.stages import Search

WORK: Work = "rows"


def applies(problem: Problem, pool: Pool) -> bool:
    """Say whether the record makes any rows."""
    return problem.has_rows


def propose(problem: Problem, pool: Pool) -> list[Candidate]:
    """Return the result of the stage loop, from the functions that the pool has settled."""
    problem = problem.with_rules(pool.best.search.rules)
    search = problem.search()
    phases = problem.phases(problem.rows.on(problem.like))
    if problem.is_machine:  # Simulations will go on from its main terms.
        phases = Phases(phases.all_rows, False, MainTerms()).unweighted()
    if priced := search.rules.function_prices:  # Functions were found along with their terms.
        starts = (each.search.equations for each in pool.candidates)
        with_functions = (each for each in starts if priced.keys() & used_factors(each))
        search = search.at(next(with_functions, pool.best.search.equations))
        phases.tunes = True
    return [candidate(phases.run(search), phases)]


def candidate(finished: Search, phases: Phases) -> Candidate:
    """Return the candidate of a search on rows, once it obeys any constraints."""
    search, findings = constrained(finished, phases)
    return Candidate(RowObjective(search, phases), findings)
