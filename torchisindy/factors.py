"""Functions that are not wholly given: the numbers in them, and those that `"auto"` finds."""

from dataclasses import replace

import torch

from torchisindy.data.observations import observe, spread
from torchisindy.evidence import projection
from torchisindy.evidence.independent import Independent
from torchisindy.fitting import SEARCH_LIMITS, solve
from torchisindy.language.system import translated
from torchisindy.language.terms import Equation, used_factors
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.model import ISINDy
from torchisindy.problem import Problem, Ragged
from torchisindy.search.following import LONG, Guesses
from torchisindy.search.functions.rounds import Rounds, Weigh
from torchisindy.search.loop import stages
from torchisindy.threads import one_numpy_thread


def with_functions(
    problem: Problem | Ragged, guesses: Guesses = ()
) -> tuple[Problem | Ragged, Guesses]:
    """The problem with its functions settled, and equations in them to start from."""
    if not (problem.auto or problem.rules.vocabulary.numbers):
        return problem, guesses
    plain, signature = _without_numbers(problem), problem.signature
    searched = [e for e in range(plain.rules.n_equations) if e not in plain.rules.settled]
    with one_numpy_thread(), torch.no_grad():
        rounds = Rounds(
            signature.unrolled(), problem.rules, _pilot(plain), _weigher(problem), problem.auto
        )
        rules, found = rounds.run(searched)
    if len(rules.vocabulary) == len(plain.rules.vocabulary) and not rules.vocabulary.numbers:
        return problem, guesses
    record = problem.record
    if problem.auto and sum(run.x.size for run in record.runs) <= LONG:
        # On a short record, only the trajectory may be able to find a polynomial law.
        found.append(solve(plain, "cpu").equations())
    return problem.with_rules(rules), [*found, *guesses]


def _without_numbers(problem: Problem | Ragged) -> Problem | Ragged:
    rules = problem.rules
    open_ = frozenset(rules.vocabulary.owners)
    include = {e: [t for t in each if open_.isdisjoint(t)] for e, each in rules.include.items()}
    fixed = {
        e: {t: c for t, c in each.items() if open_.isdisjoint(t)} for e, each in rules.fixed.items()
    }
    return replace(problem, rules=replace(rules, include=include, fixed=fixed, forgotten=open_))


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


def without_idle_functions(model: ISINDy, given: int) -> ISINDy:
    """It keeps its first `given` factors, and those in use."""
    old, equations = model.vocabulary, model.equations()
    kept = sorted({*range(given), *used_factors(equations)})[len(old.inputs) :]
    if len(kept) == len(old.functions):
        return model
    new = Vocabulary(old.inputs, [str(old.templates[f]) for f in kept])
    model.library.adopt(new)
    model.rebuild(translated(equations, old, new))
    return model
