"""What `fit` and `refit` do with a problem: rows first, then the trajectory if they leave doubt."""

from copy import deepcopy

import numpy as np
import torch

from torchisindy.assessment.bounds import bound
from torchisindy.assessment.conclusion import conclude, outline
from torchisindy.assessment.trajectory import complete_report
from torchisindy.data.cleaning import FEWEST_ROWS
from torchisindy.data.observations import observe, spread
from torchisindy.data.record import Record
from torchisindy.evidence.independent import Independent
from torchisindy.evidence.misfit import misfits
from torchisindy.evidence.residuals import neighbours_agree
from torchisindy.language.terms import used_factors
from torchisindy.model import ISINDy
from torchisindy.nn.precision import widest
from torchisindy.problem import Problem, Ragged
from torchisindy.progress import announce, on_stage
from torchisindy.results.report import Report
from torchisindy.search.black_box import BlackBox
from torchisindy.search.constrained import constrain
from torchisindy.search.following import LONG_STRETCH, Follower, Following, Guesses
from torchisindy.search.loop import stages
from torchisindy.search.phases import Phases
from torchisindy.search.stages import OUT_OF_STAGES, Search
from torchisindy.search.trajectory import TrajectorySolver
from torchisindy.search.verified import support
from torchisindy.threads import one_numpy_thread

# A pass of the filter costs samples * states^2 * terms. These are the most states, and the most
# values in all samples, with which a search can afford it. Fitting given terms can afford more.
SEARCH_LIMITS, REFIT_LIMITS = (8, 60_000), (24, 1_000_000)
# Free runs of a map need no filter, and can afford these states and samples.
MACHINE_STATES, MACHINE_SAMPLES = 64, 100_000


def affordable_share(record: Record, searching: bool) -> float:
    """Of the record's samples, for a trajectory. It is 0 if there are too many states."""
    signature, (states, values) = record.signature, SEARCH_LIMITS if searching else REFIT_LIMITS
    count = len(signature.states)
    if count > states or signature.kind == "regression":
        return 0.0
    return min(values / (count * sum(len(run.x) for run in record.runs)), 1.0)


@torch.no_grad()
def solve(
    problem: Problem | Ragged,
    device: str | torch.device,
    guesses: Guesses = (),
    by_rows: bool = False,
    black_box: bool = False,
) -> ISINDy:
    """`guesses` are equations to start from, beside those that the rows give.

    A `black_box` is a map whose lags stand in for states that were not measured.
    """
    like, rules = widest(device), problem.rules
    with one_numpy_thread():
        if isinstance(problem, Ragged):
            search, report = _without_rows(problem, guesses)
        elif black_box and problem.signature.controls and _can_run(problem):
            search, report = _as_black_box(problem, like)
        else:
            search, phases = problem.search(), problem.phases(problem.rows.on(like))
            if rules.function_prices:  # Functions were found along with their terms.
                found = (
                    each for each in guesses if rules.function_prices.keys() & used_factors(each)
                )
                search.equations, phases.tunes = list(next(found, guesses[0])), True
            for _ in stages(search, phases, phases.solver):
                on_stage(search)
            constrain(search, phases)
            if black_box and _can_run(problem) and _lacks_a_law(search, phases):
                search, report = _as_black_box(problem, like)
            elif not by_rows and (last := _last_word(problem, search, phases, guesses)):
                search, report = last
            else:
                announce("writing the report")
                report = conclude(search, phases, problem.bootstrap, problem.seed)
    model = ISINDy.assemble(
        problem.signature, search.rules.vocabulary, search.equations, rules.max_degree, like.dtype
    )
    model.report, model.constraints = (
        report,
        tuple(rules.constraints.texts if rules.constraints else ()),
    )
    return model.to(like.device)


def _without_rows(problem: Ragged, guesses: Guesses) -> tuple[Search, Report]:
    record, search, grows = problem.record, Search.start(problem.rules), problem.rules.grows
    share = affordable_share(record, grows)
    if not share or not _has_enough(record, grows):
        raise ValueError(*problem.cause.args)
    following = Following(observe(spread(record, share)), search, on_stage)
    if (solver := following.decide([*guesses, following.bare])) is None:
        raise ValueError("every simulation of the record diverges: check `functions`")
    report = outline(search, record.signature.equations)
    report.trapping_region = bound(search, record, None)
    return search, complete_report(report, search, solver, None)


def _can_run(problem: Problem) -> bool:
    """Whether its terms may be chosen by free runs, and are few enough for that."""
    signature = problem.signature
    small = len(signature.variables) <= SEARCH_LIMITS[0] and len(signature.states) <= MACHINE_STATES
    return small and problem.beta is None and problem.rules.expand


def _lacks_a_law(search: Search, phases: Phases) -> bool:
    """Whether the residual is misfit. Noise in the dynamics, as in traffic, is not."""
    evidence = Independent(phases.thinned, search.equations, phases.searched)
    return not phases.phase.joint and bool(misfits(evidence))


def _as_black_box(problem: Problem, like: torch.Tensor) -> tuple[Search, Report]:
    record = problem.rows.record
    share = MACHINE_SAMPLES / sum(len(run.x) for run in record.runs)
    box = BlackBox(observe(spread(record, share)), problem.signature, problem.rules, on_stage)
    search, solver = box.decide()
    phases = problem.phases(problem.rows.on(like)).unweighted()
    report = conclude(search, phases, problem.bootstrap, problem.seed, final=True)
    return search, complete_report(report, search, solver, phases)


def _has_enough(record: Record, searching: bool) -> bool:
    """A search needs values of every variable. Given equations can bridge one with none."""
    signature = record.signature
    counts = np.array([np.isfinite(run.x).sum(0) for run in record.runs])
    spare = (counts - signature.lags * signature.order).clip(0).sum(0)
    return bool((spare.min() if searching else spare.max()) > FEWEST_ROWS)


def _last_word(
    problem: Problem, by_rows: Search, phases: Phases, guesses: Guesses
) -> tuple[Search, Report] | None:
    """The search as the trajectory ends it, with its report. None if the rows' answer stands."""
    record, rules = problem.record, problem.rules
    share = affordable_share(record, rules.grows) * (problem.beta is None)
    # Part of a record is worth more than rows on all of it only if their assumptions fail.
    sure = rules.grows and not rules.function_prices and not _unsure(by_rows, phases)
    if not share or ((sure or share < 1) and not _mistaken(by_rows, phases)):
        return None
    search = deepcopy(by_rows, {id(by_rows.rules): rules})
    following = Following(observe(spread(record, share)), search, on_stage)
    solver = following.decide([*guesses, search.equations])
    if solver is None or not _prevails(solver):
        return None
    if search.strain and isinstance(solver, TrajectorySolver) and solver.is_law:
        e, growth, more = search.strain  # The rows may only have missed the law.
        more += len(support(search.equations)) - len(support(by_rows.equations))
        search.strain = (e, growth, more) if more > 2 else None
    phases.adopt(search.rules.vocabulary)
    report = conclude(search, phases.unweighted(), problem.bootstrap, problem.seed, final=True)
    return search, complete_report(report, search, solver, phases)


def _prevails(solver: Follower) -> bool:
    """An error in the dynamics of a map is best judged one step ahead, as rows do."""
    if not isinstance(solver, TrajectorySolver) or solver.best.data.signature.kind != "map":
        return True
    # Misfit of a chaotic map looks white in time, but agrees between neighbouring states.
    best = solver.best
    states, errors = best.filtered.states[:-1].T, best.filtered.errors[1:].T
    exact = best.error.max() < 1e-6 or not any(neighbours_agree(states, e) for e in errors)
    return solver.is_law and exact


def _unsure(search: Search, phases: Phases) -> bool:
    """Whether the rows' choice of terms is not clear."""
    short = phases.thinned.survey.stretches.length.max() < LONG_STRETCH
    return short or any(search.close_calls.values()) or OUT_OF_STAGES in search.reasons.values()


def _mistaken(search: Search, phases: Phases) -> bool:
    """Whether the rows' assumptions fail."""
    rows = phases.thinned
    if rows.coarse or not any(search.equations[e] for e in phases.searched):
        return True
    if phases.phase.joint:  # The residual is measurement noise, and was weighted as such.
        return False
    evidence = Independent(rows, search.equations, phases.searched)
    if not rows.weak:
        return not all(map(evidence.explained, phases.searched))
    return bool(misfits(evidence))
