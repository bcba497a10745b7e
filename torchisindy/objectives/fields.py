"""The objective of fields: weighted least squares on the weak form of a PDE."""

from collections.abc import Iterator
from math import prod

import numpy as np

from torchisindy.data.fields.record import FieldRecord
from torchisindy.data.tables import counted
from torchisindy.evidence.fields.evidence import Sums
from torchisindy.evidence.misfit import EXCESS
from torchisindy.evidence.moments import Dictionaries, Moments
from torchisindy.evidence.relations import Columns
from torchisindy.findings import Finding, finding
from torchisindy.language.terms import Term
from torchisindy.objectives.objective import Objective
from torchisindy.search.criterion import LOW_DEGREE
from torchisindy.search.fields import Fields
from torchisindy.search.stages import Search

# A term could be replaced if this few others account for all but this share of it, within noise.
MOST_RIVALS, TIGHT = 6, 1e-4
# On clean fields, a share below this is the error of the grid.
RESOLVED = 1e-8
# Misfit below this share of the target is no news.
NEGLIGIBLE = 1e-5


class FieldObjective(Objective):
    """Its figures come from the tiles that the terms were chosen on, taken as one piece."""

    misfit_kind, pieces = "field misfit", 1

    def __init__(self, search: Search, source: Fields, record: FieldRecord) -> None:
        super().__init__(search)
        self.signature = signature = record.signature
        self.evidence = self.weak_form = evidence = source.evidence(search, whole=False)
        self.around = search.surroundings(evidence, evidence.searched)
        self.sums = evidence.sums(self.around)
        self.unexplained = self.own_moments[0].unexplained(search.current).tolist()
        self.noise = source.layout.survey.noise_level.tolist()
        self.misfit = [
            e
            for e, share in zip(self.around, self.unexplained, strict=True)
            if evidence.excess[e] > EXCESS and share > NEGLIGIBLE
        ]
        self.findings = list(_ambiguities(search, record, self.around, self.sums))
        empty = [e for e in self.around if not search.equations[e] and e not in self.misfit]
        if empty:
            names = [signature.equations[e] for e in empty]
            self.findings.append(finding("no term in the field", equations=names))

        self.samples = sum(prod(tile.shape) for tile in source.tiles)
        self.share = evidence.samples / self.samples
        masked = 1 - self.samples / sum(run.arrays[0].size for run in record.runs)
        if masked > 0:
            self.left_out = [f"{masked:.0%} of the grid, in or near masked regions"]
        frames, *points = record.runs[0].arrays[0].shape
        of_runs = f" in the first of {len(record.runs)} runs" if len(record.runs) > 1 else ""
        self.summary = (
            f"A PDE of {counted(len(signature.variables), 'field')}, fitted on {frames:,} frames "
            f"of {' x '.join(map(str, points))} points{of_runs}"
        )

    def moments_of(
        self, dictionaries: Dictionaries, parts: np.ndarray, corrected: bool
    ) -> list[Moments]:
        sums = {
            e: self.sums[e].of([self.around[e].index(term) for term in terms])
            for e, terms in dictionaries.items()
        }
        return [self.weak_form.of_sums(dictionaries, sums, corrected)] * len(parts)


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
            if term in own and differs and len(rivals) <= MOST_RIVALS:
                yield finding("tied fields", term=spell(term), rivals=list(map(spell, rivals)))
                return
