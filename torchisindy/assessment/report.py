"""The one writer of reports. It reads a candidate, and changes nothing.

If rows chose the model on over 100,000 samples, the report studies an even spread of that many, and
scales the standard errors to the whole. A simulation reports on the samples that it saw. Up to 10
equations, a standard error is the larger of the classical one and the sandwich, except under
constraints or for rows with fitted numbers. With `beta` it is that of least squares on the same
terms.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import nan

from torchisindy.assessment.accuracy import free_run, held_out_errors
from torchisindy.assessment.bootstrap import inclusion
from torchisindy.assessment.uncertainty import noise_and_diffusion, uncertainty_of
from torchisindy.assessment.verdict import as_rivals, doubts_of_verdict, verdict_on, weighed_rivals
from torchisindy.assessment.wording import STOP_REASONS, sentence
from torchisindy.evidence.moments import Equations
from torchisindy.findings import Finding
from torchisindy.language.terms import in_order, used_factors
from torchisindy.objectives.objective import Candidate
from torchisindy.results.report import ByTerm, FittedNumber, Report, Stage
from torchisindy.search.stages import Search


def outline(
    search: Search,
    names: Sequence[str],
    findings: Iterable[Finding],
    number_errors: dict[int, float] | None = None,
) -> Report:
    """Return what a search alone can report, as it must under a user's own loss."""
    vocabulary = search.rules.vocabulary
    used = used_factors(search.equations)
    errors = number_errors or {}
    return Report(
        stages=[Stage(**vars(stage)) for stage in search.stages],
        stop_reasons={names[e]: STOP_REASONS[why] for e, why in sorted(search.reasons.items())},
        numbers=[
            FittedNumber(str(vocabulary.factors[owner]), vocabulary.numbers[k], errors.get(k, nan))
            for k, owner in enumerate(vocabulary.owners)
            if owner in used
        ],
        warnings=[sentence(finding) for finding in findings],
    )


def report_on(
    winner: Candidate,
    findings: Iterable[Finding],
    idle_columns: Sequence[str] = (),
    resamples: int = 0,
    seed: int = 0,
    runs: int = 1,
) -> Report:
    """Return the report on a candidate for so many `runs`.

    Each figure is taken with the objective that chose it.
    """
    objective, search = winner.objective, winner.search
    names, spell = objective.signature.equations, search.rules.vocabulary.spell

    def by_equation(values: Iterable[float]) -> dict[str, float]:
        pairs = zip(search.rules.searched, values, strict=False)
        return {names[e]: float(value) for e, value in pairs if e not in objective.hidden}

    def by_term(values: Equations, scale: float = 1.0) -> ByTerm:
        return {
            names[e]: {spell(term): scale * row[term] for term in in_order(row)}
            for e, row in values.items()
        }

    errors, number_errors = objective.standard_errors()
    held_out = held_out_errors(objective)
    run = free_run(objective)
    findings = [*findings, *run.findings]
    weighed = weighed_rivals(winner, findings)
    rivals = as_rivals(winner, weighed)
    verdict = verdict_on(winner, rivals)
    findings += doubts_of_verdict(verdict, rivals, findings)
    noise, diffusion = noise_and_diffusion(winner)
    noises = enumerate(zip(objective.signature.variables, noise, strict=False))
    effects = objective.effects
    spread: Equations = {}
    for (e, term), effect in effects.each.items():
        spread.setdefault(e, {})[term] = effect.deviation(search.equations[e][term])
    return replace(
        outline(search, names, findings, number_errors),
        verdict=verdict,
        rivals=rivals,
        uncertainty=uncertainty_of(winner, weighed),
        summary=objective.summary,
        noise={name: each for v, (name, each) in noises if v not in objective.hidden},
        diffusion=by_equation(diffusion),
        r_squared=by_equation(1 - share for share in objective.unexplained),
        standard_errors=by_term(errors, scale=objective.share**0.5),
        one_step_error=by_equation(held_out.one_step),
        rollout_error=by_equation(held_out.rollout),
        rollout_steps=held_out.steps,
        free_run_error=by_equation(run.error),
        free_run_steps=run.steps,
        trapping_region=winner.trapping_region,
        inclusion=by_term(inclusion(objective, resamples, seed)) if resamples else {},
        by_run=[by_term(dict(enumerate(objective.of_run(k)))) for k in range(runs) if effects],
        spread=by_term(dict(sorted(spread.items()))),
        notes=[sentence(note) for note in objective.notes],
        left_out=[*objective.left_out, *idle_columns],
    )
