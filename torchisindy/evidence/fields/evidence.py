"""The weak form of a PDE as evidence, with each row weighted by the noise that reaches it.

To first order, a row's error is the sum of `D^g (A_g * noise)` over fields and derivatives g, where
A is the *response* of the residual. Its variance is the mean product of the responses times the
inner products of the test function's derivatives. The same sums give the share of a Gram matrix
that is noise, which biases least squares and is taken out.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchisindy.data.fields.tiles import Tile
from torchisindy.evidence.bias import without_bias
from torchisindy.evidence.fields.patch import SAMPLES, Layout, Patch, Response
from torchisindy.evidence.moments import Dictionaries, Moments
from torchisindy.evidence.newton import FULL_STEPS
from torchisindy.language.calculus import raised
from torchisindy.language.signature import Jet
from torchisindy.language.terms import Equation, Term

# The least noise assumed, as a share of a field's deviation. Grids seldom resolve a field better.
LEAST_NOISE = 1e-3
# The share of the residual that a term must remove, since the weights are only approximate.
TOLERANCE = 2e-3
# The share of the rate that an absent derivative is expected to have.
ABSENT_SHARE = 0.003


class Sums(NamedTuple):
    """Of one equation, in the rows' units. The residual comes first."""

    gram: np.ndarray
    noise: np.ndarray
    """The part of `gram` that is due to noise."""
    counts: np.ndarray
    """The rows, and the sum of their shares of variance that is noise."""

    def of(self, columns: list[int]) -> "Sums":
        block = np.ix_(*[[0, *(1 + j for j in columns)]] * 2)
        return Sums(self.gram[block], self.noise[block], self.counts)


class FieldEvidence:
    coupled, screens_pairs = False, False

    def __init__(
        self,
        layout: Layout,
        patches: list[Patch],
        equations: Sequence[Equation],
        all_tiles: list[Tile] | None = None,
    ) -> None:
        """Weights come from the `patches`. Sums do too, or else from `all_tiles`, one at a time."""
        self.layout, self.patches, self.all_tiles = layout, patches, all_tiles
        self.equations = list(equations)
        count = len(layout.signature.variables)
        self.name = "the weak form" + " on the whole record" * (all_tiles is not None)
        self.samples = sum(int(np.prod(patch.tile.shape)) for patch in patches)
        self.searched = range(len(equations) - count, len(equations))
        self.misfit, self.excess = {}, {}
        """By equation: each row's variance beside its noise, and the residual over the noise."""
        for patch in patches:
            patch.load(term for e in self.searched for term in equations[e])
        for e in self.searched:
            residuals = [self._residual(patch, e) for patch in patches]
            squares = np.concatenate([values**2 for values, _ in residuals])
            variance = np.concatenate(
                [self._variance(p, r[1]) for p, r in zip(patches, residuals, strict=True)]
            )
            misfit = max(squares.mean() - variance.mean(), 1e-3 * variance.min())
            if not equations[e]:  # All would be misfit, and the noisiest rows would weigh as much.
                self.misfit[e], self.excess[e] = 0.0, 1.0
                continue
            for _ in range(FULL_STEPS):
                weights = 1 / (variance + misfit)
                misfit *= squares @ weights**2 / weights.sum()
            self.misfit[e] = misfit
            self.excess[e] = float(squares @ weights / (variance @ weights))

    def leads(self, equation: int) -> list[Term]:
        return []

    def explained(self, equation: int) -> bool:
        return True

    def scores(self, parents: Dictionaries) -> Tensor:
        raise NotImplementedError("a field's candidates are few, and are not screened")

    def moments(self, dictionaries: Dictionaries) -> Moments:
        return self.of_sums(dictionaries, self.sums(dictionaries), corrected=True)

    def sums(self, dictionaries: Dictionaries) -> dict[int, Sums]:
        totals: dict[int, list[np.ndarray]] = {}
        for patch in self._each():
            patch.load(t for e, terms in dictionaries.items() for t in [*terms, *self.equations[e]])
            for e, terms in dictionaries.items():
                own = self._sums(patch, e, terms)
                totals[e] = (
                    [a + b for a, b in zip(own, totals[e], strict=True)]
                    if e in totals
                    else list(own)
                )
        return {e: Sums(*each) for e, each in totals.items()}

    def of_sums(
        self, dictionaries: Dictionaries, sums: dict[int, Sums], corrected: bool
    ) -> Moments:
        width = 1 + max(map(len, dictionaries.values()))
        layout = self.layout
        grams = np.zeros((len(sums), width, width))
        precision = 1e-14
        for gram, (e, terms) in zip(grams, dictionaries.items(), strict=True):
            own, noise, _ = sums[e]
            if corrected and noise.any():
                own = without_bias(own, noise, precision)
            units = np.array([layout.unit_of(layout.target(e)), *map(layout.unit, terms)])
            gram[: len(own), : len(own)] = own * np.outer(units, units) / units[0] ** 2
        if not np.isfinite(grams).all():
            raise ValueError("the terms overflow on these fields: lower `max_degree`, or rescale")
        rows, noisy = np.array([sums[e].counts for e in dictionaries]).T
        groups = [[e] for e in dictionaries]
        rows = rows / [self._variance_inflation(e) for e in dictionaries]
        return Moments.about(
            self.equations, groups, dictionaries, grams, rows, noisy / 2, TOLERANCE, precision
        )

    def _variance_inflation(self, e: int) -> float:
        """Noise that grows with the value is strongest where the terms are, and counts for more."""
        source = self.layout.target(e).source
        levels = np.concatenate([patch.levels[source] for patch in self.patches])
        (a, b) = self.layout.survey.noise[source]
        activity = (levels - np.median(levels)) ** 2
        variance = a + b * levels**2 + 1e-300
        return max(float(np.average(variance, weights=activity + 1e-300) / variance.mean()), 1.0)

    def _each(self) -> Iterator[Patch]:
        if self.all_tiles is None:
            return iter(self.patches)
        held = {id(patch.tile): patch for patch in self.patches}
        return (held.get(id(tile)) or Patch(self.layout, tile) for tile in self.all_tiles)

    def _residual(self, patch: Patch, e: int) -> tuple[np.ndarray, Response]:
        layout = self.layout
        target = self.layout.target(e)
        values = patch.targets[target.source]
        response = {target: np.ones(SAMPLES)}
        for term, coefficient in self.equations[e].items():
            c = coefficient * layout.unit(term) / layout.unit_of(target)
            values = values - c * patch.columns[term]
            for jet, each in patch.responses[term].items():
                response[jet] = response.get(jet, 0) - c * each
        return values, response

    def _absent_variance(self, patch: Patch, e: int) -> np.ndarray:
        """(rows,): the variance that the highest derivatives would bring, if they were in the law.

        Without it, rows that hold only their noise would hide the derivatives that are absent.
        """
        layout, source = self.layout, self.layout.target(e).source
        highest, calculus = layout.signature.max_derivative, layout.calculus
        field = calculus.index[Jet(source, calculus.none)]
        response = {}
        for axis in range(1, len(patch.modes)):
            if (slope := calculus.derivative(field, axis)) is not None:
                patch.load([(field,), (slope,)])
                each = patch.targets[source], patch.columns[field,], patch.columns[slope,]
                rate, size, steepness = (np.std(values) + 1e-30 for values in each)
                length = min(size / steepness, len(patch.modes[axis].x))
                weight = rate / size * length**highest * (ABSENT_SHARE if self.equations[e] else 1)
                response[Jet(source, raised(calculus.none, axis, highest))] = np.full(
                    SAMPLES, weight
                )
        return self._variance(patch, response) if response else np.zeros(1)

    def _scaled(
        self, patch: Patch, responses: list[Response], least: bool
    ) -> tuple[list[Jet], np.ndarray]:
        """(responses, jets, samples), times the noise's deviation.

        Noise below `LEAST_NOISE` counts as that if `least`, and else as none.
        """
        jets = sorted({jet for each in responses for jet in each})
        survey = self.layout.survey
        variance = survey.noise[:, :1] + survey.noise[:, 1:] * patch.levels**2
        floor = (LEAST_NOISE * np.maximum(survey.deviation / survey.scale, LEAST_NOISE))[
            :, None
        ] ** 2
        real = variance.mean(1, keepdims=True) > floor
        deviation = np.sqrt(np.where(real, variance, floor * least) / SAMPLES)
        table = np.zeros((len(responses), len(jets), SAMPLES))
        place = {jet: g for g, jet in enumerate(jets)}
        for row, response in zip(table, responses, strict=True):
            for jet, values in response.items():
                row[place[jet]] = values * deviation[jet.source]
        return jets, table

    def _variance(self, patch: Patch, response: Response) -> np.ndarray:
        """(rows,)."""
        jets, [table] = self._scaled(patch, [response], least=True)
        total = np.zeros([n for modes in patch.modes for n in modes.inner.shape[:2]])
        np.add.at(total, _pairs(jets), table @ table.T * _same_field(jets))
        for modes in patch.modes:
            total = np.tensordot(total, modes.inner, ((0, 1), (0, 1)))
        return total.ravel().clip(1e-30)

    def _sums(self, patch: Patch, e: int, terms: Sequence[Term]) -> Sums:
        residual, response = self._residual(patch, e)
        variance = self._variance(patch, response)
        weights = 1 / (variance + self.misfit[e] + self._absent_variance(patch, e))
        table = np.array([residual, *(patch.columns[term] for term in terms)]) * np.sqrt(weights)
        noise = np.zeros((len(table), len(table)))
        jets, responses = self._scaled(
            patch, [response, *map(patch.responses.__getitem__, terms)], False
        )
        if responses.any():
            inner = weights.reshape([modes.inner.shape[2] for modes in patch.modes])
            for modes in patch.modes:
                inner = np.tensordot(inner, modes.inner, (0, 2))
            mixed = inner[_pairs(jets)] * _same_field(jets) @ responses
            noise = responses.reshape(len(table), -1) @ mixed.reshape(len(table), -1).T
        # A row that is discounted counts as less than one.
        shares = (variance + self.misfit[e]) * weights
        counts = np.array([shares.sum(), variance @ weights])
        return Sums(table @ table.T, noise, counts)


def _pairs(jets: list[Jet]) -> tuple[np.ndarray, ...]:
    """Indexes (orders, orders) for each axis in turn, to give (jets, jets)."""
    orders = np.array([jet.orders for jet in jets]).T
    return tuple(np.broadcast_arrays(*(each for axis in orders for each in (axis[:, None], axis))))


def _same_field(jets: list[Jet]) -> np.ndarray:
    sources = np.array([jet.source for jet in jets])
    return sources[:, None] == sources
