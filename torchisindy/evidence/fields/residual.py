"""What the residual of a fitted PDE shows: its misfit, its effective rows, and its gain."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchisindy.evidence.newton import FULL_STEPS


class RowsOfPatch(NamedTuple):
    """The rows of one equation on one tile. Each array has an axis of modes for each of its own."""

    rate: np.ndarray
    residual: np.ndarray
    variance: np.ndarray
    """Of the noise in the residual."""
    signal: np.ndarray
    """The share of the row that counts."""


class Residual:
    """The residual of one equation, on the tiles that its terms are chosen on."""

    def __init__(self, patches: list[RowsOfPatch]) -> None:
        self.patches = patches
        pooled = (
            np.concatenate([part.ravel() for part in each]) for each in zip(*patches, strict=True)
        )
        self.all = RowsOfPatch(*pooled)
        self.rows = RowsOfPatch(*(each[self.all.signal > 0] for each in self.all))
        self.count = float(self.rows.signal.sum())

    @cached_property
    def misfit(self) -> float:
        """Return the likeliest variance that all rows have beside their noise."""
        _, residual, variance, signal = self.rows
        squares = residual**2
        misfit = max(signal @ (squares - variance) / self.count, 1e-3 * variance.min())
        for _ in range(FULL_STEPS):
            weights = 1 / (variance + misfit)
            misfit *= squares @ (signal * weights**2) / (signal @ weights)
        return float(misfit)

    @cached_property
    def excess(self) -> float:
        """Return its squares over the noise's, where they lie. It is about 1 for noise alone."""
        _, residual, variance, signal = self.rows
        return _level(residual**2 / variance, signal)

    @cached_property
    def inflation(self) -> float:
        """Return the number of rows that are worth one independent row.

        Errors that gather in a few rows, or in a few places of the grid, have only as many degrees
        of freedom (Satterthwaite, 1946). A cosine transform of the rows shows the places.
        """
        from scipy.fft import dctn

        _, residual, variance, signal = self.rows
        by_row = _level(residual**2 / (variance + self.misfit), signal)
        places = [
            dctn(each.residual * np.sqrt(each.signal / (each.variance + self.misfit)), norm="ortho")
            for each in self.patches
        ]
        squares = np.concatenate([each.ravel() ** 2 for each in places])
        by_place = _level(squares, np.ones(len(squares))) * len(squares) / self.count
        return max(by_row, by_place, 1.0)

    @property
    def gain(self) -> float:
        """Return the deviance by which the equation beats a rate that is only random forcing.

        Such forcing must have a variance of its own in each row that stands out of the residual,
        and pays its logarithm.
        """
        rate, residual, variance, signal = self.rows
        level = self.inflation * (variance + self.misfit)
        before, after = (np.log(np.maximum(each**2 / level, 1)) for each in (rate, residual))
        return float(signal @ (before - after))

    @property
    def beyond_noise(self) -> float:
        """Return its squares, in variances of the noise, beyond two deviations of the noise's own.

        They measure how far the fields are from obeying the equation, whatever its terms.
        """
        _, residual, variance, signal = self.rows
        return max(
            signal @ (residual**2 / variance) - self.count - 2 * (2 * self.count) ** 0.5, 0.0
        )

    @property
    def typical_square(self) -> float:
        """Return the median, over all rows, of its square over the noise's variance."""
        return float(np.median(self.all.residual**2 / self.all.variance))


def _level(squares: np.ndarray, weights: np.ndarray) -> float:
    """Return the variance of normal errors, each counted in proportion to its own variance."""
    return float(weights @ squares**2 / (3 * weights @ squares + 1e-300))
