"""The objective of fields: weighted least squares on the weak form of a PDE."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import prod

import numpy as np

from torchisindy.evidence.fields.evidence import Sums
from torchisindy.evidence.moments import (
    TYPICAL_PRICE,
    Dictionaries,
    Equations,
    Moments,
    inverse,
    with_constant,
)
from torchisindy.field_problem import FieldProblem
from torchisindy.findings import Finding, finding
from torchisindy.language.terms import CONSTANT, Column, Term
from torchisindy.objectives.field_ties import ambiguities
from torchisindy.objectives.objective import Faithfulness, Objective
from torchisindy.search.criterion import CLOSE_CALL, price_of
from torchisindy.search.field_errors import FREEDOM, effective, leaves_misfit
from torchisindy.search.field_terms import diffusion, highest_derivative
from torchisindy.search.fields import Fields
from torchisindy.search.loop import run_stages
from torchisindy.search.rivals import Alternative, Alternatives
from torchisindy.search.stages import Search
from torchisindy.search.truncation import Sized, truncation_terms

# Misfit below this share of the target is no news.
NEGLIGIBLE = 1e-5
# A grid shows a bump whose deviation is this many steps.
RESOLVED_WIDTH = 2


class FieldObjective(Objective):
    """What the objectives of fields share. The whole record is one piece."""

    misfit_kind, pieces = "field misfit", 1
    lead: float
    """By how much the criterion prefers the equations to having no law."""

    def __init__(self, search: Search, problem: FieldProblem) -> None:
        super().__init__(search)
        self.problem = problem
        self.signature = problem.record.signature
        self.summary, self.left_out = problem.summary, problem.left_out
        self.noise = problem.survey.noise_level[: len(self.signature.variables)].tolist()
        self.samples = sum(prod(tile.shape) for tile in problem.tiles)

    @property
    def notes(self) -> list[Finding]:  # type: ignore[override]
        return [finding("read as", assumed=each) for each in self.problem.record.runs[0].notes]

    @property
    def settles(self) -> bool:  # type: ignore[override]
        """Say whether the equations have terms, leave only noise, and have no close rival."""
        search = self.search
        has_terms = all(search.equations[e] for e in search.rules.searched)
        return self.holds and has_terms and not any(search.close_calls.values())


class WeakFormObjective(FieldObjective):
    """Its figures come from the tiles that the terms were chosen on."""

    faithfulness = Faithfulness.ROWS_OF_A_FLOW

    def __init__(
        self,
        search: Search,
        source: Fields,
        problem: FieldProblem,
        artefacts: Equations | None = None,
    ) -> None:
        """The `artefacts` are terms that the record holds, and that are no part of its law."""
        super().__init__(search, problem)
        self.source = source
        self.evidence = self.weak_form = source.searched_rows(search, artefacts)
        self.share = self.weak_form.samples / self.samples
        self.around = search.surroundings(self.evidence, self.weak_form.searched)
        self.unexplained = self.own_moments[0].unexplained(search.current).tolist()
        self.misfit = [
            e
            for e, share in zip(self.around, self.unexplained, strict=True)
            if leaves_misfit(self.weak_form.residuals[e]) and share > NEGLIGIBLE
        ]
        self.holds = not self.misfit
        self.artefacts = artefacts or {}

    @classmethod
    def searched(
        cls, problem: FieldProblem, source: Fields | None = None, start: Search | None = None
    ) -> "WeakFormObjective":
        """Return the objective at the end of a search, by default from the problem's start."""
        source = source or Fields(problem.layout, problem.tiles)
        return cls(run_stages(start or problem.search(), source, source), source, problem)

    @cached_property
    def sums(self) -> dict[int, Sums]:
        return self.weak_form.sums(self.around)

    def _sums_of(self, e: int, terms: Sequence[Term]) -> Sums:
        if not set(terms) <= set(self.around[e]):
            return self.weak_form.sums({e: terms})[e]
        return self.sums[e].of([self.around[e].index(term) for term in terms])

    @cached_property
    def price(self) -> float:
        rows = np.mean([each.count for each in self.weak_form.residuals.values()])
        # A required term has no rivals, but against having no law it must pay like any other.
        return price_of(
            replace(self.search.rules, include={}), self.search.equations, max(float(rows), 1.0)
        )

    @cached_property
    def score(self) -> tuple[bool, float]:  # type: ignore[override]
        """Return whether it leaves misfit, and its criterion. Each fit has its own weights."""
        beyond = np.array([each.beyond_noise for each in self.weak_form.residuals.values()])
        return not self.holds, FREEDOM * np.log1p(beyond / FREEDOM).sum() + self.price

    @cached_property
    def lead(self) -> float:  # type: ignore[override]
        equations = self.search.equations
        # A field's own drift or growth is no law, if forcing moves the field more than that does.
        drifts = (set(equations[e]) <= {CONSTANT, (e,)} for e in self.around)
        if all(drifts) and self.misfit and min(self.unexplained) > 1 / 2:
            return -self.price
        return sum(each.gain for each in self.weak_form.residuals.values()) - self.price

    @cached_property
    def findings(self) -> list[Finding]:  # type: ignore[override]
        search = self.search
        found = list(ambiguities(search, self.source, self.problem.record, self.around, self.sums))
        found += self._of_hidden_diffusion()
        empty = [e for e in self.around if not search.equations[e]]
        if len(empty) == len(self.around):
            return [finding("no law in the field")]
        if names := [self.signature.equations[e] for e in empty if e not in self.misfit]:
            found.append(finding("no term in the field", equations=names))
        return found

    def _of_hidden_diffusion(self) -> list[Finding]:
        """Say if noise could hide diffusion that the grid resolves, in a law that has none."""
        search, signature = self.search, self.signature
        if self.misfit or signature.order == 2 or highest_derivative(search) >= 2:
            return []
        offered = diffusion(search.rules, signature)
        terms = {e: [*search.equations[e], *offered[e]] for e in offered}
        selection = self.selection(self.moments_of_all(with_constant(terms)))
        chosen = selection.mask(terms)
        fitted, errors = selection.refit(chosen), selection.standard_errors(chosen)
        frames = max(len(run.coordinates[0]) for run in self.problem.record.runs)
        for e, curvatures in offered.items():
            for term in curvatures:
                most = fitted[e].get(term, 0.0) + 2 * errors[e].get(term, 0.0)
                # That is the variance, in squared steps, by which it would spread a point.
                if 2 * frames * self.problem.layout.on_grid(e, term, most) > RESOLVED_WIDTH**2:
                    spelled = search.rules.vocabulary.spell(term)
                    return [finding("hidden diffusion", term=spelled, most=most)]
        return []

    @property
    def notes(self) -> list[Finding]:  # type: ignore[override]
        """Name the truncation errors that were left out, and those too large for that."""
        spell = self.search.rules.vocabulary.spell
        left_out = [spell(term) for each in self.artefacts.values() for term in each]
        suspects = truncation_terms(self.sized_terms(self.search.current), minor=1.0)
        kept = [spell(term) for _, term in suspects]
        by_kind = {"truncation error": left_out, "like a truncation error": kept}
        return super().notes + [finding(k, terms=terms) for k, terms in by_kind.items() if terms]

    def moments_of(
        self, dictionaries: Dictionaries, parts: np.ndarray, corrected: bool
    ) -> list[Moments]:
        sums = {e: self._sums_of(e, terms) for e, terms in dictionaries.items()}
        moments = self.weak_form.of_sums(dictionaries, sums, corrected)
        return [self.weak_form.resolved(effective(moments, self.weak_form))] * len(parts)

    @cached_property
    def alternatives(self) -> Alternatives:
        """Return the rivals one move away, by the noise that each meets. No artefact is one."""
        return [[*filter(None, map(self._as_rival, group))] for group in super().alternatives]

    def _as_rival(self, move: Alternative) -> Alternative | None:
        current = self.search.current
        [(e, equation)] = move.equations.items()
        if not current[e].keys() < equation.keys():
            return move
        [added] = equation.keys() - current[e].keys()
        if (e, added) in truncation_terms(self.sized_terms(current | move.equations)):
            return None
        if move.lag > CLOSE_CALL:
            return move
        ratio = self.weak_form.noise_ratios(e, [*current[e], added])[-1]
        gain = max(TYPICAL_PRICE - move.lag, 0.0)
        return move._replace(lag=move.lag + gain * (1 - 1 / ratio))

    def standard_errors(self) -> tuple[Equations, dict[int, float]]:
        errors, _ = super().standard_errors()
        for e, own in errors.items():
            if own:
                ratios = self.weak_form.noise_ratios(e, list(own))
                errors[e] = dict(zip(own, list(own.values()) * np.sqrt(ratios), strict=True))
        return errors, {}

    def sized_terms(self, equations: Equations) -> dict[Column, Sized]:
        """Return the measures of each term by which a truncation error is known."""
        rules, layout = self.search.rules, self.problem.layout
        sized = {}
        for e in rules.searched:
            terms = list(equations[e])
            gram = self._sums_of(e, terms).gram[1:, 1:]
            on_grid = np.array([layout.on_grid(e, term, equations[e][term]) for term in terms])
            # A term's effect is what the others could not make up for.
            effects = np.abs(on_grid) / np.sqrt(
                inverse(gram).diagonal() * (on_grid @ gram @ on_grid)
            )
            for term, c, effect in zip(terms, on_grid, effects, strict=True):
                sized[e, term] = Sized(len(term), rules.degree(term) - len(term), abs(c), effect)
        return sized
