"""Relations among terms that hold throughout the data, such as a conserved sum or a circle."""

from collections.abc import Iterator, Sequence
from itertools import compress, islice

import numpy as np

from torchisindy.evidence.independent import Independent
from torchisindy.language.terms import CONSTANT, Term, count_monomials, monomials
from torchisindy.search.rules import Rules

# All quadratic terms of 14 factors, whose Gram matrix costs about as much as a stage.
MOST_TERMS = 130
# More would not be read.
MOST_RELATIONS = 3
# With fewer rows than this for each term, relations appear by chance.
ROWS_PER_TERM = 6
# A combination of terms is zero if its energy is below this multiple of its noise's.
WITHIN_NOISE = 1.5


def relations(evidence: Independent, rules: Rules) -> tuple[list[Term], list[list[Term]]]:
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
    for factor in sorted({f for term in terms for f in term}):
        powers = [term for term in (CONSTANT, (factor,), (factor, factor)) if term in terms]
        flat += [relation[-1] for relation in columns.relations(powers)][:1]
    # A multiple of a flat factor is no news.
    still = {term[0] for term in flat}
    others = [t for t in terms if t not in flat and (len(t) < 2 or still.isdisjoint(t))]
    return flat, list(islice(columns.relations(others), MOST_RELATIONS))


def _candidates(evidence: Independent, rules: Rules) -> list[Term]:
    """The terms in the inputs and the functions in use, up to a degree that the rows can judge."""
    [rows] = evidence.total(evidence.rows.counts().sum(keepdims=True).astype(float))
    used = {f for equation in evidence.equations for term in equation for f in term}
    # A function that was fitted or found has met its rivals, and may obey identities of its own.
    used -= {*rules.function_prices, *rules.vocabulary.owners}
    factors = [f for f in rules.factors if f < len(rules.vocabulary.inputs) or f in used]
    for degree in range(min(rules.max_degree, 2), 0, -1):
        if count_monomials(len(factors), degree) <= min(MOST_TERMS, rows / ROWS_PER_TERM):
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
        norms = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        self.gram, noise = gram / np.outer(norms, norms), noise / np.outer(norms, norms)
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
