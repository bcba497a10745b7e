"""The report on equations that simulations chose."""

from collections.abc import Iterator

import numpy as np

from torchisindy.assessment.bounds import doubts_of_constraints
from torchisindy.assessment.conclusion import fitted_numbers
from torchisindy.assessment.doubts import FEW_SAMPLES, doubts, doubts_of_search, few, structured
from torchisindy.assessment.endurance import endure
from torchisindy.data.observations import Observations
from torchisindy.data.rows import Rows
from torchisindy.data.sensors import quantum
from torchisindy.data.tables import counted
from torchisindy.evidence.independent import Independent
from torchisindy.evidence.misfit import misfits
from torchisindy.evidence.residuals import WHITE
from torchisindy.evidence.trajectory.continuation import FOLLOWS
from torchisindy.evidence.trajectory.evidence import FreeRunEvidence, Linearised, TrajectoryEvidence
from torchisindy.language.expressions import listing
from torchisindy.language.system import System
from torchisindy.language.terms import in_order
from torchisindy.results.report import Report
from torchisindy.search.following import Follower
from torchisindy.search.machine import MachineSolver
from torchisindy.search.phases import Phases
from torchisindy.search.stages import Search
from torchisindy.search.tied import selection_of
from torchisindy.search.trajectory import TrajectorySolver

# A smooth error below this share of a deviation may be a solver's or a filter's, unless more terms
# would cut it by this factor.
SMOOTH_ERROR, TELLING = 0.01, 4.0
# Rounding to a sensor's steps errs by 0.29 of one, and smoothly where the signal is slow.
ROUNDING = 0.36


def complete_report(
    report: Report, search: Search, solver: Follower, phases: Phases | None
) -> Report:
    """Replace what the rows said, if there were any, by what the simulations say."""
    vocabulary, equations = search.rules.vocabulary, search.equations
    evidence: Linearised
    if isinstance(solver, TrajectorySolver):
        fit, method = solver.best, "by its trajectory"
        data, starts = fit.data, fit.starts
        evidence = TrajectoryEvidence(solver.likelihood, fit, float(fit.independence.mean()))
        _add_noise(report, solver)
        if fit.numbers:
            report.numbers = fitted_numbers(search, dict(enumerate(evidence.number_errors())))
    else:
        data, method = solver.data, f"by free runs of {solver.horizon - 1:,} steps"
        method = method if solver.horizon > 2 else "one step ahead"
        starts = solver.states[data.edges[:-1]]
        windows = solver.runs.data  # Their first samples are given, and they may overlap.
        values = min(windows.seen.sum() - windows.seen[windows.edges[:-1]].sum(), data.spare.sum())
        rows = max(float(solver.best.independence.mean() * values), 1.0)
        evidence = FreeRunEvidence(solver.runs, solver.best, rows)
    signature, runs = data.signature, len(starts)
    report.summary = (
        f"A {signature.kind} of {counted(len(signature.variables), 'variable')}, fitted on "
        f"{len(data.y):,} samples{f' in {runs:,} runs' * (runs > 1)}, {method}"
    )
    report.left_out = data.left_out + [what for what in report.left_out if "as a factor" in what]

    found = {e: in_order(equations[e]) for e in solver.searched}
    report.standard_errors = {signature.equations[e]: {} for e in found}
    if any(found.values()):
        selection = selection_of(evidence.moments(found), search.rules, search.current)
        for e, errors in selection.standard_errors(selection.mask(found)).items():
            report.standard_errors[signature.equations[e]] = {
                vocabulary.spell(t): errors[t] for t in in_order(errors)
            }

    report.warnings = doubts_of_constraints(search, report, signature.equations)
    report.warnings += _doubts(search, solver, data, phases, report)
    if solver.cut_short and search.rules.grows and isinstance(solver, TrajectorySolver):
        report.warnings.append(
            "The search used up its budget, so terms may be missing. Lower `max_degree`, or state "
            "what you know with `include` and `exclude`."
        )
    if isinstance(solver, MachineSolver):
        _as_black_box(report, solver)
    endure(report, System(signature, vocabulary, equations), data, starts)
    return report


def _as_black_box(report: Report, solver: MachineSolver) -> None:
    """Its held-out errors are those that chose it. An approximation's terms mean little alone."""
    names, errors = solver.data.signature.variables, solver.held_out.tolist()
    held_out, steps = dict(zip(names, errors, strict=True)), solver.horizon - 1
    report.one_step_error, report.rollout_error = (held_out, {}) if steps == 1 else ({}, held_out)
    report.rollout_steps = steps * (steps > 1)
    if not solver.lawful:
        report.standard_errors = {}
    if rough := [names[e] for e in _misfits(solver)]:
        report.warnings.append(
            f"The error in {listing(rough)} is more than noise, so the model is an approximation, "
            "and holds only over the range of this record. Check it on fresh data."
        )


def _add_noise(report: Report, solver: TrajectorySolver) -> None:
    data = solver.best.data
    measurement, process = solver.best.noise.variances(data)
    deviations = np.sqrt(measurement.mean(0)).tolist()
    report.noise = dict(zip(data.signature.variables, deviations, strict=True))
    if solver.forced and solver.white:
        diffusion, names = np.sqrt(process.sum(0) / data.durations.sum()), data.signature.equations
        report.diffusion = {names[e]: float(diffusion[e]) for e in solver.searched}


def _doubts(
    search: Search, solver: Follower, data: Observations, phases: Phases | None, report: Report
) -> Iterator[str]:
    names = data.signature.equations
    smooth = [] if isinstance(solver, MachineSolver) else _misfits(solver)
    if phases is None:
        if len(data.y) < FEW_SAMPLES:
            yield few(len(data.y))
        yield from doubts_of_search(search, names)
        if smooth:
            yield structured([names[e] for e in smooth])
        return
    # An error in one equation spreads to all variables. The rows can tell where it began.
    rows = phases.thinned
    evidence = Independent(rows, search.equations, phases.searched)
    lacking = (misfits(evidence) or smooth) if smooth else []
    noise = np.array([*report.noise.values()])
    if not lacking and rows.weak and (rows.noise > 2 * noise).any():
        # The weak form has mistaken a coarse signal for noise, in which any relation would hide.
        plain = Rows(rows.record, rows.survey, rows.vocabulary, plain=True).thinned()
        evidence = Independent(plain, search.equations, phases.searched)
    # Forcing that moves a variable so far in one step may be a motion too fast for the samples.
    kicks = np.array([*report.diffusion.values()]) * np.sqrt(data.signature.step or 1)
    kicked = len(kicks) > 0 and bool((kicks / data.deviation).max() > FOLLOWS)
    yield from doubts(evidence, search, lacking, rates_read=kicked)


def _misfits(solver: Follower) -> list[int]:
    """The equations whose variable errs smoothly, in a way that only the model is to blame for."""
    fit, closest = solver.best, np.min([each.error for each in solver.rivals], axis=0)
    blamed = (fit.error > SMOOTH_ERROR) | (fit.error > TELLING * closest)
    steps = quantum(fit.data.y.T) / fit.data.deviation
    blamed &= fit.error > ROUNDING * steps
    return [solver.searched[v] for v in np.flatnonzero(blamed & (fit.independence < WHITE))]
