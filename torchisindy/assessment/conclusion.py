"""The last step of any search on a record: tidy the equations, and write the report."""

from collections.abc import Mapping
from math import nan

from torchisindy.assessment.accuracy import measure
from torchisindy.assessment.bootstrap import inclusion
from torchisindy.assessment.bounds import bound, doubts_of_constraints
from torchisindy.assessment.doubts import doubts
from torchisindy.assessment.endurance import LONG, MOST_VALUES, RUNS, endure
from torchisindy.data.observations import excerpts
from torchisindy.data.rows import Rows
from torchisindy.data.tables import counted
from torchisindy.evidence.independent import Independent
from torchisindy.evidence.joint import Joint
from torchisindy.evidence.misfit import misfits, strict
from torchisindy.evidence.moments import Equations, with_constant
from torchisindy.evidence.rows import RowEvidence
from torchisindy.language.system import System
from torchisindy.language.terms import CONSTANT, Equation, in_order, used_factors
from torchisindy.results.report import ByTerm, FittedNumber, Report, Stage
from torchisindy.search.direct import BestSubset, Direct, Elimination
from torchisindy.search.forecast import SHRUNK, shrink
from torchisindy.search.numbers import gauss_newton
from torchisindy.search.phases import Phases
from torchisindy.search.plain import PlainSearch
from torchisindy.search.selection import Selection
from torchisindy.search.stages import Search
from torchisindy.search.tied import Tied

# Misfit below this share of the target is a solver's or a file's rounding, and no news.
NEGLIGIBLE = 1e-8


def conclude(
    search: Search, phases: Phases, bootstrap: int = 0, seed: int = 0, final: bool = False
) -> Report:
    """Bring `search.equations` to their `final` form, unless they have it, and report on them."""
    rows, searched, solver = phases.thinned, phases.searched, phases.solver
    evidence = Independent(rows, search.equations, searched)
    structured: list[int] = []
    tied = search.rules.constraints.equations if search.rules.constraints else []
    if not isinstance(search, PlainSearch):
        structured = [] if phases.phase.joint else misfits(evidence)
        if (
            search.rules.grows
            and not final
            and _tidy(
                search, solver, evidence, [e for e in structured if e not in tied], phases.rows
            )
        ):
            evidence, phases.latest = Independent(rows, search.equations, searched), None

    best, before = _best_evidence(phases, evidence), list(search.equations)
    region = bound(search, rows.record, best)
    if search.equations != before:
        evidence, phases.latest = Independent(rows, search.equations, searched), None
        best = _best_evidence(phases, evidence)
    if isinstance(best, Joint):
        evidence.map_noise = best.variance
    accuracy = measure(best, search.equations, search.rules)
    if together := {
        e: search.equations[e] for e in searched if tied and (e in tied or best.coupled)
    }:
        selection = Tied(
            best.moments(with_constant(together), corrected=False), search.rules, together
        )
        accuracy.standard_errors |= selection.standard_errors(selection.mask(together))
    step = gauss_newton(type(best), rows, search.equations, search.rules)
    for e, errors in step.errors.items() if step else ():
        accuracy.standard_errors[e] |= errors
    found = {e: search.equations[e] for e in searched}
    moments = accuracy.moments
    if best is not evidence:
        moments = evidence.moments(with_constant(found), corrected=False)
    unexplained = dict(zip(searched, moments.unexplained(found).tolist(), strict=True))
    names, variables = rows.signature.equations, rows.signature.variables

    def by_name(values: Mapping[int, float]) -> dict[str, float]:
        return {names[e]: value for e, value in values.items()}

    def by_term(values: Mapping[int, Equation]) -> ByTerm:
        spell = rows.vocabulary.spell
        return {names[e]: {spell(t): row[t] for t in in_order(row)} for e, row in values.items()}

    report = outline(search, names)
    report.summary = describe(phases.all_rows)
    report.noise = dict(zip(variables, rows.noise.tolist(), strict=True)) if rows.weak else {}
    report.r_squared = by_name({e: 1 - share for e, share in unexplained.items()})
    report.one_step_error = by_name(accuracy.one_step)
    report.rollout_error = by_name(accuracy.rollout)
    report.rollout_steps = accuracy.steps
    report.standard_errors = by_term(accuracy.standard_errors)
    report.numbers = fitted_numbers(search, step.number_errors if step else {})
    report.trapping_region = region
    report.left_out = rows.survey.left_out
    if bootstrap:
        report.inclusion = by_term(inclusion(best, search, solver, structured, bootstrap, seed))
    lacking = [e for e in structured if unexplained[e] > NEGLIGIBLE]
    if not final:
        report.warnings = doubts_of_constraints(search, report, names)
        report.warnings += doubts(evidence, search, lacking)
        if rows.signature.kind != "regression":
            system = System(rows.signature, rows.vocabulary, search.equations)
            length = max(min(LONG, MOST_VALUES // len(names)), 20)
            data = excerpts(rows.record, rows.survey.stretches, length, RUNS)
            endure(report, system, data, data.starts)
    return report


def outline(search: Search, names: tuple[str, ...]) -> Report:
    """What the search alone can report."""
    reasons = {names[e]: search.reasons[e] for e in sorted(search.reasons)}
    return Report(stages=[Stage(**vars(stage)) for stage in search.stages], stop_reasons=reasons)


def fitted_numbers(search: Search, errors: Mapping[int, float]) -> list[FittedNumber]:
    """Those that the equations use."""
    vocabulary, used = search.rules.vocabulary, used_factors(search.equations)
    return [
        FittedNumber(str(vocabulary.factors[owner]), vocabulary.numbers[k], errors.get(k, nan))
        for k, owner in enumerate(vocabulary.owners)
        if owner in used
    ]


def describe(rows: Rows, method: str = "") -> str:
    """What was fitted, on how much data."""
    signature, runs = rows.signature, len(rows.record.runs)
    if rows.weak and not method:
        method = f"in weak form over segments of {rows.segments.length.max()}"
    return (
        f"A {signature.kind} of {counted(len(signature.variables), 'variable')}, fitted on "
        f"{rows.survey.stretches.samples:,} samples"
        + (f" in {runs:,} runs" if runs > 1 else "")
        + (f", {method}" if method else "")
    )


def _best_evidence(phases: Phases, independent: Independent) -> RowEvidence:
    """Joint weights where the search ended with them. Of a long record, a spread is enough."""
    if not phases.phase.joint:
        return independent
    if isinstance(phases.latest, Joint) and phases.latest.rows is independent.rows:
        return phases.latest
    return Joint(independent.rows, independent.equations, independent.searched)


def _tidy(
    search: Search, solver: Direct, evidence: Independent, structured: list[int], whole: Rows
) -> bool:
    """Where no law is exact, prune terms that only eat misfit, or shrink. Says if any changed."""
    current, rules = search.current, search.rules
    tidied: Equations = {}
    untied = BestSubset() if rules.constraints else solver
    if structured:
        moments = evidence.moments(search.surroundings(evidence, structured))
        for _ in range(3):  # The price depends on the residual, which depends on the terms.
            start = tidied or current
            tidied = untied.solve(search, strict(moments, start, structured), start)
        if whole is not evidence.rows:  # The terms were judged on a spread of a long record.
            dictionaries = {e: in_order([CONSTANT, *current[e], *tidied[e]]) for e in tidied}
            moments = Independent(whole, search.equations, structured).moments(dictionaries)
            selection = Selection(moments, rules)
            tidied = selection.refit(selection.mask(tidied))
    if evidence.rows.signature.kind == "map" and not (
        isinstance(solver, Elimination) or rules.constraints
    ):
        shrunk = shrink(evidence, rules)
        tidied |= shrunk
        search.reasons |= dict.fromkeys(shrunk, SHRUNK)
        search.close_calls |= dict.fromkeys(shrunk)
    search.revise(tidied)
    return bool(tidied)
