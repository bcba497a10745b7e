"""The objective of fields: weighted least squares on the weak form of a PDE."""

from collections.abc import Iterator
from functools import cached_property
from math import prod

import numpy as np

from torchisindy.data.fields.record import FieldRecord
from torchisindy.evidence.fields.evidence import Sums
from torchisindy.evidence.moments import Dictionaries, Equations, Moments, inverse
from torchisindy.evidence.relations import Columns
from torchisindy.field_problem import FieldProblem
from torchisindy.findings import Finding, finding
from torchisindy.language.terms import Column, Term
from torchisindy.objectives.objective import Faithfulness, Objective
from torchisindy.search.criterion import LOW_DEGREE, price_of
from torchisindy.search.fields import Fields, effective, leaves_misfit
from torchisindy.search.loop import run_stages
from torchisindy.search.rivals import Alternatives
from torchisindy.search.stages import Search
from torchisindy.search.truncation import Sized, truncation_terms

# A term could be replaced if this few others account for all but this share of it, within noise.
MOST_RIVALS, TIGHT = 6, 1e-4
# On clean fields, a share below this is the error of the grid.
RESOLVED = 1e-8
# Misfit below this share of the target is no news.
NEGLIGIBLE = 1e-5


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
    def searched(cls, problem: FieldProblem, source: Fields | None = None) -> "WeakFormObjective":
        """Return the objective at the end of a search from the problem's start."""
        source = source or Fields(problem.layout, problem.tiles)
        return cls(run_stages(problem.search(), source, source), source, problem)

    @cached_property
    def sums(self) -> dict[int, Sums]:
        return self.weak_form.sums(self.around)

    @cached_property
    def lead(self) -> float:  # type: ignore[override]
        residuals = self.weak_form.residuals.values()
        rows = max(np.mean([each.count for each in residuals]), 1.0)
        price = price_of(self.search.rules, self.search.equations, rows)
        return sum(each.gain for each in residuals) - price

    @cached_property
    def findings(self) -> list[Finding]:  # type: ignore[override]
        search = self.search
        found = list(_ambiguities(search, self.problem.record, self.around, self.sums))
        empty = [e for e in self.around if not search.equations[e]]
        if len(empty) == len(self.around):
            return [finding("no law in the field")]
        if names := [self.signature.equations[e] for e in empty if e not in self.misfit]:
            found.append(finding("no term in the field", equations=names))
        return found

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
        sums = {
            e: self.sums[e].of([self.around[e].index(term) for term in terms])
            for e, terms in dictionaries.items()
        }
        moments = self.weak_form.of_sums(dictionaries, sums, corrected)
        return [self.weak_form.resolved(effective(moments, self.weak_form))] * len(parts)

    @cached_property
    def alternatives(self) -> Alternatives:
        """Return the rivals one move away, except those that only add a truncation error."""
        current = self.search.current

        def adds_an_artefact(equations: Equations) -> bool:
            found = truncation_terms(self.sized_terms(current | equations))
            is_wider = all(current[e].keys() <= each.keys() for e, each in equations.items())
            return is_wider and any(term not in current[e] for e, term in found)

        groups = super().alternatives
        return [[each for each in own if not adds_an_artefact(each.equations)] for own in groups]

    def sized_terms(self, equations: Equations) -> dict[Column, Sized]:
        """Return the measures of each term by which a truncation error is known."""
        rules, layout = self.search.rules, self.problem.layout
        sized = {}
        for e, around in self.around.items():
            terms = list(equations[e])
            gram = self.sums[e].of([around.index(term) for term in terms]).gram[1:, 1:]
            on_grid = np.array([layout.on_grid(e, term, equations[e][term]) for term in terms])
            # A term's effect is what the others could not make up for.
            effects = np.abs(on_grid) / np.sqrt(inverse(gram).diagonal() * (on_grid @ gram @ on_grid))
            for term, c, effect in zip(terms, on_grid, effects, strict=True):
                sized[e, term] = Sized(len(term), rules.degree(term) - len(term), abs(c), effect)
        return sized


def _ambiguities(
    search: Search, record: FieldRecord, around: dict[int, list[Term]], sums: dict[int, Sums]
) -> Iterator[Finding]:
    signature, spell = record.signature, search.rules.vocabulary.spell
    jets = signature.jets
    count = len(signature.variables)
    carried = [
        len(term) == 1
        and term[0] < len(jets)
        and jets[term[0]].source == e
        and sum(jets[term[0]].orders) == 1
        for e in around
        for term in search.equations[e]
    ]
    if carried and all(carried) and len(record.runs) == 1:
        yield finding("travelling wave")
        return

    def kind(term: Term) -> set[int]:
        return set().union(*map(search.rules.vocabulary.inputs_of, term))

    # Given fields often obey identities, such as that of a velocity and its curl. That is no news.
    derived = {f for f, jet in enumerate(jets) if jet.source >= count and any(jet.orders)}
    for e, terms in around.items():
        own = list(search.equations[e])
        simple = (term for term in terms if search.rules.degree(term) <= LOW_DEGREE)
        others = [term for term in simple if term not in own and derived.isdisjoint(term)]
        columns = Columns(terms, sums[e].gram[1:, 1:], sums[e].noise[1:, 1:], RESOLVED)
        for relation in columns.relations(own + others, TIGHT) if own else ():
            term, *rivals = relation
            # Any function of a field is close to a sum of its other functions.
            differs = any(kind(rival) - kind(term) for rival in rivals)
            if term not in own or not differs or len(rivals) > MOST_RIVALS:
                continue
            # Under a large offset the powers of a field are tied, and any term has a tiny part.
            if columns.can_replace(rivals, term, TIGHT):
                yield finding("tied fields", term=spell(term), rivals=list(map(spell, rivals)))
                return
