"""The factors of a PDE on one tile, free of the bias of noise, and their response to that noise."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from math import prod
from operator import mul
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchisindy.data.fields.modes import Modes
from torchisindy.data.fields.tiles import Tile, filled
from torchisindy.evidence.fields.layout import Layout
from torchisindy.language.expressions import Expression
from torchisindy.language.numbers import derivative
from torchisindy.language.signature import Jet, Orders
from torchisindy.language.terms import Term, without
from torchisindy.language.vocabulary import TENSORS
from torchisindy.tensors import along, indices, to_numpy

# The points at which the noise of terms is measured.
SAMPLES = 1000


def sample_points(tile: Tile) -> tuple[np.ndarray, ...]:
    """Return their indexes on each axis. They keep from the ends, where test functions vanish."""
    shares = 0.1 + 0.8 * np.random.default_rng(0).random((len(tile.shape), SAMPLES))
    return tuple((shares.T * tile.shape).astype(int).T)


class Factors:
    """The factors on a tile. Their powers are Hermite polynomials, which noise does not bias."""

    def __init__(self, layout: Layout, tile: Tile, modes: list[Modes], levels: np.ndarray) -> None:
        """The `levels` are those of an earlier instance, or empty."""
        self.layout, self.modes, self.jets = layout, modes, layout.calculus.jets
        self.coordinates = tile.coordinates
        self.fields = []
        for source, scale in enumerate(layout.survey.scale):
            scaled = np.empty(tile.shape, layout.dtype)
            np.divide(filled(tile.values(source)), scale, out=scaled)
            self.fields.append(self._tensor(scaled))
        self.powers: dict[int, list] = {f: [] for f in range(len(layout.signature.variables))}
        self.sampled_powers: dict[int, list] = {f: [] for f in range(len(layout.vocabulary))}
        self.factors: dict[int, tuple[Tensor, Any]] = {}
        self.sampled: dict[int, tuple[np.ndarray, Any]] = {}
        self.places = indices(np.ravel_multi_index(sample_points(tile), tile.shape), layout.like)
        blurs = max(layout.survey.noises, key=lambda noise: noise.typical.sum()).blurs
        self.passed = modes[0].passed(0, blurs[0]) * modes[1].passed(0, blurs[1])
        """The share of the noise's variance that is left in `levels`."""
        self.levels = levels if levels.size else np.array(list(map(self._smoothed, self.fields)))
        """(fields, samples): the smoothed values at the sample points."""

    def _smoothed(self, field: Tensor) -> np.ndarray:
        for axis in (0, 1):
            field = along(self._tensor(self.modes[axis].smoother(0)), field, axis)
        return self._at_samples(field)

    def _tensor(self, values: np.ndarray) -> Tensor:
        on_host = torch.from_numpy(np.ascontiguousarray(values, self.layout.dtype))
        return on_host.to(self.layout.like.device)

    def _at_samples(self, values: Tensor) -> np.ndarray:
        return to_numpy(values.flatten()[self.places])

    def factor(self, f: int) -> tuple[Tensor, Any]:
        """Return its values, and the variance of their noise."""
        if f not in self.factors:
            vocabulary = self.layout.vocabulary
            if f < len(self.jets):
                self.factors[f] = self._jet(*self.jets[f])
            elif f < len(vocabulary.inputs):
                self.factors[f] = self._coordinate(f), 0.0
            else:
                self.factors[f] = self._function(vocabulary.factors[f]), 0.0
        return self.factors[f]

    def _jet(self, source: int, orders: Orders) -> tuple[Tensor, Any]:
        values = self.fields[source]
        axes = np.flatnonzero(orders).tolist()
        for a in axes:
            values = along(self._tensor(self.modes[a].smoother(orders[a])), values, a)
        variance: Any = 0.0
        for noise in self.layout.survey.noises:
            passed = prod(self.modes[a].passed(orders[a], noise.blurs[a]) for a in axes)
            growth = float(noise.growth[source])
            square = values.square() if growth and not axes else 1.0
            variance = variance + passed * (float(noise.constant[source]) + growth * square)
        return values, variance

    def _coordinate(self, f: int) -> Tensor:
        axis = self.layout.signature.axis_names.index(self.layout.vocabulary.inputs[f])
        x = np.meshgrid(*self.coordinates, indexing="ij", sparse=True)[axis]
        return self._tensor(x / self.layout.scales[f]).expand_as(self.fields[0])

    def _function(self, function: Expression) -> Tensor:
        """Less the bias `f'' * variance / 2` of the noise in each of its arguments."""
        inputs, scales = self.layout.vocabulary.inputs, self.layout.scales
        used = [i for i, name in enumerate(inputs) if name in function.names]
        values = {inputs[i]: self.factor(i)[0] * scales[i] for i in used}
        plain = total = function.evaluate(values, TENSORS)
        if not plain.isfinite().all():
            raise ValueError(f"the function {function} has no finite value at some points")
        for i in used:
            name = inputs[i]
            spread = self.factor(i)[1] ** 0.5 * scales[i]
            above, below = (
                function.evaluate(values | {name: values[name] + s * spread}, TENSORS)
                for s in (1, -1)
            )
            total = total + (plain - (above + below) / 2).nan_to_num(0, 0, 0)
        return total

    def spectra(self) -> np.ndarray:
        found = []
        for field in self.fields:
            values = field - field.mean()
            for axis, modes in enumerate(self.modes):
                values = along(self._tensor(modes.tapered), values, axis)
            found.append(to_numpy(values).ravel() ** 2)
        return np.array(found)

    def rows(self, primitive: Term, wanted: Iterable[Orders]) -> dict[Orders, np.ndarray]:
        values = (
            _product(primitive, self.factor, self.powers)
            if primitive
            else torch.ones_like(self.fields[0])
        )
        partial: dict[Orders, Tensor] = {(): values}
        for orders in wanted:  # Axis by axis, and those that begin alike share the work.
            for axis, order in enumerate(orders):
                if orders[: axis + 1] not in partial:
                    matrix = self._tensor(self.modes[axis].rows[order])
                    partial[orders[: axis + 1]] = along(matrix, partial[orders[:axis]], axis)
        return {orders: to_numpy(partial[orders]).ravel() for orders in wanted}

    def sample(self, f: int) -> tuple[np.ndarray, Any]:
        """A field keeps half its noise's variance, which makes responses right to second order."""
        if f not in self.sampled:
            values, variance = self.factor(f)
            at = self._at_samples(values)
            variance = self._at_samples(variance) if isinstance(variance, Tensor) else variance
            if f < len(self.jets) and not any(self.jets[f].orders):
                level = self.levels[self.jets[f].source]
                added = max(0.5 - self.passed, 0) / max(1 - self.passed, 0.5)
                at = level + (at - level) * added**0.5
                variance = variance * max(self.passed, 0.5)
            self.sampled[f] = at, variance
        return self.sampled[f]

    def response(self, primitive: Term) -> Iterator[tuple[Jet, np.ndarray]]:
        vocabulary, scales = self.layout.vocabulary, self.layout.scales
        for f, power in Counter(primitive).items():
            rest = np.full(SAMPLES, float(power)) * _product(
                without(primitive, f), self.sample, self.sampled_powers
            )
            if f < len(self.jets):
                yield self.jets[f], rest
                continue
            used = sorted(vocabulary.inputs_of(f))
            values = {
                vocabulary.inputs[i]: torch.from_numpy(self.sample(i)[0] * scales[i]) for i in used
            }
            function = vocabulary.factors[f]
            for i in (i for i in used if i < len(self.jets)):  # A coordinate has no noise.
                slope = derivative(function, vocabulary.inputs[i]) or function
                slopes = np.asarray(slope.evaluate(values, TENSORS))
                yield self.jets[i], rest * scales[i] * np.nan_to_num(slopes, posinf=0, neginf=0)


def _product(term: Term, factor: Callable[[int], tuple[Any, Any]], kept: dict[int, list]) -> Any:
    """Return a product of factors, whose powers are Hermite polynomials in the noise's variance v:

        He(k + 1) = x He(k) - k v He(k - 1)

    The factors that are in `kept` have their powers added to it.
    """
    powers = []
    for f, power in Counter(term).items():
        values, variance = factor(f)
        known = kept.get(f, [])
        if not known:
            known += [1.0, values]
        for k in range(len(known) - 1, power):
            known.append(values * known[k])
            known[-1] -= k * variance * known[k - 1]
        powers.append(known[power])
    return reduce(mul, powers) if powers else 1.0
