"""What fields say about themselves: their size, noise, bandwidths and boundaries."""

from dataclasses import dataclass

import numpy as np

from torchisindy.data.fields.noise import LEAST_NOISE, Noise, offset_variance, white_noise
from torchisindy.data.fields.record import FEWEST_POINTS
from torchisindy.data.fields.tiles import Tile
from torchisindy.data.noise import BAND_POWER, spectrum
from torchisindy.data.stencils import filled

# The tiles that are surveyed, and the values that each gives along an axis.
TILES, VALUES = 4, 40_000


@dataclass(frozen=True)
class FieldSurvey:
    """Arrays over the fields, then the given ones."""

    scale: np.ndarray
    deviation: np.ndarray
    noises: tuple[Noise, ...]
    """The white noise comes first."""
    band: np.ndarray
    """(axes,): the share of all frequencies that holds nearly all of the fields' motion."""
    extent: np.ndarray
    """(axes,): the share in which they stand above their noise."""

    @property
    def noise_level(self) -> np.ndarray:
        """Return the deviation of each field's noise, in its own units."""
        return np.sqrt(sum(noise.typical for noise in self.noises)) * self.scale

    @property
    def least_variance(self) -> np.ndarray:
        """Return the least that is assumed of each field's noise, in units of its scale."""
        return (LEAST_NOISE * np.maximum(self.deviation / self.scale, LEAST_NOISE)) ** 2


def survey(tiles: list[Tile]) -> FieldSurvey:
    """Return what a few of the larger tiles show."""
    larger = sorted(tiles, key=lambda tile: -np.prod(tile.shape))
    larger = larger[: TILES * max(len(tiles) // TILES // 2, 1)]
    chosen = larger[:: max(len(larger) // TILES, 1)]
    found = [_of_field(chosen, source) for source in range(len(chosen[0].run.arrays))]
    scale, deviation, constant, growth, offsets, bands = map(np.array, zip(*found, strict=True))
    sharp = (0.0,) * len(chosen[0].shape)
    noises = [Noise(constant, growth, sharp)]
    if offsets.any():
        noises.append(Noise(offsets, 0 * offsets, (np.inf, *sharp[1:])))
    return FieldSurvey(scale, deviation, tuple(noises), *bands.max(0).T)


def _of_field(tiles: list[Tile], source: int) -> tuple:
    """Return its scale, its deviation, its three variances of noise, and its bands by axis."""
    arrays = [tile.values(source) for tile in tiles]
    lines = [[_lines(array, axis) for array in arrays] for axis in range(arrays[0].ndim)]
    values = np.concatenate([each.ravel() for along in lines for each in along])
    scale = float(np.sqrt(np.nanmean(values**2))) or 1.0
    deviation = np.nanstd(values)
    long_axes = [a for a in range(len(lines)) if min(t.shape[a] for t in tiles) >= FEWEST_POINTS]
    by_axis = [
        white_noise([each / scale for each in lines[a]], [tile.coordinates[a] for tile in tiles])
        for a in long_axes or [int(np.argmax(tiles[0].shape))]
    ]
    constant, growth = min(by_axis, key=sum)
    offsets = 0.0
    if 0 in long_axes:
        offsets = offset_variance(
            arrays[0], tiles[0].coordinates[1:], (constant + growth) * scale**2
        )
        offsets = offsets / scale**2 if offsets > (LEAST_NOISE * deviation) ** 2 else 0.0
    bands = [
        _band(along[0] / scale, constant + growth + offsets * (a > 0)) if a in long_axes else (1, 1)
        for a, along in enumerate(lines)
    ]
    return scale, deviation, constant, growth, offsets, bands


def _lines(array: np.ndarray, axis: int) -> np.ndarray:
    """(lines, points): some of those along an axis."""
    array = np.moveaxis(array, axis, -1)
    count = array[..., 0].size
    chosen = np.linspace(0, count - 1, min(count, VALUES // array.shape[-1])).astype(int)
    return array[np.unravel_index(chosen, array.shape[:-1])].astype(float)


def _band(lines: np.ndarray, noise: float) -> tuple[float, float]:
    whole = filled(np.arange(lines.shape[1]), lines[np.isfinite(lines).any(1)].T).T
    [power] = spectrum(whole[None])
    signal = np.where(power > noise * (1.2 + 6 / np.sqrt(len(lines))), power - noise, 0)
    motion = np.cumsum(signal * np.arange(len(signal)) ** 2)
    band = int((motion >= BAND_POWER * motion[-1]).argmax())
    extent = band + np.append(signal[band:] < noise, True).argmax()
    return band / len(power), float(extent / len(power))
