"""Finds the terms of a PDE that its record cannot tell from others."""

from collections.abc import Iterator

from torchisindy.data.fields.record import FieldRecord
from torchisindy.evidence.fields.evidence import Sums
from torchisindy.evidence.relations import Columns
from torchisindy.findings import Finding, finding
from torchisindy.language.signature import Signature
from torchisindy.language.terms import CONSTANT, Term
from torchisindy.search.criterion import LOW_DEGREE
from torchisindy.search.field_terms import diffusion
from torchisindy.search.fields import Fields
from torchisindy.search.stages import Search

# A term could be replaced if this few others account for all but this share of it, within noise.
MOST_RIVALS, TIGHT = 6, 1e-4
# On clean fields, a share below this is the error of the grid.
RESOLVED = 1e-8
# A term that is noise by more than this share would pass for any other.
NOISY = 0.2

Tie = tuple[Term, list[Term]]
"""A chosen term, and those whose sum could take its place."""


def ambiguities(
    search: Search,
    source: Fields,
    record: FieldRecord,
    around: dict[int, list[Term]],
    sums: dict[int, Sums],
) -> Iterator[Finding]:
    """Yield the first reason why other equations would fit too, from the `sums` of `around`."""
    if len(record.runs) == 1 and _is_advection(search, record.signature):
        yield finding("travelling wave")
        return
    ties = (tie for e in around for tie in _ties(search, record.signature, e, around[e], sums[e]))
    if tie := next(ties, None) or next(_of_one_shape(search, source, record.signature), None):
        spell = search.rules.vocabulary.spell
        yield finding("tied fields", term=spell(tie[0]), rivals=list(map(spell, tie[1])))


def _is_advection(search: Search, signature: Signature) -> bool:
    """Say whether every term is a first derivative of its equation's own field."""
    slopes = {(jet.source, (f,)) for f, jet in enumerate(signature.jets) if sum(jet.orders) == 1}
    columns = {(e, term) for e in search.rules.searched for term in search.equations[e]}
    return bool(columns) and columns <= slopes


def _columns(terms: list[Term], sums: Sums) -> Columns:
    return Columns(terms, sums.gram[1:, 1:], sums.noise[1:, 1:], RESOLVED)


def _ties(
    search: Search, signature: Signature, e: int, terms: list[Term], sums: Sums
) -> Iterator[Tie]:
    """Yield the chosen terms that a sum of a few simple `terms` equals."""
    rules, own = search.rules, list(search.equations[e])

    def inputs(term: Term) -> set[int]:
        return set().union(*map(rules.vocabulary.inputs_of, term))

    # Given fields often obey identities, such as that of a velocity and its curl. That is no news.
    jets, count = enumerate(signature.jets), len(signature.variables)
    derived = {f for f, jet in jets if jet.source >= count and any(jet.orders)}
    simple = (term for term in terms if rules.degree(term) <= LOW_DEGREE)
    others = [term for term in simple if term not in own and derived.isdisjoint(term)]
    columns = _columns(terms, sums)
    for term, *rivals in columns.relations(own + others, TIGHT) if own else ():
        # Any function of a field is close to a sum of its other functions.
        differs = any(inputs(rival) - inputs(term) for rival in rivals)
        # Under a large offset the powers of a field are tied, and any term has a tiny part in that.
        is_tie = term in own and differs and len(rivals) <= MOST_RIVALS
        chosen = [rival for rival in rivals if rival in own]
        is_offset = bool(chosen) and columns.can_replace(chosen, term, TIGHT**0.5)
        if is_tie and not is_offset and columns.can_replace(rivals, term, TIGHT):
            yield term, rivals


def _of_one_shape(search: Search, source: Fields, signature: Signature) -> Iterator[Tie]:
    """Yield a field that is a multiple of its second derivative, as a single mode is.

    Only the smoothest rows can show that under noise.
    """
    for field, (e, curvatures) in enumerate(diffusion(search.rules, signature).items()):
        if (field,) not in search.equations[e] or not curvatures:
            continue
        terms = [CONSTANT, (field,), *curvatures]
        sums = source.smooth_rows(search).sums({e: terms})[e]
        columns = _columns(terms, sums)
        for term in curvatures:
            is_clear = columns.noise.diagonal()[columns.place[term]] < NOISY
            if is_clear and columns.can_replace([CONSTANT, (field,)], term, TIGHT):
                yield (field,), [term]
