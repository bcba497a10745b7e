"""Finds combinations of terms that are zero throughout the data, to within its noise."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from torchisindy.evidence.bias import WITHIN_NOISE
from torchisindy.evidence.moments import inverse, standardised
from torchisindy.language.terms import Term


class Columns:
    """Holds the standardised Gram matrix of some terms, and the part that noise accounts for."""

    def __init__(
        self, terms: Sequence[Term], gram: np.ndarray, noise: np.ndarray, rounding: float
    ) -> None:
        self.gram, norms = standardised(gram)
        self.noise = noise / np.outer(norms, norms)
        self.allowance = WITHIN_NOISE * self.noise + rounding * np.eye(len(terms))
        self.place = {term: i for i, term in enumerate(terms)}

    def can_replace(self, others: Sequence[Term], term: Term, tight: float) -> bool:
        """Say whether the `others` leave no more of a term than noise, and the share `tight`."""
        block, weights, left = self._regressed([*others, term])
        return left < tight + WITHIN_NOISE * weights @ self.noise[block] @ weights

    def _regressed(self, terms: Sequence[Term]) -> tuple[tuple, np.ndarray, float]:
        """Return their block, the weights that regress the last on the others, and what is left."""
        block = np.ix_(*[[self.place[t] for t in terms]] * 2)
        gram = self.gram[block]
        weights = np.append(-inverse(gram[:-1, :-1]) @ gram[:-1, -1], 1)
        return block, weights, max(float(weights @ gram @ weights), 0.0)

    def relations(self, terms: Sequence[Term], tight: float = np.inf) -> Iterator[list[Term]]:
        """Yield each term that those before it account for, after the ones that are involved.

        However much noise there is, they may leave no more than the share `tight` of its energy.
        """
        basis = [terms[0]]
        spent: set[int] = set()
        for term in terms[1:]:
            if spent.intersection(term):  # A multiple of a relation is no news.
                continue
            trial = [*basis, term]
            block, weights, left = self._regressed(trial)
            if left > min(weights @ self.allowance[block] @ weights, tight):
                basis.append(term)
                continue
            if len(term) == 1:
                spent.add(term[0])
            # A weight no larger than the relation's own error may be there by chance.
            involved = np.abs(weights) > np.clip(3 * np.sqrt(left), 1e-4, 0.3)
            yield list(compress(trial, involved))
