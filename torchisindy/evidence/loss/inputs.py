"""The inputs that a layer meets under a loss, which give every term its size."""

from collections.abc import Iterator, Sequence
from math import prod

import numpy as np
import torch
from torch import Tensor

from torchisindy.evidence.loss.probe import UNUSED, Probe
from torchisindy.evidence.moments import Dictionaries
from torchisindy.evidence.products import Polynomials, distinct, term_values
from torchisindy.language.terms import Equation, Term
from torchisindy.nn.precision import widest
from torchisindy.tensors import blocks, indices, to_numpy

NOT_FINITE = (
    "the loss, its gradient or an input of the `ISINDy` is not finite: check the data and the "
    "`functions`, shorten the rollouts, or lower the learning rate"
)


class Inputs:
    """Means of terms, over the samples of all processes."""

    def __init__(self, probe: Probe, batches: Sequence[Tensor]) -> None:
        """Each of this process's `batches` has the shape (samples, inputs)."""
        if not batches:
            raise ValueError(UNUSED)
        self.probe = probe
        self.batches = batches
        self.precision = torch.finfo(batches[0].dtype).eps
        """Of the layer's arithmetic."""
        self.x = torch.cat(list(batches)).T.to(widest(batches[0].device)).contiguous()
        self.rounding = torch.finfo(self.x.dtype).eps
        """Of the sums taken here."""
        self.samples = int(self._sum(self.x.new_ones(self.x.shape[1])))
        factors = probe.vocabulary.evaluate(self.x, dim=0)
        sizes = probe.reduce(factors.abs().amax(1))
        self.sizes = to_numpy(sizes := sizes + (sizes == 0))
        if not np.isfinite(self.sizes).all():
            raise ValueError(NOT_FINITE)
        self.factors = factors / sizes[:, None]
        """(factors, samples), each over its size, lest high powers overflow."""

    def every(self, stride: int) -> "Inputs":
        """Return the inputs of every `stride`-th batch."""
        return Inputs(self.probe, self.batches[::stride])

    def _sum(self, values: Tensor) -> np.ndarray:
        return to_numpy(self.probe.reduce(values.sum(-1)))

    def _sizes_of(self, terms: Sequence[Term]) -> np.ndarray:
        sizes = self.sizes.tolist()
        return np.array([prod(map(sizes.__getitem__, term)) for term in terms], float)

    def spread(self, terms: Sequence[Term]) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and the deviations of `terms`."""
        values = term_values(self.factors, terms)
        mean = self._sum(values) / self.samples
        variance = self._sum((values - values.new_tensor(mean)[:, None]).square()) / self.samples
        return mean * self._sizes_of(terms), np.sqrt(variance) * self._sizes_of(terms)

    def sizes_of(self, equations: Sequence[Equation]) -> tuple[np.ndarray, np.ndarray]:
        """Return the root mean square of each equation, and its deviation."""
        values = Polynomials(equations)(self.factors * self.factors.new_tensor(self.sizes)[:, None])
        mean = self._sum(values) / self.samples
        variance = self._sum((values - values.new_tensor(mean)[:, None]).square()) / self.samples
        return np.sqrt(mean**2 + variance), np.sqrt(variance)

    def grams(self, dictionaries: Dictionaries) -> dict[int, np.ndarray]:
        """Return the mean products of each equation's terms."""
        grams = {}
        for equations, values, sizes in self._columns(dictionaries):
            sums = to_numpy(self.probe.reduce(values @ values.mT))
            means = sums * sizes[:, None] * sizes[..., None] / self.samples
            for e, gram in zip(equations, means, strict=True):
                grams[e] = gram[: len(dictionaries[e]), : len(dictionaries[e])]
        return grams

    def sums(self, dictionaries: Dictionaries, weights: Tensor) -> dict[int, np.ndarray]:
        """Return the sums of each equation's terms, under `weights` (equations, samples)."""
        found: dict[int, np.ndarray] = {}
        for equations, values, sizes in self._columns(dictionaries):
            own = weights[indices(equations, values)].to(values)
            sums = to_numpy(self.probe.reduce(values @ own[..., None]))[..., 0] * sizes
            found |= {e: s[: len(dictionaries[e])] for e, s in zip(equations, sums, strict=True)}
        return found

    def _columns(
        self, dictionaries: Dictionaries
    ) -> Iterator[tuple[Sequence[int], Tensor, np.ndarray]]:
        """Yield a few equations, their terms' values (equations, terms, samples), and sizes."""
        width = max(map(len, dictionaries.values()), default=0)
        for equations in blocks(list(dictionaries), width * self.samples):
            terms, table = distinct([dictionaries[e] for e in equations])
            values = term_values(self.factors, terms).index_select(
                0, indices(table.ravel(), self.x)
            )
            yield (
                equations,
                values.view(*table.shape, self.x.shape[1]),
                self._sizes_of(terms)[table],
            )
