"""One tile's rows: each term as a column, and how noise in the fields enters that column."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property, reduce

import numpy as np

from torchisindy.data.fields.tiles import Tile
from torchisindy.evidence.fields.factors import Factors, sample_points
from torchisindy.evidence.fields.layout import Layout
from torchisindy.language.signature import Jet, Orders
from torchisindy.language.terms import CONSTANT, Term

# A row's power is the mean over so many rows along each axis. In 25 rows, chance raises the power
# of noise by the second factor twice in a thousand times.
NEIGHBOURS, ABOVE_NOISE = 5, 2.0

Response = dict[Jet, np.ndarray]
"""At the sample points: the factor by which a field's noise, so differentiated, enters a term."""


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

    def at_samples(self, weights: np.ndarray, orders: Orders) -> np.ndarray:
        """Return a derivative (sums, samples) of the test functions, summed by `weights`."""
        *first, last = (
            modes.rows[order][:, points]
            for modes, order, points in zip(
                self.modes, orders, sample_points(self.tile), strict=True
            )
        )
        values = weights.reshape(-1, len(last)) @ last
        for each in reversed(first):
            values = np.einsum("wms,ms->ws", values.reshape(-1, *each.shape), each)
        return values

    def load(self, terms: Iterable[Term]) -> None:
        """Work out the columns and the responses of these terms.

        The tile is on the device only meanwhile, and one primitive at a time.
        """
        layout = self.layout
        new = [t for t in dict.fromkeys([CONSTANT, *terms]) if t not in self.columns]
        if not new:
            return
        grid = Factors(layout, self.tile, self.modes, self.levels)
        wanted: dict[Term, set[Orders]] = defaultdict(set)
        targets = [layout.target(e) for e in range(len(layout.signature.variables))]
        for source, orders in [] if self.targets else targets:
            wanted[source,].add(orders)
        for orders, primitive in (key for term in new for key in layout.calculus.by_parts(term)):
            wanted[primitive].add(orders)
        rows = {primitive: grid.rows(primitive, each) for primitive, each in wanted.items()}
        if not self.targets:
            self.targets = [rows[source,][orders] for source, orders in targets]
            self.spectra, self.levels = grid.spectra(), grid.levels
        for term in new:
            parts = layout.calculus.by_parts(term).items()
            self.columns[term] = np.sum([w * rows[primitive][a] for (a, primitive), w in parts], 0)
            response = self.responses.setdefault(term, {})
            for (outer, primitive), weight in parts:
                for (source, inner), values in grid.response(primitive):
                    jet = Jet(source, tuple(a + b for a, b in zip(outer, inner, strict=True)))
                    response[jet] = response.get(jet, 0) + weight * values
