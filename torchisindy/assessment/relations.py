"""Relations among terms that hold throughout the data, such as a conserved sum or a circle.

They are sought among at most 130 terms. In a regression, or with `beta`, the noise is unknown, so
only exact ones are found.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from torchisindy.evidence.independent import Independent
from torchisindy.evidence.relations import Columns
from torchisindy.findings import Finding, finding
from torchisindy.language.terms import (
    CONSTANT,
    Term,
    count_monomials,
    divisors,
    in_order,
    monomials,
    used_factors,
)
from torchisindy.search.rules import Rules
from torchisindy.search.selection import SMALL_DICTIONARY

# With fewer rows than this for each term, relations appear by chance.
ROWS_PER_TERM = 6


def related_terms(evidence: Independent, rules: Rules, centred: bool) -> Iterator[Finding]:
    """Yield a finding for each kind of relation among the terms, rather than for each relation.

    An offset does no harm to a search that was `centred`.
    """

    def spelled(terms: Iterable[Term]) -> list[str]:
        return [rules.vocabulary.spell(term) for term in terms]

    flat, relations = _relations(evidence, rules)
    if flat and not centred:
        terms = in_order(part for term in flat for part in (term, *divisors(term)))
        factors = in_order(term[:1] for term in flat)
        yield finding("too little variety", terms=spelled(terms), factors=spelled(factors))
    if relations:
        first, *others = (spelled(r if len(r) > 1 else [CONSTANT, *r]) for r in relations)
        clauses = [finding("further relation", terms=terms) for terms in others]
        yield finding("relations", relations=[finding("first relation", terms=first), *clauses])
    if unusable := spelled((f,) for f in sorted(rules.unusable)):
        kind = "unusable factors" if len(unusable) > 1 else "unusable factor"
        yield finding(kind, factors=unusable)


def _relations(evidence: Independent, rules: Rules) -> tuple[list[Term], list[list[Term]]]:
    """Return the terms, up to degree 2, of which some combination is zero within the noise.

    First come the powers of a single factor that its lower powers account for, because it hardly
    varies. Then come the relations among the other terms, each as the set of terms in it.
    """
    terms = _candidates(evidence, rules)
    if not terms:
        return [], []
    gram, noise = evidence.column_grams(terms)
    columns = Columns(terms, gram, noise, 1e-12 + 100 * evidence.precision)
    if np.linalg.eigvalsh(columns.gram - columns.allowance)[0] > 0:
        return [], []
    flat = []
    for factor in used_factors([terms]):
        powers = [term for term in (CONSTANT, (factor,), (factor, factor)) if term in terms]
        flat += [relation[-1] for relation in columns.relations(powers)][:1]
    # A multiple of a flat factor is no news.
    still = {term[0] for term in flat}
    others = [t for t in terms if t not in flat and (len(t) < 2 or still.isdisjoint(t))]
    return flat, list(columns.relations(others))


def _candidates(evidence: Independent, rules: Rules) -> list[Term]:
    """Return the terms in the factors in use, up to a degree that the rows can judge."""
    rows = evidence.count()
    used = set(used_factors(evidence.equations))
    # A function that was fitted or found has met its rivals, and may obey identities of its own.
    used -= {*rules.function_prices, *rules.vocabulary.owners}
    # Lags that a map does without would only repeat its law, a step earlier.
    signature = evidence.rows.signature
    lagged = signature.kind == "map" and signature.lags + len(signature.controls) > 1
    inputs = 0 if lagged else len(rules.vocabulary.inputs)
    factors = [f for f in rules.factors if f < inputs or f in used]
    for degree in range(min(rules.max_degree, 2), 0, -1):
        if count_monomials(len(factors), degree) <= min(SMALL_DICTIONARY, rows / ROWS_PER_TERM):
            terms = filter(rules.is_reduced, monomials(factors, degree))
            return [
                t
                for t in terms
                if rules.grows or len(t) < 2 or any(t in each for each in evidence.equations)
            ]
    return []
