"""The noise of fields, as a sum of independent sources: white, blurred, or fixed for each pixel."""

from typing import NamedTuple

import numpy as np

from torchisindy.data.noise import NORMAL_MEDIAN
from torchisindy.data.stencils import ROUGHNESS_ORDER, roughness, roughness_weights

# The least noise assumed, as a share of a field's deviation. Grids seldom resolve a field better.
LEAST_NOISE = 1e-3
# Noise grows with the value if that accounts for this share of its variance.
GROWING = 0.3


class Noise(NamedTuple):
    """One source, whose variance in each field is `constant + growth * value^2`."""

    constant: np.ndarray
    """(fields,), with each field in units of its scale."""
    growth: np.ndarray
    blurs: tuple[float, ...]
    """Along each axis, in points. White noise has 0, and a pixel's offset is infinite in time."""

    @property
    def typical(self) -> np.ndarray:
        """Return each field's mean variance."""
        return self.constant + self.growth


def correlation(count: int, blur: float) -> np.ndarray:
    """Return that of white noise at so many points, after a Gaussian filter of this deviation."""
    if not blur:
        return np.eye(count)
    distances = np.subtract.outer(np.arange(count), np.arange(count))
    return np.exp(-((distances / (2 * blur)) ** 2))


def white_noise(lines: list[np.ndarray], coordinates: list[np.ndarray]) -> tuple[float, float]:
    """Return the constant and the growth of the variance, from arrays (lines, points).

    What a grid leaves unresolved counts as noise too, so this is an upper bound.
    """
    squares, levels = [], []
    for each, x in zip(lines, coordinates, strict=True):
        squares.append(roughness(each[:, None], roughness_weights(x[None])).ravel() ** 2)
        # The product of a window's ends shares next to no noise with its difference.
        levels.append((each[:, :-ROUGHNESS_ORDER] * each[:, ROUGHNESS_ORDER:]).ravel())
    square, level = np.concatenate(squares), np.concatenate(levels)
    square, level = square[np.isfinite(square)], level[np.isfinite(square)]
    if len(square) < 2:
        return np.inf, 0.0
    mean = square.mean()
    power = max(level.mean(), 1e-12)
    share = np.cov(square, level)[0, 1] / (level.var() + 1e-300) * power / (mean + 1e-300)
    share = min(share, 1.0) if share > GROWING else 0.0
    return float(mean * (1 - share)), float(mean * share / (power + mean))


def offset_variance(frames: np.ndarray, space: list[np.ndarray], white: float) -> float:
    """Return the variance of the pixels' own offsets, given that of the `white` noise.

    They are the roughness of the mean frame. Its median passes over any front that stands still.
    """
    image = np.ma.masked_invalid(frames).mean(0).filled(np.nan)
    variances = []
    for axis, x in enumerate(space):
        if len(x) > ROUGHNESS_ORDER:
            lines = np.moveaxis(image, axis, -1).reshape(-1, 1, len(x))
            rough = np.abs(roughness(lines, roughness_weights(x[None])))
            if np.isfinite(rough).any():
                variances.append((np.nanmedian(rough) / NORMAL_MEDIAN) ** 2)
    by_chance = white / len(frames)
    variance = min(variances, default=0.0)
    return float(variance - by_chance) if variance > 4 * by_chance else 0.0
