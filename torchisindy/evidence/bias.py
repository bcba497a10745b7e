"""Remove the bias that noise in the terms gives to least squares.

Perturbing the states by their own noise shows how much of a Gram matrix that noise accounts for.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchisindy.data.frames import Frame
from torchisindy.evidence.products import Monomials
from torchisindy.evidence.rows import Chunk
from torchisindy.tensors import every

# The correction is itself noisy. Where a column is all noise, it at most quadruples the variance
# of that column's normal equation. Allowing for less lets false terms fit the correction.
INFLATION = 4
# A combination of terms is zero if its energy is below this multiple of its noise's.
WITHIN_NOISE = 1.5


@dataclass
class Perturbed(Chunk):
    """The change in a chunk when its states are perturbed by their noise."""

    perturbed: Tensor

    def values(self, terms: Monomials) -> Tensor:
        return terms(self.perturbed).sub_(super().values(terms))


def thinned(chunk: Chunk, stride: int) -> Chunk:
    """Every `stride`th sample, weighted so that white noise gives the rows the same covariance.

    Each sample's noise adds its own share to that covariance, and neighbours add much the same.
    Velocities mix their noise and uneven samples differ in weight, so those are kept whole.
    """
    batch = chunk.batch
    frame = chunk.batch.frame
    some = every(stride)
    if stride == 1 or frame.views is not None or len(frame.left) > 1:
        return chunk
    frame = Frame(frame.left[some] * stride**0.5, frame.right[some] * stride**0.5)
    batch = replace(batch, x=batch.x[some], u=batch.u[some], frame=frame)
    factors = chunk.factors[some].contiguous()
    return replace(chunk, batch=batch, factors=factors)


def without_bias(gram: np.ndarray, noise: np.ndarray, precision: float) -> np.ndarray:
    """The Gram matrices of the method of moments, given the part of `gram` that is due to noise.

    Taking the noise out of the normal equations makes them unbiased. Their misfit, weighted by
    their own covariance, then stands in for the part of the residual that the columns span.
    """
    norms = np.sqrt(np.einsum("...ii->...i", gram)[..., 1:, None])
    norms[norms == 0] = 1
    covariance = (gram + INFLATION * noise)[..., 1:, 1:] / norms / norms.mT
    covariance += np.eye(covariance.shape[-1]) * (1e-12 + 100 * precision)
    # The uncorrected right-hand side goes first, to show how much the columns spanned before.
    normal = np.concatenate([gram[..., 1:, :1], (gram - noise)[..., 1:, :]], axis=-1) / norms
    root = torch.from_numpy(np.linalg.cholesky(covariance))
    whitened = torch.linalg.solve_triangular(root, torch.from_numpy(normal), upper=False).numpy()
    unbiased = whitened.mT @ whitened
    spanned = np.minimum(unbiased[..., 0, 0], unbiased[..., 1, 1])
    unbiased[..., 1, 1] += np.maximum(gram[..., 0, 0] - spanned, 0)
    return unbiased[..., 1:, 1:]
