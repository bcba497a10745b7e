"""A training loss near some equations, as the least-squares problem that it most resembles.

Twice the loss plays the part of the residual sum of squares. Every gradient is that of a weight
which is really in the layer, so it is right wherever training's own is: under an adjoint, `vmap`
or compilation, and for a loss on the layer's derivatives.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from itertools import chain, compress

import numpy as np
import torch
from torch import Tensor

from torchisindy.evidence.loss.curvature import Differences
from torchisindy.evidence.loss.inputs import NOT_FINITE, Inputs
from torchisindy.evidence.loss.probe import Probe
from torchisindy.evidence.misfit import DECISIVE
from torchisindy.evidence.moments import TYPICAL_PRICE, Dictionaries, Equations, Moments
from torchisindy.language.terms import CONSTANT, Column, Equation, Term, in_order, multiply
from torchisindy.tensors import blocks

# A loss's errors are unknown, so a term must remove this share of it, however many samples agree.
TOLERANCE = 0.01
# A term that makes less than this share of its equation's energy may only be fitting the error of
# a solver. It stays only if it is `DECISIVE`.
NEGLIGIBLE = 1e-6
# A loss this many times above or below the residual that decoys suggest has an offset.
DISAGREEMENT = 20.0
# Noise reaches this multiple of its median square at three deviations.
OUTLYING = 20.0
# The whole Hessian costs one gradient for each term, up to this many.
MOST_COUPLED = 200
# Building a child costs about this many times more than the product that scores it on rows.
BUILDING = 50
# The candidates that give an equation's typical curvature, beside its survivors.
TYPICAL_TERMS = 3


class LossEvidence:
    """Everything is measured when it is first needed."""

    coupled, screens_pairs, name = True, False, "the training loss"

    def __init__(self, probe: Probe, equations: Sequence[Equation]) -> None:
        self.probe = probe
        self.equations = list(equations)
        self.roots: list[tuple[list[Column], np.ndarray]] | None = None
        """Of the Hessian: for each group of equations, its columns and `Differences.root`."""

    def moved(self, changed: Equations) -> "LossEvidence":
        """The evidence nearby. It keeps the inputs, the noise and the Hessian that were found."""
        nearby = copy(self)
        nearby.equations = [changed.get(e, each) for e, each in enumerate(self.equations)]
        vars(nearby).pop("loss", None)
        return nearby

    def refreshed(self, hessian_too: bool) -> "LossEvidence":
        """The same equations, to be measured again."""
        fresh = LossEvidence(self.probe, self.equations)
        fresh.loss = self.loss
        fresh.roots = None if hessian_too else self.roots
        return fresh

    @cached_property
    def loss(self) -> float:
        return self.probe.loss(self.equations)

    @cached_property
    def inputs(self) -> Inputs:
        inputs = Inputs(self.probe, self.equations)  # The user's own errors come out here.
        if not np.isfinite(self.loss):
            raise ValueError(NOT_FINITE)
        return inputs

    @property
    def samples(self) -> int:
        return BUILDING * self.inputs.samples

    def explained(self, equation: int) -> bool:
        return False

    def scores(self, parents: Dictionaries) -> Tensor:
        factors = [(f,) for f in range(len(self.probe.vocabulary))]
        distinct = in_order(chain(*parents.values()))
        means, deviations = (
            dict(zip(distinct, each, strict=True)) for each in self.inputs.spread(distinct)
        )
        mean, deviation = self.inputs.spread(factors)
        children = {p: [multiply(p, *f) for f in factors] for p in distinct}
        slopes = self._slopes(
            {
                e: [CONSTANT, *factors, *listed, *chain(*map(children.__getitem__, listed))]
                for e, listed in parents.items()
            }
        )
        scores = np.zeros((len(parents), max(map(len, parents.values())), len(factors)))
        for rows, (e, listed) in zip(scores, parents.items(), strict=True):
            slope = slopes[e]
            linear = np.array([slope[f] for f in factors]) - mean * slope[CONSTANT]
            for row, p in zip(rows, listed, strict=False):
                products = np.array([slope[child] for child in children[p]]) - mean * slope[p]
                with np.errstate(all="ignore"):
                    row[:] = (products - means[p] * linear) / deviations[p] if p else linear
                    row /= deviation
        return torch.from_numpy(np.abs(scores))

    def _slopes(self, dictionaries: Dictionaries) -> Equations:
        """The gradient for these terms, of which the layer holds as many at a time as fit."""
        owners: dict[Term, list[int]] = {}
        for e, terms in dictionaries.items():
            for term in terms:
                owners.setdefault(term, []).append(e)
        slopes: Equations = {e: {} for e in dictionaries}
        values_each = self.probe.broadcast(self.inputs.evaluations)
        for block in blocks(list(owners), values_each, scale=16):
            held = [dict(equation) for equation in self.equations]
            for term in block:
                for e in owners[term]:
                    held[e].setdefault(term, 0.0)
            gradient = self.probe.gradient(held, self.probe.vocabulary)
            for e in slopes:
                slopes[e] |= gradient[e]
        if not all(np.isfinite(list(each.values())).all() for each in slopes.values()):
            raise ValueError(NOT_FINITE)
        return slopes

    @cached_property
    def _output(self) -> np.ndarray:
        """Each equation's root mean square."""
        sizes = np.zeros(len(self.equations))
        for e, basis in self.inputs.bases(dict(enumerate(map(list, self.equations)))).items():
            sizes[e] = np.linalg.norm([self.equations[e][t] for t in basis.terms] @ basis.inverse)
        return sizes

    @cached_property
    def _chance(self) -> tuple[np.ndarray, np.ndarray]:
        """Each equation's mean squared gradient along decoys, and its noise variance.

        A term with gradient g and curvature h would lower twice the loss by g^2 / h. The mean of
        that over decoys is what a term gains by chance, whatever else the loss holds, and however
        its samples repeat or correlate.
        """
        vocabulary, decoys = self.inputs.decoys()
        bases = dict.fromkeys(range(len(self.equations)), decoys)
        differences = Differences(self.probe, self.equations, bases, vocabulary)
        squares = np.array(list(differences.gradient.values())) ** 2
        if not np.isfinite(squares).all():
            raise ValueError(NOT_FINITE)
        # Two sines can beat slowly, and then follow a missing term. Such a decoy stands out.
        power = squares.mean(1, where=squares <= OUTLYING * np.median(squares, 1, keepdims=True))
        size = np.sqrt(self.inputs.independent * power)
        curvature = self._calibrate(differences, size)[1]
        return power, power / np.where(curvature > 0, curvature, np.inf)

    @property
    def _ceiling(self) -> float:
        """Of the residual sum of squares. A negative loss, such as a log-likelihood, sets none."""
        return 2 * self.loss if self.loss >= 0 else np.inf

    def _calibrate(self, moves: Differences, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return moves.calibrate(self._output, size, self._ceiling, self.inputs.precision)

    def _calibrated(self, terms: Dictionaries) -> tuple[Differences, np.ndarray, np.ndarray]:
        bases = self.inputs.bases(terms)
        vocabulary = self.probe.vocabulary
        differences = Differences(self.probe, self.equations, bases, vocabulary)
        energy = self.inputs.independent * self._chance[0]
        for e, slope in differences.gradient.items():
            energy[e] = max(energy[e], slope @ slope)
        return differences, *self._calibrate(differences, np.sqrt(energy))

    def sketch(self, dictionaries: Dictionaries) -> Moments:
        """Like `moments`, but with the Hessian of a squared error, which costs next to nothing."""
        ordered = {e: in_order(terms) for e, terms in dictionaries.items()}
        slopes = self._slopes(ordered)
        width = 1 + max(map(len, ordered.values()))
        grams = np.zeros((len(ordered), width, width))
        typical = {}
        for gram, (e, terms) in zip(grams, ordered.items(), strict=True):
            own = gram[: 1 + len(terms), : 1 + len(terms)]
            own[1:, 1:] = self.inputs.gram(terms)
            own[0, 1:] = own[1:, 0] = [-slopes[e][term] for term in terms]
            steepness = own[0, 1:] ** 2 / np.maximum(own.diagonal()[1:], 1e-300)
            steep = [terms[j] for j in np.argsort(-steepness)[:TYPICAL_TERMS]]
            typical[e] = [*self.equations[e], *steep]
        curvature = self._calibrated(self.probe.broadcast(typical))[2][list(ordered)]
        grams[:, 1:, 1:] *= curvature[:, None, None]
        grams[curvature == 0] = 0
        squares = np.einsum("bii->bi", grams)[:, 1:]
        grams[:, 0, 0] = (grams[:, 0, 1:] ** 2 / np.where(squares > 0, squares, np.inf)).max(1)
        return self._as_moments([[e] for e in ordered], ordered, grams)

    def moments(self, dictionaries: Dictionaries) -> Moments:
        """No dictionary may be empty, or hold more than those of an earlier call."""
        if self.roots is None:
            self.roots = self._measure(dictionaries)
        slopes = self._slopes(dictionaries)
        tables = []
        groups = []
        for columns, root in self.roots:
            wanted = [term in dictionaries.get(e, ()) for e, term in columns]
            if kept := list(compress(columns, wanted)):
                norms = np.linalg.norm(root[wanted], axis=1).clip(1e-300)
                downhill = [-slopes[e][term] for e, term in kept] / norms
                target = np.linalg.lstsq(root[wanted] / norms[:, None], downhill, 1e-7)[0]
                tables.append(np.vstack([target, root[wanted]]))
                groups.append(list(dict.fromkeys(e for e, _ in kept)))
        width = max(map(len, tables))
        grams = np.stack([np.pad(table @ table.T, (0, width - len(table))) for table in tables])
        return self._as_moments(groups, {e: in_order(t) for e, t in dictionaries.items()}, grams)

    def _measure(self, dictionaries: Dictionaries) -> list[tuple[list[Column], np.ndarray]]:
        differences, step, typical = self._calibrated(dictionaries)
        if sum(map(len, dictionaries.values())) <= MOST_COUPLED:
            hessians = [(list(dictionaries), differences.hessian(step))]
        else:
            hessians = [([e], block) for e, block in differences.blocks(step).items()]
        return [
            (
                [(e, term) for e in group for term in differences.bases[e].terms],
                differences.root(group, hessian, typical),
            )
            for group, hessian in hessians
        ]

    def _as_moments(
        self, groups: list[list[int]], dictionaries: Dictionaries, grams: np.ndarray
    ) -> Moments:
        """Complete `grams`, whose corner holds what their columns explain, with the noise."""
        rows = float(self.inputs.independent)
        noise = self._chance[1].copy()
        # The loss's own size is a second opinion on the noise, if it can be all residual.
        ratio = self._ceiling / (rows * noise.sum() + 1e-300)
        if ratio < 1:  # Samples repeat or correlate, and are fewer than they seem.
            rows *= max(ratio, 1 / DISAGREEMENT)
        elif ratio < DISAGREEMENT:  # That, or the loss has other parts: meet halfway.
            noise *= ratio**0.5
        for group, gram in zip(groups, grams, strict=True):
            first = 1
            for e in group:
                c = np.array([self.equations[e].get(term, 0.0) for term in dictionaries[e]])
                own = slice(first, first := first + len(c))
                energy = c @ gram[own, own] @ c
                least = min(NEGLIGIBLE * energy, DECISIVE * self._ceiling)
                least += (100 * self.inputs.precision) ** 2 * energy + 1e-100
                noise[e] = max(noise[e], least / (TYPICAL_PRICE + rows * TOLERANCE))
        residual = np.array([rows * noise[group].sum() for group in groups])
        grams[:, 0, 0] = np.maximum(residual, 1.001 * grams[:, 0, 0])
        counts = rows * np.array([len(group) for group in groups], float)
        tolerances = TOLERANCE * rows / counts
        rounding = max(self.inputs.rounding, 1e-14)
        moments = Moments.about(
            self.equations, groups, dictionaries, grams, counts, residual, tolerances, rounding
        )
        moments.noise_ratio = ratios = np.ones((len(groups), grams.shape[1] - 1))
        for ratio, group, columns in zip(ratios, groups, moments.columns, strict=True):
            ratio[: len(columns)] = noise[[e for e, _ in columns]] / noise[group].mean()
        return self.probe.broadcast(moments)
