"""The inputs that a layer meets under a loss, which give every term its size."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import torch

from torchisindy.evidence.loss.curvature import Basis
from torchisindy.evidence.loss.probe import Probe
from torchisindy.evidence.moments import Dictionaries
from torchisindy.evidence.products import term_values
from torchisindy.language.terms import Equation, Term, in_order
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.nn.precision import widest
from torchisindy.tensors import to_numpy

# Sizes and correlations of terms are precise enough on this many samples.
MOST_SAMPLES = 8192
# Eight sines make 28 decoys, which give the noise variance to about a quarter.
SINES = 8
# In radians to a deviation: too fast for a polynomial to follow, slow enough to integrate through.
FREQUENCIES = (8.0, 50.0)

NOT_FINITE = (
    "the loss, its gradient or an input of the `ISINDy` is not finite: check the data and the "
    "`functions`, shorten the rollouts, or lower the learning rate"
)


class Inputs:
    def __init__(self, probe: Probe, equations: Sequence[Equation]) -> None:
        self.probe = probe
        x, independent = probe.inputs(equations)
        self.precision = torch.finfo(x.dtype).eps
        """Of the layer's arithmetic."""
        self.x = x[:, :: x.shape[1] // MOST_SAMPLES + 1].to(widest(x.device))
        self.rounding = torch.finfo(self.x.dtype).eps
        """Of the sums taken here."""
        counts = probe.reduce(self.x.new_tensor([self.x.shape[1], independent]))
        self.samples, self.independent = map(int, to_numpy(counts))
        self.evaluations = x.shape[1]
        """The samples of all calls, in this process."""
        self.factors = probe.vocabulary.evaluate(self.x, dim=0)
        if not np.isfinite(self._mean(self.factors)).all():
            raise ValueError(NOT_FINITE)

    def _mean(self, values: torch.Tensor) -> np.ndarray:
        return to_numpy(self.probe.reduce(values.sum(-1))) / self.samples

    def spread(self, terms: Sequence[Term]) -> tuple[np.ndarray, np.ndarray]:
        """The means and deviations of `terms`, which are in order."""
        values = term_values(self.factors, terms)
        mean = self._mean(values)
        return mean, np.sqrt(self._mean((values - values.new_tensor(mean)[:, None]).square()))

    def gram(self, terms: Sequence[Term]) -> np.ndarray:
        """The mean products of `terms`, which are in order."""
        values = term_values(self.factors, terms)
        sizes = self.probe.reduce(values.abs().amax(1)).clamp(min=1e-30)  # Squares overflow.
        values /= sizes[:, None]
        products = to_numpy(self.probe.reduce(values @ values.T)) / self.samples
        return products * np.outer(*[to_numpy(sizes)] * 2)

    def bases(self, dictionaries: Dictionaries) -> dict[int, Basis]:
        ordered = {e: in_order(terms) for e, terms in dictionaries.items() if terms}
        return {e: Basis.of(terms, self.gram(terms), self.rounding) for e, terms in ordered.items()}

    def decoys(self) -> tuple[Vocabulary, Basis]:
        """Terms that no law holds, and their vocabulary: products of two fast sines of the inputs.

        They are nearly orthogonal as they are, with a root mean square of a half.
        """
        known = self.probe.vocabulary
        rng = np.random.default_rng(0)
        deviation = self.spread([(i,) for i in range(len(known.inputs))])[1]
        varied = np.flatnonzero(deviation) if deviation.any() else np.arange(1)
        chosen = np.resize(rng.permutation(varied), SINES)
        rates = np.geomspace(*FREQUENCIES, SINES) / np.where(deviation > 0, deviation, 1)[chosen]
        sines = [
            f"sin({rate:.6g}*{known.spell((i,))} + {phase + 1})"
            for phase, (i, rate) in enumerate(zip(chosen.tolist(), rates, strict=True))
        ]
        vocabulary = Vocabulary(known.inputs, self.probe.broadcast([*known.functions, *sines]))
        terms: list[Term] = list(combinations(range(len(known), len(vocabulary)), 2))
        return vocabulary, Basis(terms, 2 * np.eye(len(terms)), np.eye(len(terms)) / 2)
