"""The gradient of a loss for terms that the layer does not hold."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from torchisindy.budget import LOOK_AHEAD
from torchisindy.evidence.children import Children, Gradients
from torchisindy.evidence.loss.decoys import Decoys
from torchisindy.evidence.loss.inputs import Inputs
from torchisindy.evidence.loss.probe import Probe
from torchisindy.evidence.moments import Dictionaries, Equations
from torchisindy.evidence.products import term_values
from torchisindy.language.terms import CONSTANT, Equation, Term, in_order, multiply
from torchisindy.tensors import blocks, centred, indices, to_numpy

# Building a child costs about this many times more than the product that scores it.
BUILDING = 50
# The chain rule must give the decoys' true gradients to within this share.
AGREEMENT = 0.01
# Screening many parents takes fewer samples, but never fewer than this.
LEAST_SCREENED = 512
# Where products of two are too many to screen, this many factors are suspected of being in one.
SUSPECTS = 4
# Chance passes this squared deviation in one test of a thousand.
RARE = 11.0


class Slopes(ABC):
    cost: int
    """The multiplications that scoring one child takes."""

    @abstractmethod
    def of(self, dictionaries: Dictionaries) -> dict[int, np.ndarray]:
        """Return the gradient for each equation's terms."""

    @abstractmethod
    def scores(self, parents: Dictionaries) -> Tensor:
        """Return what `Evidence.scores` does."""

    def noise_ratios(self, equations: Equations) -> Equations:
        """Return, where it is known, the noise variance that each term meets, over the mean one."""
        return {}

    def leads(self, equation: int) -> list[Term]:
        """Return what `Evidence.leads` does."""
        return []

    def explained(self, equation: int) -> bool:
        """Say what `Evidence.explained` does."""
        return False


class ByChainRule(Slopes):
    """A term's gradient is the sum of its values, times the gradient at the layer's output.

    That needs no further replay, and no child is built. But it fails for a loss on the layer's
    derivatives, and an adjoint solver weighs its calls out of sight.
    """

    def __init__(self, probe: Probe, x: Tensor, gradient: Tensor) -> None:
        """`x` is (samples, inputs), and `gradient` is (samples, equations)."""
        self.inputs = Inputs(probe, [x])
        self.gradient = gradient.T.to(self.inputs.x).contiguous()
        self.cost = min(self.inputs.samples, 4 * LEAST_SCREENED)

    def agrees(self, decoys: Decoys, measured: np.ndarray) -> bool:
        """Say whether it gives the gradients (equations, decoys) that were `measured`."""
        values = term_values(decoys.vocabulary.evaluate(self.inputs.x, dim=0), decoys.basis.terms)
        implied = to_numpy(self.inputs.probe.reduce(self.gradient @ values.T))
        error = np.linalg.norm(implied - measured, axis=1)
        return bool((error <= AGREEMENT * np.linalg.norm(measured, axis=1)).all())

    def of(self, dictionaries: Dictionaries) -> dict[int, np.ndarray]:
        return self.inputs.sums(dictionaries, self.gradient)

    def noise_ratios(self, equations: Equations) -> Equations:
        """Return White's (1980) variance of each term's gradient, over the classical one."""
        terms = {e: list(equation) for e, equation in equations.items()}
        squares = {e: [multiply(term, *term) for term in listed] for e, listed in terms.items()}
        noise = self._relative(self.gradient).square()
        weighted = self.inputs.sums(squares, noise)
        mean = self.inputs.probe.reduce(noise.sum(1, True)) / self.inputs.samples
        plain = self.inputs.sums(squares, mean.expand_as(noise))
        ratios = {e: (weighted[e] / plain[e].clip(1e-300)).tolist() for e in terms}
        return {e: dict(zip(terms[e], ratios[e], strict=True)) for e in terms}

    def leads(self, equation: int) -> list[Term]:
        """Return every factor if that is affordable, and otherwise the likeliest few."""
        equations, factors = self._unevenness.shape
        ranked = np.argsort(-self._unevenness[equation]).tolist()
        affordable = equations * factors**2 * self.cost <= LOOK_AHEAD / 16
        return [(factor,) for factor in (ranked if affordable else ranked[:SUSPECTS])]

    def explained(self, equation: int) -> bool:
        chance = np.sqrt(2 * np.log(self._unevenness.size) + RARE)
        return bool(np.abs(self._unevenness[equation]).max() < chance)

    @cached_property
    def _unevenness(self) -> np.ndarray:
        """Return Glejser's (1969) statistic for each equation and factor, in standard deviations.

        It says whether the residual is larger where a factor is far from its mean. A missing
        product makes it so for each of its factors, although it need correlate with none of them.
        """
        reduce = self.inputs.probe.reduce
        residual = centred(centred(self._relative(self.gradient)).abs())
        factors = centred(centred(self.inputs.factors).abs())
        norms = reduce(residual.square().sum(1))[:, None] * reduce(factors.square().sum(1))
        correlation = (reduce(residual @ factors.T) / norms.sqrt()).nan_to_num(0.0, 0.0, 0.0)
        return to_numpy(correlation) * self.inputs.samples**0.5

    def _relative(self, gradient: Tensor) -> Tensor:
        """Return each row over its size, lest its products leave the range of float32."""
        return gradient / self.inputs.probe.reduce(gradient.abs().amax(1, True)).clamp(min=1e-37)

    def scores(self, parents: Dictionaries) -> Tensor:
        factors = self.inputs.factors
        children = len(self.gradient) * max(map(len, parents.values())) * len(factors)
        samples = int(max(LOOK_AHEAD / 4 / children, LEAST_SCREENED))
        stride = max(factors.shape[1] // samples, 1)
        gradient = self._relative(self.gradient[indices(list(parents), factors), ::stride])
        chunk = Gradients(factors[:, ::stride], gradient)
        screened = Children([chunk], self.inputs.probe.reduce)
        return screened.scores(range(len(parents)), list(parents.values()))


class ByHolding(Slopes):
    """The terms are put in the layer at zero, so each gradient is right wherever training's is."""

    def __init__(self, inputs: Inputs, equations: Sequence[Equation], evaluations: int) -> None:
        """A batch evaluates the layer on so many samples, which limits the terms that it holds."""
        self.inputs = inputs
        self.equations = equations
        self.evaluations = inputs.probe.broadcast(evaluations)
        self.cost = BUILDING * inputs.samples

    def of(self, dictionaries: Dictionaries) -> dict[int, np.ndarray]:
        owners: dict[Term, list[int]] = {}
        for e, terms in dictionaries.items():
            for term in terms:
                owners.setdefault(term, []).append(e)
        slopes: dict[int, Equation] = {e: {} for e in dictionaries}
        for block in blocks(list(owners), self.evaluations, scale=16):
            equations = [dict(equation) for equation in self.equations]
            for term in block:
                for e in owners[term]:
                    equations[e].setdefault(term, 0.0)
            held = self.inputs.probe.holding(equations)
            gradient = held.by_term(held.measure().gradient)
            for e in slopes:
                slopes[e] |= gradient[e]
        return {e: np.array([slopes[e][t] for t in terms]) for e, terms in dictionaries.items()}

    def scores(self, parents: Dictionaries) -> Tensor:
        factors = [(f,) for f in range(len(self.inputs.factors))]
        mean, deviation = self.inputs.spread(factors)
        distinct = in_order(chain(*parents.values()))
        spread = dict(zip(distinct, zip(*self.inputs.spread(distinct), strict=True), strict=True))
        # Each parent, with the constant first, is followed by its children.
        families = {p: [p, *(multiply(p, *f) for f in factors)] for p in [CONSTANT, *distinct]}
        slopes = self.of(
            {e: [t for p in [CONSTANT, *each] for t in families[p]] for e, each in parents.items()}
        )
        scores = np.zeros((len(parents), max(map(len, parents.values())), len(factors)))
        for rows, (e, listed) in zip(scores, parents.items(), strict=True):
            table = slopes[e].reshape(-1, 1 + len(factors))
            linear, *products = table[:, 1:] - table[:, :1] * mean
            for row, parent, product in zip(rows, listed, products, strict=False):
                parent_mean, parent_deviation = spread[parent]
                with np.errstate(all="ignore"):
                    row[:] = (
                        (product - parent_mean * linear) / parent_deviation if parent else linear
                    )
                    row /= deviation
        return torch.from_numpy(np.abs(scores))
