"""The report on equations that the trajectory likelihood chose."""

from collections.abc import Iterator

import numpy as np

from torchisindy.assessment.doubts import FEW_SAMPLES, doubts, doubts_of_search, few, structured
from torchisindy.assessment.endurance import endure
from torchisindy.data.tables import counted
from torchisindy.evidence.independent import Independent
from torchisindy.evidence.misfit import misfits
from torchisindy.evidence.trajectory.continuation import WHITE
from torchisindy.evidence.trajectory.evidence import TrajectoryEvidence
from torchisindy.evidence.trajectory.likelihood import Fit
from torchisindy.language.system import System
from torchisindy.language.terms import in_order
from torchisindy.results.report import Report
from torchisindy.search.phases import Phases
from torchisindy.search.selection import Selection
from torchisindy.search.stages import Search
from torchisindy.search.trajectory import TrajectorySolver

# A smooth error below this share of a deviation may be a solver's or a filter's, unless more terms
# would cut it by this factor.
SMOOTH_ERROR, TELLING = 0.01, 4.0


def complete_report(
    report: Report, search: Search, solver: TrajectorySolver, phases: Phases | None
) -> Report:
    """Replace what the rows said, if there were any, by what the likelihood says."""
    fit, vocabulary = solver.best, search.rules.vocabulary
    data, signature = fit.data, fit.data.signature
    names, variables, runs = signature.equations, signature.variables, len(fit.starts)
    report.summary = (
        f"A {signature.kind} of {counted(len(variables), 'variable')}, fitted on "
        f"{len(data.y):,} samples{f' in {runs:,} runs' * (runs > 1)}, by its trajectory"
    )
    measurement, process = fit.noise.variances(data)
    report.noise = dict(zip(variables, np.sqrt(measurement.mean(0)).tolist(), strict=True))
    if solver.forced and fit.independence.min() > WHITE:
        diffusion = np.sqrt(process.sum(0) / data.durations.sum())
        report.diffusion = {names[e]: float(diffusion[e]) for e in solver.searched}
    report.left_out = data.left_out + [what for what in report.left_out if "as a factor" in what]

    found = {e: in_order(fit.equations[e]) for e in solver.searched}
    report.standard_errors = {names[e]: {} for e in found}
    if any(found.values()):
        evidence = TrajectoryEvidence(solver.likelihood, fit, solver.independence)
        selection = Selection(evidence.moments(found), search.rules)
        for e, errors in selection.standard_errors(selection.mask(found)).items():
            report.standard_errors[names[e]] = {
                vocabulary.spell(t): errors[t] for t in in_order(errors)
            }

    report.warnings = list(_doubts(search, solver, phases))
    system = System(signature, vocabulary, fit.equations)
    endure(report, system, data, fit.starts)
    return report


def _doubts(search: Search, solver: TrajectorySolver, phases: Phases | None) -> Iterator[str]:
    signature, smooth = solver.best.data.signature, _misfits(solver)
    if phases is None:
        if (samples := len(solver.best.data.y)) < FEW_SAMPLES:
            yield few(samples)
        yield from doubts_of_search(search, signature.equations)
        if smooth:
            yield structured([signature.equations[e] for e in smooth])
        return
    # An error in one equation spreads to all variables. The rows can tell where it began.
    evidence = Independent(phases.thinned, search.equations, phases.searched)
    lacking = (misfits(evidence) or smooth) if smooth else []
    yield from doubts(evidence, search, lacking, rates_read=False)


def _misfits(solver: TrajectorySolver) -> list[int]:
    """The equations whose variable errs smoothly, in a way that only the model is to blame for."""
    fit: Fit = solver.best
    closest = np.min([each.error for each in solver.rivals], axis=0)
    blamed = (fit.error > SMOOTH_ERROR) | (fit.error > TELLING * closest)
    return [solver.searched[v] for v in np.flatnonzero(blamed & (fit.independence < WHITE))]
