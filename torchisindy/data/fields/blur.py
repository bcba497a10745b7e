"""Fits noise that a lens, an exposure or a filter has blurred, to the spectrum of the fields.

Each frequency is either noise, whose power is that of white noise after a Gaussian filter, or else
signal, which has a power of its own and pays a price for it (Whittle's likelihood).
"""

from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from torchisindy.data.fields.noise import Noise, correlation
from torchisindy.data.fields.record import FEWEST_POINTS
from torchisindy.data.fields.survey import FieldSurvey
from torchisindy.data.fields.tiles import Tile, filled

# The filter's deviations that are tried along each axis, in points.
BLURS = (0.0, 0.4, 0.5, 0.6, 0.8, 1.0, 1.2, 1.5, 2.0, 2.5, 3.0, 4.0)
# The variances that are tried, over that at which the quietest quarter of the spectrum is noise.
VARIANCES = np.geomspace(1 / 10, 3, 16)
# A quarter of the powers of noise is below this share of their mean.
LOWER_QUARTILE = 0.288
# The deviance that a frequency pays to have a power of its own. Noise gains it once in a hundred.
PRICE = 2.5
# Filters differ most near Nyquist's frequency, which no test function sees. This share is fitted.
FITTED = 0.5
# So many points along an axis, and so many frequencies in all, are enough.
LONGEST, FREQUENCIES = 128, 1500


class _Fit(NamedTuple):
    deviance: float
    variances: np.ndarray
    blurs: tuple[float, ...]


def blurred_noise(tile: Tile, survey: FieldSurvey) -> Noise:
    """Return the likeliest such noise, beside the white noise that the survey found."""
    powers, frequencies = _spectra(tile, survey.scale)
    white = np.maximum(survey.noises[0].typical, survey.least_variance)[:, None]
    as_signal = 1 + np.log(np.maximum(powers, white)) + PRICE

    @cache
    def gain(axis: int, blur: float) -> np.ndarray:
        lags = np.arange(LONGEST // 4)
        weights = correlation(len(lags), blur)[0] * np.where(lags, 2, 1)
        return np.cos(np.pi * np.outer(frequencies[axis], lags)) @ weights

    @cache
    def fitted(blurs: tuple[float, ...]) -> _Fit:
        gains = np.prod([gain(axis, blur) for axis, blur in enumerate(blurs)], 0).clip(1e-9)
        # Where the filter passes next to nothing, the spectrum says nothing of its variance.
        passed = gains >= min(gains.max() / 100, np.quantile(gains, 0.9))
        quartiles = np.quantile((powers / gains)[:, passed], 0.25, 1)
        tried = np.outer(VARIANCES, quartiles / LOWER_QUARTILE)
        means = white + tried[..., None] * gains
        as_noise = powers / means + np.log(means)
        deviances = np.where(powers > means, np.minimum(as_noise, as_signal), as_noise).sum(2)
        best = np.take_along_axis(tried, deviances.argmin(0)[None], 0)[0]
        return _Fit(float(deviances.min(0).sum()), best, blurs)

    long_axes = [axis for axis, count in enumerate(tile.shape) if count >= FEWEST_POINTS]
    fit = fitted(tuple(float(axis in long_axes) for axis in range(len(tile.shape))))
    for axis in long_axes * 2:
        others = [(*fit.blurs[:axis], blur, *fit.blurs[axis + 1 :]) for blur in BLURS]
        fit = min(map(fitted, others), key=lambda each: each.deviance)
    return Noise(fit.variances, 0 * fit.variances, fit.blurs)


def _spectra(tile: Tile, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the powers (fields, frequencies), and the (axes, frequencies) over Nyquist's.

    White noise has its variance for a power. A short axis is not transformed.
    """
    from scipy import fft

    shape = np.minimum(tile.shape, LONGEST)
    is_long = shape >= FEWEST_POINTS
    tapers = (np.hanning(n + 2)[1:-1] ** (2 * long) for n, long in zip(shape, is_long, strict=True))
    taper = reduce(np.multiply.outer, tapers)
    axes = (2 * np.abs(fft.fftfreq(n)) * long for n, long in zip(shape, is_long, strict=True))
    frequencies = np.array([each.ravel() for each in np.meshgrid(*axes, indexing="ij")])
    low = np.flatnonzero((frequencies <= FITTED).all(0))
    chosen = np.random.default_rng(0).permutation(low)[:FREQUENCIES]
    powers = []
    for source, scale in enumerate(scales):
        values = filled(tile.values(source)[tuple(map(slice, shape))]) / scale
        spectrum = fft.fftn(
            (values - values.mean()) * taper, axes=np.flatnonzero(is_long), norm="ortho"
        )
        powers.append(np.abs(spectrum.flat[chosen]) ** 2 / np.mean(taper**2))
    return np.array(powers), frequencies[:, chosen]
