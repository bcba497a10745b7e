"""Relations among terms that hold throughout the data, such as a conserved sum or a circle."""

import numpy as np

from torchisindy.language.terms import Term, count_monomials, monomials
from torchisindy.search.independent import Independent
from torchisindy.search.rules import Rules

MOST_TERMS = 130
MOST_RELATIONS = 3
# With fewer rows than this for each term, relations appear by chance.
ROWS_PER_TERM = 6


def relations(evidence: Independent, rules: Rules) -> list[list[Term]]:
    """Sets of terms, up to degree 2, of which some combination is zero to within the noise."""
    rows = evidence.rows
    room = min(
        MOST_TERMS, evidence.total(rows.counts().sum(keepdims=True) * 1.0)[0] / ROWS_PER_TERM
    )
    used = {f for equation in evidence.equations for term in equation for f in term}
    factors = [f for f in rules.factors if f < len(rules.vocabulary.inputs) or f in used]
    degrees = [
        d
        for d in range(1, min(rules.max_degree, 2) + 1)
        if count_monomials(len(factors), d) <= room
    ]
    if not degrees:
        return []
    terms = [t for t in monomials(factors, degrees[-1]) if rules.vocabulary.is_reduced(t)]
    gram, noise = evidence.column_grams(terms)
    norms = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    gram, noise = (each / np.outer(norms, norms) for each in (gram, noise))
    exact = 1e-12 + 100 * evidence.precision

    found: list[list[Term]] = []
    basis = [0]
    for j in range(1, len(terms)):
        if any(set(relation[-1]) <= set(terms[j]) and len(relation[-1]) == 1 for relation in found):
            continue  # A multiple of a relation is no news.
        weights = np.zeros(len(terms))
        weights[basis] = -np.linalg.solve(gram[np.ix_(basis, basis)], gram[basis, j])
        weights[j] = 1
        left = weights @ gram @ weights
        if left > 1.5 * weights @ noise @ weights + exact * weights @ weights:
            basis.append(j)
            continue
        involved = np.abs(weights) > max(min(3 * np.sqrt(max(left, 0)), 0.3), 1e-4)
        found.append([terms[i] for i in np.flatnonzero(involved)])
        if len(found) == MOST_RELATIONS:
            break
    return found
