"""Proposes functions that are not wholly given: their numbers, and those of `"auto"`."""

from dataclasses import replace

from torchisindy.budget import Work
from torchisindy.discovery.pool import Pool
from torchisindy.language.terms import Equation
from torchisindy.objectives.objective import Candidate, Objective
from torchisindy.problem import Problem
from torchisindy.progress import announce
from torchisindy.search.functions.rounds import Rounds
from torchisindy.search.stages import Search

WORK: Work = "rows"


def applies(problem: Problem, pool: Pool) -> bool:
    """Say whether the user asked for functions or numbers to be found."""
    return problem.finds_functions or bool(problem.rules.vocabulary.numbers)


def propose(problem: Problem, pool: Pool) -> list[Candidate]:
    """Return equations in the settled functions, for the later proposers to start from."""
    auto = problem.finds_functions
    announce("searching for functions" if auto else "fitting the numbers in functions")
    polynomial = _without_numbers(problem)
    rounds = Rounds(problem.record.signature, problem.rules, polynomial, problem.projections, auto)
    rules, guesses = rounds.run(problem.rules.searched)
    if not rules.function_prices:
        return []
    if not problem.rules.vocabulary.numbers:
        # Functions can mend the errors of rows, where the trajectory would find a polynomial law.
        guesses.append(polynomial)
    return [Candidate(Objective(Search.start(rules).at(guess))) for guess in guesses]


def _without_numbers(problem: Problem) -> list[Equation]:
    """Return what rows make of the record without the functions that hold numbers."""
    rules = problem.rules
    unsettled = frozenset(rules.vocabulary.owners)
    include = {e: list(filter(unsettled.isdisjoint, each)) for e, each in rules.include.items()}
    fixed = {
        e: {term: c for term, c in each.items() if unsettled.isdisjoint(term)}
        for e, each in rules.fixed.items()
    }
    rules = replace(rules, include=include, fixed=fixed, forgotten=unsettled, constraints=None)
    search = Search.start(rules)
    if problem.has_rows:
        search = problem.phases(problem.rows.thinned()).run(search)
    return search.equations
