"""Functions that are not wholly given: the numbers in them, and those that `"auto"` finds."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import torch

from torchisindy.assessment.doubts import TRY_AUTO
from torchisindy.data.observations import observe, spread
from torchisindy.data.tables import counted
from torchisindy.evidence import projection
from torchisindy.evidence.independent import Independent
from torchisindy.fitting import SEARCH_LIMITS, affordable_share, solve
from torchisindy.language.expressions import listing
from torchisindy.language.numbers import shortened
from torchisindy.language.system import translated
from torchisindy.language.terms import Equation, used_factors
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.model import ISINDy
from torchisindy.problem import Problem, Ragged
from torchisindy.progress import announce
from torchisindy.search.following import Guesses
from torchisindy.search.functions.rounds import Rounds, Weigh
from torchisindy.search.loop import stages
from torchisindy.threads import one_numpy_thread

# So many powers of one factor are worth a look.
SERIES = 3


def with_functions(
    problem: Problem | Ragged, guesses: Guesses = ()
) -> tuple[Problem | Ragged, Guesses]:
    """The problem with its functions settled, and equations in them to start from."""
    if not (problem.auto or problem.rules.vocabulary.numbers):
        return problem, guesses
    announce("searching for functions" if problem.auto else "fitting the numbers in functions")
    plain, signature = _without_numbers(problem), problem.signature
    searched = [e for e in range(plain.rules.n_equations) if e not in plain.rules.settled]
    with one_numpy_thread(), torch.no_grad():
        rounds = Rounds(
            signature.unrolled(), problem.rules, _pilot(plain), _weigher(problem), problem.auto
        )
        rules, found = rounds.run(searched)
    if len(rules.vocabulary) == len(plain.rules.vocabulary) and not rules.vocabulary.numbers:
        return problem, guesses
    if problem.auto and affordable_share(problem.record, searching=True) == 1:
        # Functions can mend the errors of rows, where the trajectory would find a polynomial law.
        found.insert(0, solve(plain, "cpu").equations())
    return problem.with_rules(rules), [*found, *guesses]


def with_settled_functions(problem: Problem) -> Problem:
    """With the functions and numbers that a direct search ends with, for an optimizer to use."""
    found, guesses = with_functions(problem)
    if found is problem:
        return problem
    direct = solve(found, "cpu", guesses)
    vocabulary = _without_idle_functions(direct, len(problem.rules.vocabulary)).vocabulary
    idle = frozenset(vocabulary.owners).difference(used_factors(direct.equations()))
    function_prices = dict.fromkeys(
        [*vocabulary.owners, *range(len(problem.rules.vocabulary), len(vocabulary))], 0.0
    )
    return problem.with_rules(
        replace(
            problem.rules, vocabulary=vocabulary, function_prices=function_prices, forgotten=idle
        )
    )


def _without_numbers(problem: Problem | Ragged) -> Problem | Ragged:
    rules = problem.rules
    open_ = frozenset(rules.vocabulary.owners)
    include = {e: [t for t in each if open_.isdisjoint(t)] for e, each in rules.include.items()}
    fixed = {
        e: {t: c for t, c in each.items() if open_.isdisjoint(t)} for e, each in rules.fixed.items()
    }
    return replace(
        problem,
        rules=replace(rules, include=include, fixed=fixed, forgotten=open_, constraints=None),
    )


def _pilot(problem: Problem | Ragged) -> list[Equation]:
    """What rows alone make of the record."""
    if isinstance(problem, Ragged):
        return [dict(problem.rules.fixed.get(e, {})) for e in range(problem.rules.n_equations)]
    search, phases = problem.search(), problem.phases(problem.rows.thinned())
    for _ in stages(search, phases, phases.solver):
        pass
    return search.equations


def _weigher(problem: Problem | Ragged) -> Weigh:
    if isinstance(problem, Ragged):
        share = SEARCH_LIMITS[1] / sum(run.x.size for run in problem.record.runs)
        data = observe(spread(problem.record, share))
        return lambda _, __, searched: projection.of_samples(data, searched)
    rows = problem.rows.thinned()
    return lambda vocabulary, equations, searched: projection.of_rows(
        Independent(rows.with_vocabulary(vocabulary), equations, searched), searched
    )


def reviewed_for_functions(model: ISINDy, problem: Problem | Ragged) -> ISINDy:
    """For the `problem` as it was posed: without idle functions, or with a hint at missed ones."""
    warnings, rules = model.report.warnings, problem.rules
    if problem.auto:
        warnings[:] = [each.replace(TRY_AUTO, "functions of your own") for each in warnings]
        return _without_idle_functions(model, len(rules.vocabulary))
    plain = isinstance(problem, Problem) and problem.beta is not None
    if not (plain or rules.vocabulary.numbers or any(TRY_AUTO in each for each in warnings)):
        warnings += _missed_functions(problem, model.equations())
    return model


@torch.no_grad()
def _missed_functions(problem: Problem | Ragged, equations: list[Equation]) -> Iterator[str]:
    """A series of powers may be a function's Taylor series. One round of the search tells."""
    telltale = [e for e, equation in enumerate(equations) if _has_series(equation)][:1]
    if not telltale or problem.signature.u_lags:
        return
    with one_numpy_thread():
        rounds = Rounds(problem.signature, problem.rules, equations, _weigher(problem), auto=True)
        rules, [best, *_] = rounds.run(telltale, rounds=1)
    [e], given = telltale, len(problem.rules.vocabulary)
    found = [str(rules.vocabulary.factors[f]) for f in used_factors([best[e]]) if f >= given]
    if found and len(best[e]) < len(equations[e]):
        yield (
            f"The powers in {problem.signature.equations[e]} look like the series of a function. "
            f"With {shortened(listing(found))} it needs {counted(len(best[e]), 'term')}, not "
            f"{len(equations[e])}. Try {TRY_AUTO}."
        )


def _has_series(equation: Equation) -> bool:
    """Whether several terms differ only in their power of one factor."""
    stems = Counter((f, tuple(g for g in term if g != f)) for term in equation for f in set(term))
    return max(stems.values(), default=0) >= SERIES


def _without_idle_functions(model: ISINDy, given: int) -> ISINDy:
    old, equations = model.vocabulary, model.equations()
    kept = sorted({*range(given), *used_factors(equations)})[len(old.inputs) :]
    if len(kept) == len(old.functions):
        return model
    new = Vocabulary(old.inputs, [str(old.templates[f]) for f in kept])
    model.library.adopt(new)
    model.rebuild(translated(equations, old, new))
    return model
