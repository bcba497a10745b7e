"""Moving to the sparsest of the equations that a loss cannot tell apart.

A softmax is blind to any function that is added to all its logits. If the loss is blind to the
direction v among the outputs, a multiple of v can be taken from each term's coefficients c. The
multiple that zeroes one of them and has the least `sum(sqrt(|c|))` leaves the most near zero.
"""

from itertools import chain

import numpy as np
from scipy.linalg import qr

from torchisindy.evidence.loss.curvature import BLIND
from torchisindy.evidence.loss.evidence import LossEvidence
from torchisindy.evidence.loss.slopes import ByChainRule
from torchisindy.evidence.moments import standardised
from torchisindy.language.terms import Equation, in_order
from torchisindy.search.rules import Rules
from torchisindy.tensors import to_numpy

# A move must take this share off the sum, which rounding and noise do not.
WORTHWHILE = 0.05


def sparsest(evidence: LossEvidence, rules: Rules) -> list[Equation]:
    """Return equations that give the same loss, with fewer coefficients far from zero."""
    equations = [dict(equation) for equation in evidence.equations]
    for direction, sizes in _blind_directions(evidence):
        moved = np.flatnonzero(direction).tolist()
        for term in in_order(chain(*(equations[e] for e in moved))):
            if all(rules.allows(e, term) and term not in rules.required(e) for e in moved):
                now = np.array([equations[e].get(term, 0.0) for e in moved])
                options = now - (now / direction[moved])[:, None] * direction[moved]
                np.fill_diagonal(options, 0)
                sums = np.sqrt(np.abs([now, *options] * sizes[moved])).sum(1)
                if sums.min() < (1 - WORTHWHILE) * sums[0]:
                    for e, value in zip(moved, options[sums.argmin() - 1].tolist(), strict=True):
                        equations[e][term] = value
    return [
        {term: c for term, c in equation.items() if c or term in rules.required(e)}
        for e, equation in enumerate(equations)
    ]


def _blind_directions(evidence: LossEvidence) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the directions along which no gradient points, each with the gradients' sizes."""
    if isinstance(slopes := evidence.slopes, ByChainRule):
        gram = to_numpy(evidence.probe.reduce(slopes.gradient @ slopes.gradient.T))
        observed = slopes.inputs.samples
    else:
        gram = evidence.decoy_gradients @ evidence.decoy_gradients.T
        observed = evidence.decoy_gradients.shape[1]
    seen = np.flatnonzero(gram.diagonal())
    if not 1 < len(seen) <= observed / 2:
        return []
    correlations, sizes = standardised(gram)
    energies, axes = np.linalg.eigh(correlations[np.ix_(seen, seen)])
    blind = axes[:, energies < BLIND].T
    if not len(blind):
        return []
    # In echelon form, the directions of two separate softmaxes are not mixed.
    pivots = qr(blind, pivoting=True)[2][: len(blind)]
    blind = np.linalg.solve(blind[:, pivots], blind)
    directions = np.zeros((len(blind), len(gram)))
    directions[:, seen] = np.where(np.abs(blind) > BLIND**0.5, blind, 0) / sizes[seen]
    return [(direction, sizes) for direction in directions]
