"""The report on a PDE."""

from collections.abc import Iterator
from math import prod

import numpy as np

from torchisindy.assessment.conclusion import outline
from torchisindy.assessment.doubts import doubts_of_search
from torchisindy.assessment.relations import WITHIN_NOISE
from torchisindy.data.fields.record import FieldRecord
from torchisindy.data.tables import counted
from torchisindy.evidence.fields.evidence import Sums
from torchisindy.evidence.misfit import EXCESS
from torchisindy.language.expressions import listing
from torchisindy.language.terms import Term, in_order
from torchisindy.results.report import Report
from torchisindy.search.fields import Fields, FieldSearch
from torchisindy.search.selection import Selection

# A term could be replaced if this few others account for all but this share of it, within noise.
MOST_RIVALS, TIGHT = 6, 1e-4
# On clean fields, a share below this is the error of the grid.
RESOLVED = 1e-8
# Misfit below this share of the target is no news.
NEGLIGIBLE = 1e-5


def report_on(search: FieldSearch, source: Fields, record: FieldRecord) -> Report:
    signature, survey, spell = record.signature, source.layout.survey, search.rules.vocabulary.spell
    names, evidence = signature.equations, source.evidence(search, whole=False)
    search.open, search.expanding = list(evidence.searched), True
    around, search.open = search.expand(evidence), []
    sums = evidence.sums(around)
    moments = evidence.of_sums(around, sums, corrected=False)
    unexplained = dict(zip(around, moments.unexplained(search.current).tolist(), strict=True))
    selection, used = Selection(moments, search.rules), sum(prod(t.shape) for t in source.tiles)

    report, shape = outline(search, names), record.runs[0].arrays[0].shape
    runs, size = len(record.runs), sum(run.arrays[0].size for run in record.runs)
    report.summary = (
        f"A PDE of {counted(len(signature.variables), 'field')}, fitted on {shape[0]:,} frames of "
        f"{' x '.join(map(str, shape[1:]))} points{f' in the first of {runs} runs' * (runs > 1)}"
    )
    report.noise = dict(zip(signature.variables, survey.noise_level.tolist(), strict=False))
    report.r_squared = {names[e]: 1 - share for e, share in unexplained.items()}
    # The coefficients saw all tiles, of which these may be only some.
    errors, share = (
        selection.standard_errors(selection.mask(search.current)),
        evidence.samples / used,
    )
    report.standard_errors = {
        names[e]: {spell(term): row[term] * share**0.5 for term in in_order(row)}
        for e, row in errors.items()
    }
    report.left_out = [f"{1 - used / size:.0%} of the grid, in or near masked regions"] * (
        used < size
    )
    report.warnings = [
        *_ambiguities(search, record, around, sums),
        *doubts_of_search(search, names),
    ]
    if rough := [
        names[e] for e in around if evidence.excess[e] > EXCESS and unexplained[e] > NEGLIGIBLE
    ]:
        report.warnings.append(
            f"The residual of {listing(rough)} is more than noise: a term is missing, or the grid "
            "is too coarse. Try `functions`, `given` fields or `order=2`, or sample more finely."
        )
    if empty := [names[e] for e in around if not search.equations[e] and names[e] not in rough]:
        report.warnings.append(f"No term stood out from the noise in {listing(empty)}.")
    return report


def _ambiguities(
    search: FieldSearch, record: FieldRecord, around: dict[int, list[Term]], sums: dict[int, Sums]
) -> Iterator[str]:
    signature, spell = record.signature, search.rules.vocabulary.spell
    jets, count = signature.jets, len(signature.variables)
    remedy = "Add runs from other starting states."
    carried = [
        len(term) == 1
        and term[0] < len(jets)
        and jets[term[0]].source == e
        and sum(jets[term[0]].orders) == 1
        for e in around
        for term in search.equations[e]
    ]
    if carried and all(carried) and len(record.runs) == 1:
        yield (
            "The record is one travelling wave, and plain advection fits any such wave, whatever "
            f"law shaped it. {remedy}"
        )
        return

    def kind(term: Term) -> set[int]:
        return set().union(*map(search.rules.vocabulary.inputs_of, term))

    # Given fields often obey identities, such as that of a velocity and its curl. That is no news.
    derived = {f for f, jet in enumerate(jets) if jet.source >= count and any(jet.orders)}
    for e, terms in around.items():
        usable = np.array([False, *map(derived.isdisjoint, terms)])
        for term in search.equations[e]:
            rivals = [
                terms[j - 1] for j in sorted(_stand_ins(sums[e], 1 + terms.index(term), usable))
            ]
            # Any function of a field is close to a sum of its other functions.
            if any(kind(rival) - kind(term) for rival in rivals if rival):
                named = listing(list(map(spell, rivals)))
                yield (
                    f"The data cannot tell {spell(term)} from a sum of {named}: "
                    f"the fields are tied by an identity, or keep one shape. {remedy}"
                )
                return


def _stand_ins(sums: Sums, column: int, usable: np.ndarray) -> list[int]:
    """A few other columns that account for this one, by forward selection, if any do."""
    norms = np.sqrt(sums.gram.diagonal()).clip(1e-150)
    gram, noise = (each / np.outer(norms, norms) for each in sums[:2])
    left, chosen = gram.copy(), []
    for _ in range(MOST_RIVALS):
        gain = left[column] ** 2 / left.diagonal().clip(RESOLVED) * usable
        gain[column] = 0
        if left[best := int(gain.argmax()), best] < RESOLVED or not gain.any():
            break
        chosen.append(best)
        left -= np.outer(left[best], left[best]) / left[best, best]
        weights = np.zeros(len(gram))
        weights[column], weights[chosen] = (
            1,
            -np.linalg.solve(gram[np.ix_(chosen, chosen)], gram[chosen, column]),
        )
        if left[column, column] < min(WITHIN_NOISE * weights @ noise @ weights + RESOLVED, TIGHT):
            return [j for j in chosen if abs(weights[j]) > 0.01]
    return []
