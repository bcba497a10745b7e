"""One tile's rows: each term as a column, and how noise in the fields enters that column."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, reduce
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchisindy.data.fields.modes import Modes
from torchisindy.data.fields.record import FieldRecord
from torchisindy.data.fields.survey import FieldSurvey
from torchisindy.data.fields.tiles import Tile, filled
from torchisindy.language.calculus import Calculus, Parts, raised
from torchisindy.language.expressions import Expression
from torchisindy.language.numbers import derivative
from torchisindy.language.signature import Jet, Orders
from torchisindy.language.terms import CONSTANT, Term, without
from torchisindy.language.vocabulary import TENSORS, Vocabulary
from torchisindy.tensors import along, indices, to_numpy

# Modes span this multiple of the signal's band, within these shares of an axis's points.
SPAN, BANDS = 1.3, (0.05, 0.3)
# The fewest modes asked of an axis, and the most rows in a tile.
FEWEST_MODES, MOST_ROWS = 10, 12_000
# The points at which the noise of terms is measured.
SAMPLES = 1000
# A row's power is the mean over so many rows along each axis. In 25 rows, chance raises the power of
# noise by the second factor twice in a thousand times.
NEIGHBOURS, ABOVE_NOISE = 5, 2.0

Response = dict[Jet, np.ndarray]
"""At the sample points: the factor by which a field's noise, so differentiated, enters a term."""


class Layout:
    """What the tiles of a record share. Fields are in units of their scale, axes of their step."""

    def __init__(
        self, record: FieldRecord, survey: FieldSurvey, vocabulary: Vocabulary, like: Tensor
    ) -> None:
        self.signature, self.steps, self.survey = record.signature, record.steps, survey
        self.vocabulary = vocabulary
        self.like = like
        self.calculus = Calculus(record.signature)
        axes = dict(zip(self.signature.axis_names, record.runs[0].coordinates, strict=True))
        self.scales = [self.unit_of(jet) for jet in self.calculus.jets]
        self.scales += [float(np.abs(axes[name]).max()) for name in self.signature.coordinates]
        self.scales += [1.0] * len(vocabulary.functions)
        self._parts: dict[Term, Parts] = {}
        self._modes: dict[tuple[int, bytes, int], Modes] = {}

    def unit_of(self, jet: Jet) -> float:
        return float(self.survey.scale[jet.source] / np.prod(self.steps**jet.orders))

    def unit(self, term: Term) -> float:
        return prod(self.scales[factor] for factor in term)

    def target(self, equation: int) -> Jet:
        source = equation % len(self.signature.variables)
        return Jet(source, raised(self.calculus.none, 0, self.signature.order))

    def on_grid(self, equation: int, term: Term, coefficient: float) -> float:
        """Return a coefficient in the units of the rows."""
        return coefficient * self.unit(term) / self.unit_of(self.target(equation))

    def parts(self, term: Term) -> Parts:
        if term not in self._parts:
            self._parts[term] = self.calculus.by_parts(term)
        return self._parts[term]

    def modes(self, tile: Tile) -> list[Modes]:
        counts = np.maximum((SPAN * self.survey.band).clip(*BANDS) * tile.shape, FEWEST_MODES)
        counts *= min(MOST_ROWS / counts.prod(), 1) ** (1 / len(counts))
        found = []
        for axis, (x, count) in enumerate(zip(tile.coordinates, counts.astype(int), strict=True)):
            x = (x - x[0]) / self.steps[axis]
            x = np.linspace(0, x[-1], len(x)) if np.ptp(np.diff(x)) < 1e-3 else x
            if (key := (axis, x.round(6).tobytes(), count)) not in self._modes:
                highest = self.signature.max_derivative if axis else self.signature.order
                has_offsets = any(each.blurs[axis] == np.inf for each in self.survey.noises)
                self._modes[key] = Modes(x, self.survey.extent[axis], count, highest, has_offsets)
            found.append(self._modes[key])
        return found


class Patch:
    """Holds the columns of the terms that have been asked of one tile."""

    def __init__(self, layout: Layout, tile: Tile) -> None:
        self.layout = layout
        self.tile = tile
        self.modes = layout.modes(tile)
        self.columns: dict[Term, np.ndarray] = {}
        """(rows,) for each term that has been loaded."""
        self.responses: dict[Term, Response] = {}
        self.targets: list[np.ndarray] = []
        self.spectra = np.empty(0)
        """(fields, rows): the power of each field in each row, without its mean."""
        self.levels = np.empty(0)
        """(fields, samples): the smoothed values at the sample points."""

    @property
    def shape(self) -> list[int]:
        """Return the number of modes on each axis. There is a row for each combination of them."""
        return [modes.rows.shape[1] for modes in self.modes]

    def gains(self, blurs: Sequence[float]) -> np.ndarray:
        """Return the variance that noise of unit variance, so blurred, gives the `spectra`."""
        each = (modes.tapered_gain(blur) for modes, blur in zip(self.modes, blurs, strict=True))
        return reduce(np.multiply.outer, each).ravel()

    @cached_property
    def signal(self) -> np.ndarray:
        """Return the share of each row that is signal, in the field where that is largest.

        This is Wiener's filter. A row in which the fields are only noise says nothing of their law,
        and a derivative would magnify that noise until it hid the rows that do.
        """
        from scipy.ndimage import uniform_filter

        self.load([])
        survey = self.layout.survey
        ratio = np.zeros(self.shape)
        white = self.gains(survey.noises[0].blurs)
        for source, least in enumerate(survey.least_variance):
            variance = sum(each.typical[source] * self.gains(each.blurs) for each in survey.noises)
            squares = self.spectra[source] / np.maximum(variance, least * white)
            ratio = np.maximum(ratio, uniform_filter(squares.reshape(self.shape), NEIGHBOURS))
        signal = 1 - ABOVE_NOISE / np.maximum(ratio.ravel(), ABOVE_NOISE)
        signal[0] = 1.0  # It holds the mean, which was taken out.
        return signal

    @cached_property
    def is_smooth(self) -> np.ndarray:
        """Return a mask of the rows in the smoothest third of the modes of each axis in space."""
        _, *indexes = np.indices(self.shape)
        each = (k < max(n / 3, 2) for k, n in zip(indexes, self.shape[1:], strict=True))
        return reduce(np.logical_and, each).ravel()

    def load(self, terms: Iterable[Term]) -> None:
        """Work out the columns and the responses of these terms.

        The tile is on the device only meanwhile, and one primitive at a time.
        """
        layout = self.layout
        new = [t for t in dict.fromkeys([CONSTANT, *terms]) if t not in self.columns]
        if not new:
            return
        grid = _Grid(layout, self.tile, self.modes)
        wanted: dict[Term, set[Orders]] = defaultdict(set)
        targets = [layout.target(e) for e in range(len(layout.signature.variables))]
        for source, orders in [] if self.targets else targets:
            wanted[source,].add(orders)
        for orders, primitive in (key for term in new for key in layout.parts(term)):
            wanted[primitive].add(orders)
        rows = {primitive: grid.rows(primitive, each) for primitive, each in wanted.items()}
        if not self.targets:
            self.targets = [rows[source,][orders] for source, orders in targets]
            self.spectra, self.levels = grid.spectra(), grid.levels
        for term in new:
            parts = layout.parts(term).items()
            self.columns[term] = np.sum([w * rows[primitive][a] for (a, primitive), w in parts], 0)
            response = self.responses.setdefault(term, {})
            for (outer, primitive), weight in parts:
                for (source, inner), values in grid.response(primitive):
                    jet = Jet(source, tuple(a + b for a, b in zip(outer, inner, strict=True)))
                    response[jet] = response.get(jet, 0) + weight * values


class _Grid:
    """The factors on a tile. Their powers are Hermite polynomials, which noise does not bias."""

    def __init__(self, layout: Layout, tile: Tile, modes: list[Modes]) -> None:
        self.layout, self.modes, self.jets = layout, modes, layout.calculus.jets
        self.coordinates = tile.coordinates
        self.fields = [
            self._tensor(filled(tile.values(source)) / scale)
            for source, scale in enumerate(layout.survey.scale)
        ]
        self.factors: dict[int, tuple[Tensor, Any]] = {}
        self.sampled: dict[int, tuple[np.ndarray, Any]] = {}
        # Test functions all but vanish near the ends, and so the samples keep from them.
        shares = 0.1 + 0.8 * np.random.default_rng(0).random((len(tile.shape), SAMPLES))
        places = np.ravel_multi_index(tuple((shares.T * tile.shape).astype(int).T), tile.shape)
        self.places = indices(places, layout.like)
        smooth = self.fields
        self.passed = 1.0
        """The share of the noise's variance that is left in `levels`."""
        loudest = max(layout.survey.noises, key=lambda noise: noise.typical.sum())
        for axis in (0, 1):
            smooth = [along(self._tensor(modes[axis].smoother(0)), each, axis) for each in smooth]
            self.passed *= modes[axis].passed(0, loudest.blurs[axis])
        self.levels = np.array(list(map(self._at_samples, smooth)))

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values, np.float32)).to(
            self.layout.like.device
        )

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
        values = _product(primitive, self.factor) if primitive else torch.ones_like(self.fields[0])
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
            rest = power * np.ones(SAMPLES) * _product(without(primitive, f), self.sample)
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


def _product(term: Term, factor: Callable[[int], tuple[Any, Any]]) -> Any:
    powers = []
    for f, power in Counter(term).items():
        values, variance = factor(f)
        lower, hermite = 1.0, values
        for k in range(1, power):
            lower, hermite = hermite, values * hermite - k * variance * lower
        powers.append(hermite)
    return reduce(lambda a, b: a * b, powers) if powers else 1.0
