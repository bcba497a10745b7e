"""The coordinates in which an optimizer sees a stage: how weights stand for coefficients."""

from collections.abc import Iterable, Sequence

import numpy as np

from torchisindy.evidence import moments
from torchisindy.language.terms import CONSTANT, Term
from torchisindy.nn.head import Slot
from torchisindy.search.candidates import Child

Scaling = dict[int, dict[Term, Slot]]

# A column counts as varying by this share of its energy, lest a near constant take huge steps.
LEAST_SPREAD = 1e-4


def standardised(
    gram: np.ndarray, place: dict[Term, int], terms: Iterable[Term], size: float, centred: bool
) -> dict[Term, Slot]:
    """Return slots in which a weight of 1 gives a column the energy `size`, as in a Lasso."""
    slots = {}
    for term in terms:
        j = 1 + place[term]
        projection = {}
        spread = gram[j, j]
        if term and centred and gram[one := 1 + place[CONSTANT], one] > 0:
            projection[CONSTANT] = mean = float(gram[j, one] / gram[one, one])
            spread = max(spread - mean * gram[j, one], LEAST_SPREAD * spread)
        slots[term] = Slot(float(np.sqrt(size / spread)) if spread > 0 else 1.0, 0.0, projection)
    return slots


def orthogonal(children: dict[Term, Child], size: float) -> dict[Term, Slot]:
    """Return slots in which it gives that energy to the part of a child that survivors lack."""
    return {
        term: Slot((size / child.energy) ** 0.5, projection=child.projection)
        for term, child in children.items()
    }


def orthonormal(
    gram: np.ndarray, place: dict[Term, int], terms: Sequence[Term], size: float
) -> dict[Term, Slot]:
    """Return slots in which it gives that energy to the part of a term that earlier ones lack."""
    own = [1 + place[term] for term in terms]
    unit, norms = moments.standardised(gram[np.ix_(own, own)])
    np.fill_diagonal(unit, 1 + LEAST_SPREAD)
    whitening = np.linalg.inv(np.linalg.cholesky(unit)) / norms
    gains = whitening.diagonal()
    projections = (-whitening / gains[:, None]).tolist()
    return {
        term: Slot(size**0.5 * gain, projection=dict(zip(terms[:j], projections[j], strict=False)))
        for j, (term, gain) in enumerate(zip(terms, gains.tolist(), strict=True))
    }
