"""Relations among terms that hold throughout the data, such as a conserved sum or a circle."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import compress

import numpy as np

from torchisindy.evidence.bias import WITHIN_NOISE
from torchisindy.evidence.independent import Independent
from torchisindy.evidence.moments import standardised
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
    """Terms, up to degree 2, of which some combination is zero to within the noise.

    First come the powers of a single factor that its lower powers account for, because it hardly
    varies. Then come the relations among the other terms, each as the set of terms in it.
    """
    terms = _candidates(evidence, rules)
    if not terms:
        return [], []
    columns = _Columns(evidence, terms)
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
    """The terms in the inputs and the functions in use, up to a degree that the rows can judge."""
    [rows] = evidence.total(evidence.rows.counts().sum(keepdims=True).astype(float))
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


class _Columns:
    """The standardised Gram matrix of `terms`, and what noise and rounding account for in it."""

    def __init__(self, evidence: Independent, terms: Sequence[Term]) -> None:
        gram, noise = evidence.column_grams(terms)
        self.gram, norms = standardised(gram)
        noise = noise / np.outer(norms, norms)
        rounding = 1e-12 + 100 * evidence.precision
        self.allowance = WITHIN_NOISE * noise + rounding * np.eye(len(terms))
        self.place = {term: i for i, term in enumerate(terms)}

    def relations(self, terms: Sequence[Term]) -> Iterator[list[Term]]:
        """For each term that those before it account for: the ones involved, then itself."""
        basis = [terms[0]]
        spent: set[int] = set()
        for term in terms[1:]:
            if spent.intersection(term):  # A multiple of a relation is no news.
                continue
            trial = [*basis, term]
            block = np.ix_(*[[self.place[t] for t in trial]] * 2)
            gram = self.gram[block]
            weights = np.append(-np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]), 1)
            left = max(weights @ gram @ weights, 0)
            if left > weights @ self.allowance[block] @ weights:
                basis.append(term)
                continue
            if len(term) == 1:
                spent.add(term[0])
            # A weight no larger than the relation's own error may be there by chance.
            involved = np.abs(weights) > np.clip(3 * np.sqrt(left), 1e-4, 0.3)
            yield list(compress(trial, involved))
