"""What rows should charge a term where the noise is a share of the value.

Rows take the noise to be even along a segment. A term that lives where its variable is large then
meets more noise than they allow for, and pays its price by chance. Its coefficient is a linear sum
of the samples, `sum of a[k] x[k]`, so its true variance over the assumed one is

    sum of a[k]^2 x[k]^2 / sum of a[k]^2 mean(x^2)

with the mean taken over each segment. That is White's (1980) correction, with a known noise shape.
"""

import numpy as np

from torchisindy.data.stencils import ROUGHNESS_ORDER
from torchisindy.evidence.independent import Independent
from torchisindy.evidence.moments import Equations, inverse
from torchisindy.evidence.products import Monomials
from torchisindy.evidence.residuals import CHANCE
from torchisindy.tensors import to_numpy


def grows_with_the_value(evidence: Independent) -> bool:
    """Say whether a flow's samples are clearly rougher where they are larger."""
    batch = next(evidence.chunks()).batch
    x = to_numpy(batch.x)[..., : evidence.rows.segments.length[batch.number].min()]
    rough = np.abs(np.diff(x, ROUGHNESS_ORDER))
    level = np.abs(x[..., ROUGHNESS_ORDER // 2 : -ROUGHNESS_ORDER // 2])
    if not rough.size:
        return False
    rough, level = (each - each.mean((1, 2), keepdims=True) for each in (rough, level))
    correlation = (rough * level).sum() / np.sqrt(np.square(rough).sum() * np.square(level).sum())
    return bool(correlation > CHANCE * np.sqrt(ROUGHNESS_ORDER / rough.size))


def noise_ratios(evidence: Independent) -> Equations:
    """Return that ratio for each term of a flow of first order, on the first chunk of its rows."""
    chunk = next(evidence.chunks())
    left = to_numpy(chunk.batch.frame.left)
    ratios: Equations = {}
    for e in evidence.searched:
        if terms := list(evidence.equations[e]):
            whitener = to_numpy(chunk.whitener[evidence.place[e]])
            columns = to_numpy(chunk.columns(Monomials(terms))) * whitener
            by_row = np.tensordot(
                inverse(np.tensordot(columns, columns, ((1, 2), (1, 2)))), columns, 1
            )
            influence = np.square((by_row * whitener)[:, :, None] @ left)[:, :, 0]
            squares = np.square(to_numpy(chunk.batch.x[e]))
            is_real = np.abs(left).sum(1) > 0
            even = (squares * is_real).sum(1, keepdims=True) / is_real.sum(1, keepdims=True)
            true, assumed = ((influence * each).sum((1, 2)) for each in (squares, even))
            ratios[e] = dict(zip(terms, (true / assumed.clip(1e-300)).tolist(), strict=True))
    return ratios
