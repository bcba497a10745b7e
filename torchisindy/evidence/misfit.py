"""Tells where the residual is not noise, because no law in the dictionary fits exactly."""

import numpy as np

from torchisindy.evidence.independent import Independent
from torchisindy.evidence.residuals import neighbours_agree
from torchisindy.language.terms import used_factors
from torchisindy.tensors import to_numpy

# A flow's mean squared residual, in multiples of its noise, beyond which it is misfit.
EXCESS = 2.0
# Enough states to tell that correlation from chance.
NEIGHBOURS_SURVEYED = 2000
# Neighbours are only close in a few dimensions. With more inputs, those in use stand for them all.
MOST_FACTORS = 6


def misfits(evidence: Independent) -> list[int]:
    """Return the searched equations whose residual has a structure that noise would not have."""
    if evidence.rows.weak:
        limit = EXCESS + 10 / np.sqrt(evidence.samples)
        return [e for e in evidence.searched if evidence.excess[evidence.place[e]] > limit]
    inexact = [e for e in evidence.searched if not evidence.explained(e)]
    if not inexact:
        return []
    chunk = next(evidence.chunks())
    real = to_numpy(chunk.batch.valid).ravel() > 0
    chosen = np.flatnonzero(real)[:: real.sum() // NEIGHBOURS_SURVEYED + 1]
    factors = to_numpy(chunk.factors.flatten(1))[:, chosen]
    residuals = to_numpy(chunk.residual.flatten(1))[:, chosen]
    inputs = range(len(evidence.rows.vocabulary.inputs))
    flags = np.zeros(len(evidence.equations))
    for e in inexact:
        used = used_factors([evidence.equations[e]])
        states = factors[inputs if len(inputs) < MOST_FACTORS else used[:MOST_FACTORS]]
        flags[e] = len(states) and neighbours_agree(states, residuals[evidence.place[e]])
    return np.flatnonzero(evidence.total(flags)).tolist()
