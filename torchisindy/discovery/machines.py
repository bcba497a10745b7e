"""Proposes a simulator of a machine: the best of several searches, on stretches held out.

Which lags a greedy search meets first decides where it ends. So it runs with several memories,
about zero and about the operating point, and each result is cross-validated by free runs.

1. The search runs about the record's means with all its lags, and then with memories of 1 to 8
   samples. Two more run about zero, if the budget lasts. The user's own `functions`, `include`,
   `exclude` and `fixed` are about zero, so with them nothing is centred.
2. Each result is multiplied out about zero, and its idle terms dropped. All are cross-validated on
   five stretches, with a price for each term that is left. A model that diverges on its record
   comes last, after one that diverges when the inputs swing a fifth wider.
3. If the one-step model leaves white errors, and the winner does not remove a tenth of its squared
   free-run error, the noise is in the dynamics, and the one-step model is proposed.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product
from math import inf, prod
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from torchisindy.budget import OPERATIONS, Work
from torchisindy.data.observations import Observations
from torchisindy.discovery.pool import Pool
from torchisindy.discovery.rows import candidate
from torchisindy.evidence.moments import FOLDS, RESOLUTION
from torchisindy.evidence.newton import TRIAL_STEPS
from torchisindy.evidence.residuals import WHITE
from torchisindy.evidence.trajectory.effort import Effort
from torchisindy.evidence.trajectory.free_runs import FreeRuns
from torchisindy.language.signature import Signature
from torchisindy.language.terms import CONSTANT, Equation, Term, in_order
from torchisindy.objectives.objective import Candidate, Tracks
from torchisindy.objectives.rows import RowObjective
from torchisindy.objectives.simulations import (
    MachineObjective,
)
from torchisindy.problem import Problem
from torchisindy.search.machine import MachineSearch, MachineSolver
from torchisindy.search.rivals import Alternative
from torchisindy.search.rules import Rules
from torchisindy.search.selection import Choice
from torchisindy.search.stages import Search
from torchisindy.search.verified import support

WORK: Work = "machine"

# The samples that each search remembers, and whether it is about the operating point.
SEARCHES = [*product([inf, 1, 2, 4, 6, 3, 8], [True]), *product([inf, 4], [False])]
# Beyond this many deviations from zero, all terms look alike unless they are centred.
FAR = 30.0
# A search may enter its best models of this many sizes.
ENTRIES = 4
# Fresh inputs may swing this much wider than the record's.
MARGIN = 1.2
# Free runs must remove this share of the squared error of a one-step model to replace it.
WORTHWHILE = 0.1


class Found(NamedTuple):
    """Equations in deviations from `point`, and what found them."""

    search: Search
    solver: MachineSolver
    point: np.ndarray | None = None

    @property
    def about_zero(self) -> list[Equation]:
        equations = self.search.equations
        return equations if self.point is None else multiplied_out(equations, self.point)


def applies(problem: Problem, pool: Pool) -> bool:
    """Say whether the record is of a map with inputs, or with lags to find, that is in doubt."""
    if pool.is_settled or not problem.has_rows:
        return False
    # With no input, only misfit calls for it. Noise in the dynamics, as in traffic, does not.
    return problem.is_machine or bool(problem.finds_lags and pool.best.objective.misfit)


def propose(problem: Problem, pool: Pool) -> list[Candidate]:
    """Return the model whose free runs err least on held-out stretches, for its terms' price."""
    data = problem.observations(WORK)
    grown = list(_searches(problem, pool, data))
    horizon = max(found.solver.horizon for found in grown)
    tidied = [each for found in grown for each in _tidied(found, data, horizon)]
    best = _best_held_out(grown, tidied, horizon)

    runs = best.solver.runs_of(horizon)
    held_out = runs.cross_validated(best.search.equations, FOLDS)
    runs = best.solver.runs_of(horizon, inf)
    fitted = runs.minimise(runs.run(best.search.equations), TRIAL_STEPS).equations
    final = Choice(dict(enumerate(best._replace(search=best.search.at(fitted)).about_zero)))
    search = best.search.at(fitted, forgotten=frozenset(), max_degree=problem.rules.max_degree)
    search = search.revised(final, "" if best.point is None else "multiplying out about zero")

    solver = MachineSolver(data, search.rules, horizon)
    along = Tracks(data, solver.states)
    objective = MachineObjective(search, solver.runs_of(horizon, inf), along, best.solver.count)
    objective.alternatives = [_alternatives(best)]
    objective.cross_validated = held_out, horizon - 1
    one_step = next(each.search for each in pool.objectives if isinstance(each, RowObjective))
    if not _noise_is_in_the_dynamics(one_step, objective, horizon):
        return [Candidate(objective)]
    # Rows are then the likelihood itself, and all of them count.
    problem = problem.with_rules(one_step.rules)
    phases = problem.phases(problem.rows.on(problem.like)).unweighted()
    return [Candidate(candidate(phases.run(one_step.reopened()), phases).objective)]


def _alternatives(found: Found) -> list[Alternative]:
    """Return the rivals that the search fitted. About zero, rounding would hide their errors."""
    distinct = {support(found.about_zero): Alternative(0.0, {})}
    for lag, equations in sorted(
        found.solver.alternatives(found.search.equations), key=itemgetter(0)
    ):
        about_zero = found._replace(search=found.search.at(equations.values())).about_zero
        distinct.setdefault(support(about_zero), Alternative(lag, dict(enumerate(about_zero))))
    return list(distinct.values())[1:]


def _searches(problem: Problem, pool: Pool, data: Observations) -> Iterator[Found]:
    """Yield what each search finds by its longest free runs, for as long as the budget lasts."""
    rules = pool.best.search.rules
    if not rules.grows:  # Only the coefficients are open, and the numbers that a candidate brings.
        for each in pool.candidates:
            yield _grown(each.search.rules, data, [each.search.equations])
        return
    # The user's own terms are about zero.
    written = rules.vocabulary.functions or rules.include or rules.exclude or rules.fixed
    may_centre = not (written or rules.constraints)
    ages = _ages(problem.signature, rules)
    offset = _offset(data)
    work = 0.0
    done = set()
    for memory, centring in SEARCHES:
        forgotten = frozenset(f for f, age in enumerate(ages) if age >= memory)
        centring = may_centre and (centring or offset > FAR)
        if (forgotten, centring) in done or work > 1.5 * OPERATIONS:
            continue
        done.add((forgotten, centring))
        own = replace(rules, forgotten=forgotten)
        (samples, point) = data.centred() if centring else (data, None)
        if centring:  # Multiplied out about zero, a term must not cancel down to its rounding.
            degree = int(-np.log(RESOLUTION) / np.log(2 + offset))
            own = replace(own, max_degree=max(min(rules.max_degree, degree), 1))
        found = _grown(own, samples, _linear_models(own, ages))._replace(point=point)
        work += found.solver.effort.work
        yield found


def _ages(signature: Signature, rules: Rules) -> list[int]:
    """Return how far back each factor looks. A control's lags count from about its dead time."""
    first_lag = dict(sorted(signature.taps, reverse=True))
    ages = [i // len(signature.variables) for i in range(len(signature.states))]
    ages += [lag - first_lag[control] - 2 for control, lag in signature.taps]
    vocabulary = rules.vocabulary
    return [max(ages[i] for i in vocabulary.inputs_of(f)) for f in range(len(vocabulary))]


def _linear_models(rules: Rules, ages: list[int]) -> Iterator[list[Equation]]:
    """Yield linear models of every memory. The shortest that fits has no needless poles."""
    for age in sorted({max(ages[f], 0) for f in rules.factors}) or [0]:
        terms = [CONSTANT, *((f,) for f in rules.factors if ages[f] <= age)]
        yield [_persisting(rules, e, terms) for e in range(rules.n_equations)]


def _grown(rules: Rules, data: Observations, starts: Iterable[list[Equation]]) -> Found:
    solver = MachineSolver(data, rules)
    solver.begin(starts)
    return Found(*solver.run_on_growing_windows(MachineSearch.start(rules)))


def _tidied(found: Found, data: Observations, horizon: int) -> list[Found]:
    """Return the model about zero, without the terms that are idle there, in several sizes."""
    solver = MachineSolver(data, found.search.rules, horizon)
    solver.begin([found.about_zero])
    solver.grows = False
    search = solver.run(found.search.at(found.about_zero, forgotten=frozenset()))
    return [Found(search.at(fit.equations), solver) for fit in solver.frontier[:ENTRIES]]


def _best_held_out(grown: list[Found], tidied: list[Found], horizon: int) -> Found:
    """Return the best by one criterion, which counts the terms that the user will see."""
    judge = min((found.solver for found in tidied), key=lambda each: each.best.mean_square)

    def score(found: Found) -> tuple[bool, bool, float]:
        diverges, fragile = (_diverges(found, judge.data, gain) for gain in (1.0, MARGIN))
        error = found.solver.runs_of(horizon).cross_validated(found.search.equations, FOLDS)
        return diverges, fragile, judge.criterion(found.about_zero, np.square(error).mean())

    distinct = {
        (support(each.search.equations), each.search.rules.vocabulary, each.point is None): each
        for each in reversed([*tidied, *grown])
    }
    return min(distinct.values(), key=score)


def _diverges(found: Found, data: Observations, gain: float) -> bool:
    """Say whether it does along the whole record, with the controls' swings times `gain`."""
    controls = gain * data.controls + (1 - gain) * data.controls.mean(0)
    runs = FreeRuns(replace(data, controls=controls), found.search.rules.vocabulary, {}, Effort())
    return bool(runs.run(found.about_zero).lost.any())


def _noise_is_in_the_dynamics(search: Search, simulator: MachineObjective, horizon: int) -> bool:
    """Say whether errors are white one step ahead, and free runs gain next to nothing on that.

    Fitting free runs would then only waste information.
    """
    data = simulator.along.data
    solver = MachineSolver(data, search.rules)
    white = solver.runs_of(2).run(search.equations).independence.min() > WHITE
    if not white or simulator.fit.independence.min() > WHITE:
        return False
    plain = solver.runs_of(horizon, inf).run(search.equations)
    no_better = simulator.fit.mean_square > (1 - WORTHWHILE) * plain.mean_square
    return no_better and not _diverges(Found(search, solver), data, 1.0)


def _offset(data: Observations) -> float:
    """Return the furthest that a variable or a control lies from zero, in its deviations."""
    columns = np.ma.masked_invalid(data.inputs(data.y).T)
    mean = np.abs(columns.mean(0))
    deviation = columns.std(0)
    return float((mean / deviation)[deviation > 1e-12 * mean].filled(0).max(initial=0))


def _persisting(rules: Rules, e: int, terms: list[Term]) -> Equation:
    """Return these terms, with the coefficients of x[k+1] = x[k]."""
    held = [*(term for term in terms if rules.allows(e, term)), *rules.required(e)]
    return {term: float(term == (e,)) for term in held} | rules.fixed.get(e, {})


def multiplied_out(equations: list[Equation], point: np.ndarray) -> list[Equation]:
    """Return a map about zero, given in deviations from `point`, which has a value by input."""
    values = point.tolist()
    found = []
    for e, equation in enumerate(equations):
        total: dict[Term, float] = {CONSTANT: values[e]}
        for term, coefficient in equation.items():
            for stays in product((True, False), repeat=len(term)):
                part = tuple(f for f, kept in zip(term, stays, strict=True) if kept)
                rest = prod(-values[f] for f, kept in zip(term, stays, strict=True) if not kept)
                total[part] = total.get(part, 0.0) + coefficient * rest
        found.append({term: total[term] for term in in_order(total)})
    return found
