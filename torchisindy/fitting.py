"""What `fit` and `refit` do with a problem: rows first, then the trajectory if they leave doubt."""

from collections.abc import Callable, Sequence
from copy import deepcopy

import numpy as np
import torch

from torchisindy.assessment.conclusion import conclude, outline
from torchisindy.assessment.trajectory import complete_report
from torchisindy.data.cleaning import FEWEST_ROWS
from torchisindy.data.observations import observe
from torchisindy.data.record import Record
from torchisindy.evidence.independent import Independent
from torchisindy.evidence.misfit import misfits, neighbours_agree
from torchisindy.evidence.trajectory.continuation import FOLLOWS, WHITE
from torchisindy.evidence.trajectory.likelihood import Likelihood
from torchisindy.language.terms import Equation
from torchisindy.model import ISINDy
from torchisindy.nn.precision import widest
from torchisindy.problem import Problem, Ragged
from torchisindy.progress import progress
from torchisindy.results.report import Report
from torchisindy.search.loop import stages
from torchisindy.search.phases import Phases
from torchisindy.search.stages import OUT_OF_STAGES, Search
from torchisindy.search.trajectory import TrajectorySolver
from torchisindy.threads import one_numpy_thread

# A pass of the filter costs samples * states^2 * terms. These are the most states, and the most
# values in all samples, with which a search can afford it. Fitting given terms can afford more.
SEARCH_LIMITS, REFIT_LIMITS = (8, 60_000), (24, 1_000_000)
# With fewer samples in a row, the ends of segments and the noise estimate are too rough to rely on.
LONG_STRETCH = 500


def affordable(record: Record, searching: bool) -> bool:
    signature, (states, values) = record.signature, SEARCH_LIMITS if searching else REFIT_LIMITS
    count = len(signature.states)
    small = count <= states and count * sum(len(run.x) for run in record.runs) <= values
    return small and signature.kind != "regression"


@torch.no_grad()
def solve(
    problem: Problem | Ragged,
    device: str | torch.device,
    guess: Sequence[Equation] | None = None,
    by_rows: bool = False,
) -> ISINDy:
    """`guess` holds coefficients to start from, beside those that the rows give."""
    like, rules, guesses = widest(device), problem.rules, [guess] if guess else []
    with one_numpy_thread(), progress(rules.n_equations) as on_stage:
        if isinstance(problem, Ragged):
            record, search = problem.record, Search.start(rules)
            if not (affordable(record, rules.grows) and _has_enough(record, rules.grows)):
                raise ValueError(*problem.cause.args)
            guesses.append(
                [dict.fromkeys(rules.required(e), 0.0) | each for e, each in search.current.items()]
            )
            if (solver := _follow(record, search, guesses, on_stage)) is None:
                raise ValueError("every simulation of the record diverges: check `functions`")
            search.close_calls = solver.close_calls()
            report = complete_report(
                outline(search, record.signature.equations), search, solver, None
            )
        else:
            record, search = problem.rows.record, problem.search()
            phases = problem.phases(problem.rows.on(like))
            for _ in stages(search, phases, phases.solver):
                on_stage(search)
            report = _last_word(problem, search, phases, None if by_rows else guesses, on_stage)
    model = ISINDy.assemble(
        record.signature, rules.vocabulary, search.equations, rules.max_degree, like.dtype
    )
    model.report = report
    return model.to(like.device)


def _has_enough(record: Record, searching: bool) -> bool:
    """A search needs values of every variable. Given equations can bridge one with none."""
    signature = record.signature
    counts = np.array([np.isfinite(run.x).sum(0) for run in record.runs])
    spare = (counts - signature.lags * signature.order).clip(0).sum(0)
    return bool((spare.min() if searching else spare.max()) > FEWEST_ROWS)


def _last_word(
    problem: Problem,
    search: Search,
    phases: Phases,
    guesses: list[Sequence[Equation]] | None,
    on_stage: Callable[[Search], None],
) -> Report:
    record, grows = problem.rows.record, search.rules.grows
    wanted = guesses is not None and problem.beta is None and affordable(record, grows)
    wanted = wanted and (not grows or _in_doubt(search, phases))
    trial = deepcopy(search, {id(search.rules): search.rules}) if wanted else search
    report = conclude(search, phases, problem.bootstrap, problem.seed)
    if guesses is None or not wanted:
        return report
    tidied = [search.equations] * (search.equations != trial.equations)
    solver = _follow(record, trial, [*guesses, *tidied, trial.equations], on_stage)
    if solver is None or not _prevails(solver, search, report, phases):
        return report
    phases.phase.weights, phases.latest, trial.close_calls = (
        "independent",
        None,
        solver.close_calls(),
    )
    vars(search).update(vars(trial))
    report = conclude(search, phases, problem.bootstrap, problem.seed, final=True)
    return complete_report(report, search, solver, phases)


def _prevails(solver: TrajectorySolver, by_rows: Search, report: Report, phases: Phases) -> bool:
    """It does where it leaves only noise. With no exact law, it must have something to offer."""
    best, rows = solver.best, phases.rows
    white = best.independence.min() > WHITE
    if rows.signature.kind == "map":  # An error in its dynamics is best judged one step ahead.
        # Misfit of a chaotic map looks white in time, but agrees between neighbouring states.
        states, errors = best.filtered.states[:-1].T, best.filtered.errors[1:].T
        exact = best.error.max() < 1e-6 or not any(neighbours_agree(states, e) for e in errors)
        return white and exact and not solver.forced
    empty = not all(by_rows.equations[e] for e in phases.searched)
    if white or empty or rows.survey.stretches.length.max() < LONG_STRETCH:
        return True
    sparser = sum(map(len, best.equations)) <= sum(map(len, by_rows.equations))
    follows = not solver.forced and best.error.max() < FOLLOWS
    return follows and (sparser or max(report.free_run_error.values()) > FOLLOWS)


def _in_doubt(search: Search, phases: Phases) -> bool:
    """Whether the rows' assumptions fail, or their choice of terms is not clear."""
    rows = phases.thinned
    short = rows.survey.stretches.length.max() < LONG_STRETCH
    unsure = any(search.close_calls.values()) or OUT_OF_STAGES in search.reasons.values()
    if short or unsure or rows.coarse or not any(search.equations[e] for e in phases.searched):
        return True
    if phases.phase.joint:  # The residual is measurement noise, and was weighted as such.
        return False
    evidence = Independent(rows, search.equations, phases.searched)
    if not rows.weak:
        return not all(map(evidence.explained, phases.searched))
    return bool(misfits(evidence))


def _follow(
    record: Record,
    search: Search,
    guesses: Sequence[Sequence[Equation]],
    on_stage: Callable[[Search], None],
) -> TrajectorySolver | None:
    """Go on with `search` by the trajectory likelihood. None if no model can be simulated."""
    rules = search.rules
    solver = TrajectorySolver(Likelihood(observe(record), rules.vocabulary, rules.fixed), rules)
    with np.errstate(all="ignore"):  # A trial model may overflow, and then only scores badly.
        if not solver.begin(guesses):
            return None
        search.equations = list(solver.best.equations)
        search.reopen()
        for _ in stages(search, solver, solver):
            on_stage(search)
    search.equations, solver.likelihood.limit = list(solver.best.equations), np.inf
    return solver
