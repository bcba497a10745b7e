"""A training loss near some equations, as the least-squares problem that it most resembles.

Twice the loss plays the part of the residual sum of squares. One replay of each batch gives the
loss, its gradient, its noise and the layer's inputs. The curvature takes many replays, and so is
measured on as few batches as will do.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchisindy.evidence.loss.curvature import Basis, Differences, of_squared_error
from torchisindy.evidence.loss.decoys import Decoys
from torchisindy.evidence.loss.inputs import NOT_FINITE, Inputs
from torchisindy.evidence.loss.probe import Probe
from torchisindy.evidence.loss.slopes import ByChainRule, ByHolding, Slopes
from torchisindy.evidence.loss.tap import Calls
from torchisindy.evidence.moments import (
    RIDGE,
    TYPICAL_PRICE,
    Dictionaries,
    Equations,
    Moments,
    standardised,
)
from torchisindy.language.terms import Column, Equation, Term, in_order
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.tensors import to_numpy

# A term that makes less than this share of its equation's variance may only be fitting the error of
# a solver. It stays only if it removes so many times the loss that is left.
NEGLIGIBLE, DECISIVE = 1e-6, 20.0
# A loss this many times above or below the residual that decoys suggest has an offset.
DISAGREEMENT = 20.0
# The mean of 28 decoys falls this many times short once in ten thousand times.
DECOY_SHORTFALL = 3.3
# The whole Hessian costs one gradient for each term, up to this many.
MOST_COUPLED = 200
# The candidates that give an equation's typical curvature, beside its survivors.
TYPICAL_TERMS = 3
# The curvature is first measured on about this many samples.
CURVATURE_SAMPLES = 256

Roots = list[tuple[list[Column], np.ndarray]]


class Loss(NamedTuple):
    """A user's loss, and how terms are judged under it."""

    probe: Probe
    decoys: Decoys
    tolerance: float | None
    """The share of the loss that a term must save, if it is not to follow from the noise."""

    @classmethod
    def near(cls, probe: Probe, equations: Sequence[Equation], tolerance: float | None) -> "Loss":
        """Replay one batch at these equations, to learn the sizes of the layer's inputs."""
        held = probe.every(probe.batches).holding([{(): 0.0} | each for each in equations])
        return cls(probe, Decoys.suited_to(Inputs(probe, held.watch()[1].inputs)), tolerance)

    def with_vocabulary(self, vocabulary: Vocabulary) -> "Loss":
        decoys = Decoys(vocabulary, self.decoys.sines)
        return Loss(self.probe.with_vocabulary(vocabulary), decoys, self.tolerance)


@dataclass
class Curvatures:
    """What has been measured of the curvature. Evidence nearby shares it."""

    samples: int = CURVATURE_SAMPLES
    squared: bool | None = None
    """Whether the loss is a squared error in the outputs. All terms then curve as decoys do."""
    of_decoys: np.ndarray | None = None
    roots: Roots | None = None
    """Of the Hessian: each group's columns and `Differences.root`. A squared error has none."""


class _Replayed(NamedTuple):
    loss: float
    gradient: list[Equation]
    of_decoys: np.ndarray
    """(equations, decoys)."""
    calls: Calls | None


class LossEvidence:
    """Everything is measured when it is first needed."""

    coupled = True
    screens_pairs = False  # Its `leads` serve at every stage.
    name = "the training loss"

    def __init__(
        self, source: Loss, equations: Sequence[Equation], curvatures: Curvatures | None = None
    ) -> None:
        self.source = source
        self.probe = source.probe
        self.equations = list(equations)
        self.curvatures = curvatures or Curvatures()
        self._last_moments: tuple[Dictionaries, Moments] | None = None

    def moved(self, changed: Equations) -> "LossEvidence":
        """Return the evidence nearby, which keeps the curvature that was found."""
        equations = [changed.get(e, each) for e, each in enumerate(self.equations)]
        return LossEvidence(self.source, equations, self.curvatures)

    def doubt_curvature(self) -> None:
        """Have the curvature measured again, here and on more samples."""
        self.curvatures = Curvatures(4 * self.curvatures.samples, squared=False)

    @cached_property
    def _replayed(self) -> _Replayed:
        decoys = self.source.decoys
        at_zero = dict.fromkeys(decoys.basis.terms, 0.0)
        probe = self.probe.with_vocabulary(decoys.vocabulary)
        held = probe.holding([equation | at_zero for equation in self.equations])
        try:
            found, calls = held.watch()
        except AssertionError:  # How torchdiffeq's adaptive solvers give up.
            return _Replayed(np.nan, [], np.zeros(0), None)
        self.probe.scale = probe.scale
        ends = np.cumsum([len(each) for each in held.equations])
        of_decoys = found.gradient[ends[:, None] + np.arange(-len(at_zero), 0)]
        loss = found.loss if np.isfinite(found.gradient).all() else np.nan
        return _Replayed(loss, held.by_term(found.gradient), of_decoys, calls)

    @property
    def loss(self) -> float:
        """Return the mean loss, which is NaN if it or its gradient diverges."""
        return self._replayed.loss

    @property
    def calls(self) -> Calls:
        if self._replayed.calls is None or not np.isfinite(self.loss):
            raise ValueError(NOT_FINITE)
        return self._replayed.calls

    @property
    def decoy_gradients(self) -> np.ndarray:
        """Return the gradient for each decoy, with shape (equations, decoys)."""
        return self._replayed.of_decoys

    @cached_property
    def inputs(self) -> Inputs:
        return Inputs(self.probe, self.calls.inputs)

    @cached_property
    def rows(self) -> float:
        """Return the number of samples in all processes, each counted once."""
        return float(self.probe.reduce(self.inputs.x.new_tensor(self.calls.independent)))

    @cached_property
    def slopes(self) -> Slopes:
        backward = self.calls.backward
        missing = self.probe.reduce(self.inputs.x.new_tensor(backward is None))
        if backward and not missing:
            cheap = ByChainRule(self.probe, *backward)
            if self.probe.broadcast(cheap.agrees(self.source.decoys, self.decoy_gradients)):
                return cheap
        return ByHolding(self.inputs, self.equations, self.calls.evaluations)

    @property
    def samples(self) -> int:
        return self.slopes.cost

    def leads(self, equation: int) -> list[Term]:
        return self.slopes.leads(equation)

    def explained(self, equation: int) -> bool:
        return self.slopes.explained(equation)

    def scores(self, parents: Dictionaries) -> Tensor:
        return self.slopes.scores(parents)

    def _gradient(self, dictionaries: Dictionaries) -> dict[int, np.ndarray]:
        own = self._replayed.gradient
        if all(term in self.equations[e] for e, terms in dictionaries.items() for term in terms):
            return {e: np.array([own[e][t] for t in terms]) for e, terms in dictionaries.items()}
        gradient = self.slopes.of(dictionaries)
        if not all(np.isfinite(each).all() for each in gradient.values()):
            raise ValueError(NOT_FINITE)
        return gradient

    @cached_property
    def _output(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each equation's root mean square, and its deviation."""
        return self.inputs.sizes_of(self.equations)

    @cached_property
    def _power(self) -> np.ndarray:
        """Return each equation's mean squared gradient along a term of unit size that is noise.

        If the samples are independent, that is the sum of the squared gradients at the outputs.
        Decoys hold without that, but are few, and can fall short of it by chance.
        """
        power = self.source.decoys.power(self.decoy_gradients)
        if not isinstance(self.slopes, ByChainRule):
            return power
        independent = to_numpy(self.probe.reduce(self.slopes.gradient.square().sum(1)))
        shortfall = np.median(independent / power.clip(1e-300))
        return np.maximum(power, independent) if shortfall < DECOY_SHORTFALL else power

    @property
    def noise(self) -> np.ndarray:
        """Return what a term would take off twice the loss by chance, in each equation.

        With gradient g and curvature h, a term takes off g^2 / h. This is the mean of that over
        the decoys, so it holds whatever else is in the loss, and however its samples repeat.
        """
        curvature = self._squared_error
        if curvature is None:
            curvature = self.curvatures.of_decoys
        if curvature is None:
            decoys = self.source.decoys
            probe = self.probe.every(self._stride).with_vocabulary(decoys.vocabulary)
            bases = dict.fromkeys(range(len(self.equations)), decoys.basis)
            differences = Differences(probe, self.equations, bases)
            curvature = self._calibrate(differences, self.rows * self._power)[1]
            self.curvatures.of_decoys = curvature
        return self._power / np.where(curvature > 0, curvature, np.inf)

    @property
    def _squared_error(self) -> np.ndarray | None:
        """Return each equation's curvature if the loss is a squared error, and otherwise None."""
        known = self.curvatures
        if known.squared is None:
            if isinstance(self.slopes, ByChainRule) and self.slopes.inputs.samples == self.rows:
                one_batch = self.probe.every(self.probe.batches)
                known.of_decoys = of_squared_error(one_batch, self.equations, self._output[0])
            known.squared = known.of_decoys is not None
        return known.of_decoys if known.squared else None

    @property
    def _ceiling(self) -> float:
        """Return the most that the residual can be. A negative loss sets no limit."""
        return 2 * self.loss if self.loss >= 0 else np.inf

    @property
    def _stride(self) -> int:
        return int(np.clip(self.rows / self.curvatures.samples, 1, self.probe.batches))

    def _calibrate(self, moves: Differences, energy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return moves.calibrate(
            self._output[0], np.sqrt(energy), self._ceiling, self.inputs.precision
        )

    def _bases(self, ordered: Dictionaries) -> dict[int, Basis]:
        grams = self.inputs.grams(ordered)
        return {e: Basis.of(ordered[e], gram, self.inputs.rounding) for e, gram in grams.items()}

    def _calibrated(self, terms: Dictionaries) -> tuple[Differences, np.ndarray, np.ndarray]:
        """Return differences along these terms, with each equation's step and curvature."""
        ordered = {e: in_order(each) for e, each in terms.items() if each}
        bases = self._bases(ordered)
        stride = self._stride
        while stride > 1:
            part = self.inputs.every(stride).grams(ordered)
            seen = {e: basis for e in bases if (basis := bases[e].as_seen_in(part[e]))}
            if self.probe.broadcast(len(seen) == len(bases)):
                bases = seen
                break
            stride //= 2
        differences = Differences(self.probe.every(stride), self.equations, bases)
        energy = self.rows * self._power
        for e, slope in differences.gradient.items():
            energy[e] = max(energy[e], slope @ slope)
        return differences, *self._calibrate(differences, energy)

    def sketch(self, dictionaries: Dictionaries) -> Moments:
        """Return `moments` with the Hessian of a squared error, which costs next to nothing."""
        ordered = {e: in_order(terms) for e, terms in dictionaries.items()}
        slopes = self._gradient(ordered)
        products = self.inputs.grams(ordered)
        width = 1 + max(map(len, ordered.values()))
        grams = np.zeros((len(ordered), width, width))
        for gram, (e, terms) in zip(grams, ordered.items(), strict=True):
            own = slice(1, 1 + len(terms))
            gram[own, own] = products[e]
            gram[0, own] = gram[own, 0] = -slopes[e]
        curvature = self._squared_error
        if curvature is None:
            curvature = self._typical_curvature(ordered, grams)
        grams[:, 1:, 1:] *= curvature[list(ordered), None, None]
        grams[curvature[list(ordered)] == 0] = 0
        grams[:, 0, 0] = _explained(grams, jointly=self._squared_error is not None)
        return self._as_moments([[e] for e in ordered], ordered, grams)

    def _typical_curvature(self, ordered: Dictionaries, grams: np.ndarray) -> np.ndarray:
        """Return each equation's curvature along its survivors and its steepest candidates."""
        typical = {}
        for gains, (e, terms) in zip(_gains(grams), ordered.items(), strict=True):
            steep = np.argsort(-gains[: len(terms)])[:TYPICAL_TERMS]
            typical[e] = [*self.equations[e], *(terms[j] for j in steep)]
        return self._calibrated(self.probe.broadcast(typical))[2]

    def moments(self, dictionaries: Dictionaries) -> Moments:
        """No dictionary may be empty, or hold more than those of an earlier call."""
        ordered = {e: in_order(terms) for e, terms in dictionaries.items()}
        if self.curvatures.roots is None:
            squared = self._squared_error is not None
            self.curvatures.roots = [] if squared else self._hessian_roots(ordered)
        elif self._last_moments and self._last_moments[0] == ordered:
            return self._last_moments[1]
        roots = self.curvatures.roots
        moments = self._moments(ordered, roots) if roots else self.sketch(ordered)
        self._last_moments = ordered, moments
        return moments

    def _moments(self, ordered: Dictionaries, roots: Roots) -> Moments:
        slopes = self._gradient(ordered)
        tables = []
        groups = []
        for columns, root in roots:
            wanted = [term in ordered.get(e, ()) for e, term in columns]
            if group := list(dict.fromkeys(e for e, _ in compress(columns, wanted))):
                norms = np.linalg.norm(root[wanted], axis=1).clip(1e-300)
                downhill = -np.concatenate([slopes[e] for e in group]) / norms
                target = np.linalg.lstsq(root[wanted] / norms[:, None], downhill, 1e-7)[0]
                tables.append(np.vstack([target, root[wanted]]))
                groups.append(group)
        width = max(map(len, tables))
        grams = np.zeros((len(tables), width, width))
        for gram, table in zip(grams, tables, strict=True):
            gram[: len(table), : len(table)] = table @ table.T
        return self._as_moments(groups, ordered, grams)

    def _hessian_roots(self, dictionaries: Dictionaries) -> Roots:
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
        rows = self.rows
        noise = self.noise
        size, deviation = self._output
        varying = np.square(deviation / size.clip(1e-300))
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
                least = min(NEGLIGIBLE * energy * varying[e], DECISIVE * self._ceiling)
                least += (100 * self.inputs.precision) ** 2 * energy + 1e-100
                noise[e] = max(noise[e], least / TYPICAL_PRICE)
        residual = np.array([rows * noise[group].sum() for group in groups])
        grams[:, 0, 0] = np.maximum(residual, 1.001 * grams[:, 0, 0])
        counts = rows * np.array([len(group) for group in groups], float)
        rounding = max(self.inputs.rounding, 1e-14)
        moments = Moments.about(
            self.equations, groups, dictionaries, grams, counts, residual, 0.0, rounding
        )
        moments.noise_ratio = ratios = np.ones((len(groups), grams.shape[1] - 1))
        for row, group, columns in zip(ratios, groups, moments.columns, strict=True):
            row[: len(columns)] = noise[[e for e, _ in columns]] / noise[group].mean()
        if tolerance := self.source.tolerance:
            fall = tolerance * max(2 * abs(self.loss), residual.sum())
            moments = replace(moments, price=counts * np.log1p(fall / residual))
        return self.probe.broadcast(moments)


def _gains(grams: np.ndarray) -> np.ndarray:
    """Return what each column alone would explain of its problem's target."""
    squares = np.einsum("bii->bi", grams)[:, 1:]
    return grams[:, 0, 1:] ** 2 / np.where(squares > 0, squares, np.inf)


def _explained(grams: np.ndarray, jointly: bool) -> np.ndarray:
    """Return what all columns explain together, or else the best alone, which a sketch can bear."""
    if not jointly:
        return _gains(grams).max(1)
    unit, norms = standardised(grams[:, 1:, 1:])
    slopes = grams[:, 0, 1:] / norms
    steps = np.linalg.solve(unit + RIDGE * np.eye(unit.shape[1]), slopes[..., None])[..., 0]
    return (slopes * steps).sum(1)
