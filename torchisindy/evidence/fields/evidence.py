"""The weak form of a PDE as evidence, with each row weighted by the noise that reaches it.

To first order, a row's error is the sum of `D^g (A_g * noise)` over fields and derivatives g, where
A is the *response* of the residual. Its variance v is the mean product of the responses times the
inner products of the test function's derivatives. With the share s of the row that is signal, and
a variance m for misfit, the search minimises

    sum of s * residual^2 / (v + m)

The same sums give the share of a Gram matrix that is noise, which biases least squares and is taken
out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchisindy.data.fields.record import FEWEST_POINTS
from torchisindy.data.fields.tiles import Tile
from torchisindy.evidence.bias import without_bias
from torchisindy.evidence.fields.factors import SAMPLES
from torchisindy.evidence.fields.layout import Layout
from torchisindy.evidence.fields.patch import Patch, Response
from torchisindy.evidence.fields.residual import Residual, RowsOfPatch
from torchisindy.evidence.moments import TYPICAL_PRICE, Dictionaries, Equations, Moments, inverse
from torchisindy.language.signature import Jet
from torchisindy.language.terms import Equation, Term

# The share of the residual that a term must remove, since the weights are only approximate.
TOLERANCE = 2e-3
# A polynomial through a few frames or positions gives a rate to about this share.
ACCURACY = 0.01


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

    def plus(self, other: "Sums") -> "Sums":
        return Sums(*(mine + its for mine, its in zip(self, other, strict=True)))


class FieldEvidence:
    """The rows of some tiles, weighted for these equations."""

    coupled, screens_pairs = False, False

    def __init__(
        self,
        layout: Layout,
        patches: list[Patch],
        equations: Sequence[Equation],
        all_tiles: list[Tile] | None = None,
        artefacts: Equations | None = None,
    ) -> None:
        """Weights come from the `patches`. Sums do too, or else from `all_tiles`, one at a time.

        The `artefacts` are terms that are no part of the law, and are taken out of the rates.
        """
        self.layout, self.patches, self.all_tiles = layout, patches, all_tiles
        self.equations = list(equations)
        count = len(layout.signature.variables)
        self.name = "the weak form" + " on the whole record" * (all_tiles is not None)
        self.samples = sum(int(np.prod(patch.tile.shape)) for patch in patches)
        self.searched = range(len(equations) - count, len(equations))
        self.subtracted = {e: equations[e] | (artefacts or {}).get(e, {}) for e in self.searched}
        for patch in patches:
            patch.load(term for terms in self.subtracted.values() for term in terms)
        self._held = {(id(p), e): self._new_rows(p, e) for p in patches for e in self.searched}
        self.residuals = {
            e: Residual([self._rows(p, e)[0] for p in patches]) for e in self.searched
        }

    def leads(self, equation: int) -> list[Term]:
        return []

    def explained(self, equation: int) -> bool:
        return True

    def scores(self, parents: Dictionaries) -> Tensor:
        raise NotImplementedError("a field's candidates are few, and are not screened")

    def moments(self, dictionaries: Dictionaries) -> Moments:
        return self.of_sums(dictionaries, self.sums(dictionaries), corrected=True)

    def sums(self, dictionaries: Dictionaries) -> dict[int, Sums]:
        totals: dict[int, Sums] = {}
        for patch in self._each():
            patch.load(
                t for e, terms in dictionaries.items() for t in [*terms, *self.subtracted[e]]
            )
            for e, terms in dictionaries.items():
                own = self._sums(patch, e, terms)
                totals[e] = totals[e].plus(own) if e in totals else own
        return totals

    def of_sums(
        self, dictionaries: Dictionaries, sums: dict[int, Sums], corrected: bool
    ) -> Moments:
        """Return the moments in the user's units, `corrected` for the bias of noise if asked."""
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
        return Moments.about(
            self.equations, groups, dictionaries, grams, rows, noisy / 2, TOLERANCE, precision
        )

    def noise_ratios(self, e: int, terms: Sequence[Term]) -> np.ndarray:
        """Return the factor by which each coefficient varies more than the effective rows say.

        Those take the noise to be spread evenly. A term that lives where the noise is magnified, as
        on a peak, meets more of it. A coefficient is a sum of rows, so its error is the noise times
        the responses times the derivatives of one test function, which the samples show.
        """
        weighted, columns, responses = [], [], []
        for patch in self.patches:
            patch.load(terms)
            rows, response = self._rows(patch, e)
            columns.append(np.array([patch.columns[term] for term in terms]))
            weighted.append(columns[-1] * self._weights(rows, e).ravel())
            responses.append(response)
        solver = inverse(np.hstack(weighted) @ np.hstack(columns).T)
        actual, even = np.zeros((2, len(terms)))
        for patch, own, response in zip(self.patches, weighted, responses, strict=True):
            jets, [table], _ = next(self._scaled(patch, [response], least=True))
            by_orders = {o: patch.at_samples(solver @ own, o) for o in {jet.orders for jet in jets}}
            tests = np.stack([by_orders[jet.orders] for jet in jets], 1)
            same = _same_field(jets)
            actual += SAMPLES * (tests * table * (same @ (tests * table))).sum((1, 2))
            even += (tests @ tests.mT * same * (table @ table.T)).sum((1, 2))
        return np.maximum(np.nan_to_num(actual / even) / self.residuals[e].inflation, 1.0)

    def resolved(self, moments: Moments) -> Moments:
        """Return the moments in which no term pays by less than a short axis's own error."""
        if min(min(patch.tile.shape) for patch in self.patches) >= FEWEST_POINTS:
            return moments
        floor = moments.rows * ACCURACY**2 * moments.gram[:, 0, 0] / TYPICAL_PRICE
        return replace(moments, floor=np.maximum(moments.floor, floor))

    def _each(self) -> Iterator[Patch]:
        if self.all_tiles is None:
            return iter(self.patches)
        held = {id(patch.tile): patch for patch in self.patches}
        return (held.get(id(tile)) or Patch(self.layout, tile) for tile in self.all_tiles)

    def _rows(self, patch: Patch, e: int) -> tuple[RowsOfPatch, Response]:
        """Return the rows of one equation, and the response of their residual."""
        return self._held.get((id(patch), e)) or self._new_rows(patch, e)

    def _new_rows(self, patch: Patch, e: int) -> tuple[RowsOfPatch, Response]:
        layout = self.layout
        target = layout.target(e)
        residual = rate = patch.targets[target.source]
        response = {target: np.ones(SAMPLES)}
        for term, coefficient in self.subtracted[e].items():
            c = layout.on_grid(e, term, coefficient)
            residual = residual - c * patch.columns[term]
            for jet, each in patch.responses[term].items():
                response[jet] = response.get(jet, 0) - c * each
        # Until some terms say how the noise enters, only smooth rows can show a high derivative.
        is_start = self.equations[e] == {}
        signal = patch.signal * patch.is_smooth if is_start else patch.signal
        rows = rate, residual, self._variance(patch, response), signal
        return RowsOfPatch(*(values.reshape(patch.shape) for values in rows)), response

    def _scaled(
        self, patch: Patch, responses: list[Response], least: bool
    ) -> Iterator[tuple[list[Jet], np.ndarray, tuple[float, ...]]]:
        """Yield each noise's jets, responses (responses, jets, samples) times deviation, and blurs.

        White noise below the least that is assumed counts as that if `least`, and else as none.
        """
        survey = self.layout.survey
        jets = sorted({jet for each in responses for jet in each})
        place = {jet: g for g, jet in enumerate(jets)}
        table = np.zeros((len(responses), len(jets), SAMPLES))
        for row, response in zip(table, responses, strict=True):
            for jet, values in response.items():
                row[place[jet]] = values
        for noise in survey.noises:
            variance = noise.constant[:, None] + noise.growth[:, None] * patch.levels**2
            if not any(noise.blurs):
                floor = survey.least_variance[:, None]
                is_real = variance.mean(1, keepdims=True) > floor
                variance = np.where(is_real, variance, floor * least)
            if not variance.any():
                continue
            scaled = table * np.sqrt(variance / SAMPLES)[[jet.source for jet in jets]]
            if noise.blurs[0] < np.inf:
                yield jets, scaled, noise.blurs
                continue
            # A pixel's offset stays still only as far as the response does. The rest moves with it.
            still = scaled.mean(2, keepdims=True)
            yield jets, np.broadcast_to(still, scaled.shape), noise.blurs
            yield jets, scaled - still, (1 / np.pi / max(survey.band[0], 0.01), *noise.blurs[1:])

    def _variance(self, patch: Patch, response: Response) -> np.ndarray:
        """Return the variance (rows,) that the noise gives to rows with this response."""
        variance = np.zeros(patch.shape)
        for jets, [table], blurs in self._scaled(patch, [response], least=True):
            total = np.zeros([len(modes.rows) for modes in patch.modes for _ in range(2)])
            np.add.at(total, _pairs(jets), table @ table.T * _same_field(jets))
            for modes, blur in zip(patch.modes, blurs, strict=True):
                total = np.tensordot(total, modes.inner(blur), ((0, 1), (0, 1)))
            variance += total
        return variance.ravel().clip(1e-30)

    def _weights(self, rows: RowsOfPatch, e: int) -> np.ndarray:
        return rows.signal / (rows.variance + self.residuals[e].misfit)

    def _sums(self, patch: Patch, e: int, terms: Sequence[Term]) -> Sums:
        rows, response = self._rows(patch, e)
        weights = self._weights(rows, e)
        used = np.flatnonzero(weights)
        columns = [rows.residual.ravel(), *(patch.columns[term] for term in terms)]
        table = np.array([each[used] for each in columns]) * np.sqrt(weights.flat[used])
        responses = [response, *(patch.responses[term] for term in terms)]
        counts = np.array([rows.signal.sum(), (rows.variance * weights).sum()])
        return Sums(table @ table.T, self._noise_gram(patch, responses, weights), counts)

    def _noise_gram(
        self, patch: Patch, responses: list[Response], weights: np.ndarray
    ) -> np.ndarray:
        """Return what the noise adds, on average, to the Gram matrix of these responses' rows."""
        gram = np.zeros((len(responses), len(responses)))
        for jets, table, blurs in self._scaled(patch, responses, least=False):
            inner = weights
            for modes, blur in zip(patch.modes, blurs, strict=True):
                inner = np.tensordot(inner, modes.inner(blur), (0, 2))
            mixed = inner[_pairs(jets)] * _same_field(jets) @ table
            gram += table.reshape(len(table), -1) @ mixed.reshape(len(table), -1).T
        return gram


def _pairs(jets: list[Jet]) -> tuple[np.ndarray, ...]:
    """Indexes (orders, orders) for each axis in turn, to give (jets, jets)."""
    orders = np.array([jet.orders for jet in jets]).T
    return tuple(np.broadcast_arrays(*(each for axis in orders for each in (axis[:, None], axis))))


def _same_field(jets: list[Jet]) -> np.ndarray:
    sources = np.array([jet.source for jet in jets])
    return sources[:, None] == sources
