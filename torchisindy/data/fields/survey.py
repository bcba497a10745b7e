"""What fields say about themselves: their size, noise, bandwidths and boundaries."""

from dataclasses import dataclass

import numpy as np

from torchisindy.data.fields.record import FieldRun
from torchisindy.data.fields.tiles import Tile
from torchisindy.data.noise import BAND_POWER, spectrum
from torchisindy.data.stencils import ROUGHNESS_ORDER, filled, roughness, roughness_weights
from torchisindy.language.signature import CLOSED, FIXED, NO_FLUX, PERIODIC

# The tiles that are surveyed, and the values that each gives along an axis.
TILES, VALUES = 4, 40_000
# Noise grows with the value if that accounts for this share of its variance.
GROWING = 0.3
# An edge is still, or a seam smooth, if it moves by less than this share of a deviation.
STILL = 1e-3


@dataclass
class FieldSurvey:
    """Arrays over the fields, then the given ones."""

    scale: np.ndarray
    deviation: np.ndarray
    noise: np.ndarray
    """(fields, 2): the a and b of the noise variance `a + b * value^2`, in units of `scale`."""
    band: np.ndarray
    """(axes,): the share of all frequencies that holds nearly all of the fields' motion."""
    extent: np.ndarray
    """(axes,): the share in which they stand above their noise."""

    @property
    def noise_level(self) -> np.ndarray:
        return np.sqrt(self.noise.sum(1)) * self.scale


def survey(tiles: list[Tile]) -> FieldSurvey:
    chosen = sorted(tiles, key=lambda tile: -np.prod(tile.shape))[
        : TILES * max(len(tiles) // TILES // 2, 1)
    ]
    chosen = chosen[:: max(len(chosen) // TILES, 1)]
    axes = range(len(chosen[0].shape))
    found = []
    for source in range(len(chosen[0].run.arrays)):
        lines = [[_lines(tile.run.arrays[source][tile.box], a) for tile in chosen] for a in axes]
        values = np.concatenate([each.ravel() for along in lines for each in along])
        scale = float(np.sqrt(np.nanmean(values**2))) or 1.0
        noises = [
            _noise([each / scale for each in lines[a]], [t.coordinates[a] for t in chosen])
            for a in axes
        ]
        noise = min(noises, key=sum)
        bands = [_band(along[0] / scale, sum(noise)) for along in lines]
        found.append((scale, np.nanstd(values), noise, bands))
    scales, deviations, noise_laws, all_bands = map(np.array, zip(*found, strict=True))
    return FieldSurvey(scales, deviations, noise_laws, *all_bands.max(0).T)


def _lines(array: np.ndarray, axis: int) -> np.ndarray:
    """(lines, points): some of those along an axis."""
    array = np.moveaxis(array, axis, -1)
    count = array[..., 0].size
    chosen = np.linspace(0, count - 1, min(count, VALUES // array.shape[-1])).astype(int)
    return array[np.unravel_index(chosen, array.shape[:-1])].astype(float)


def _noise(lines: list[np.ndarray], coordinates: list[np.ndarray]) -> tuple[float, float]:
    squares, levels = [], []
    for each, x in zip(lines, coordinates, strict=True):
        squares.append(roughness(each[:, None], roughness_weights(x[None])).ravel() ** 2)
        middle = ROUGHNESS_ORDER // 2  # Its ends share next to no noise with a difference.
        levels.append((each[:, : -2 * middle] * each[:, 2 * middle :]).ravel())
    square, level = np.concatenate(squares), np.concatenate(levels)
    square, level = square[np.isfinite(square)], level[np.isfinite(square)]
    if not len(square):
        return np.inf, 0.0
    mean = square.mean()
    power = max(level.mean(), 1e-12)
    share = np.cov(square, level)[0, 1] / (level.var() + 1e-300) * power / (mean + 1e-300)
    share = min(share, 1.0) * (share > GROWING)
    return float(mean * (1 - share)), float(mean * share / (power + mean))


def _band(lines: np.ndarray, noise: float) -> tuple[float, float]:
    whole = filled(np.arange(lines.shape[1]), lines[np.isfinite(lines).any(1)].T).T
    [power] = spectrum(whole[None])
    signal = np.where(power > noise * (1.2 + 6 / np.sqrt(len(lines))), power - noise, 0)
    motion = np.cumsum(signal * np.arange(len(signal)) ** 2)
    band = int((motion >= BAND_POWER * motion[-1]).argmax())
    extent = band + np.append(signal[band:] < noise, True).argmax()
    return band / len(power), float(extent / len(power))


def boundary_of(run: FieldRun, axis: int, count: int, noise: np.ndarray) -> tuple[str, str]:
    """A guess at the two ends of an axis, from the first `count` fields with this much `noise`."""
    votes: list[tuple[str, ...]] = []
    for array, level in zip(run.arrays[:count], noise, strict=False):
        ends = np.moveaxis(array[:: len(array) // 200 + 1], axis, 0)
        inner = max(len(ends) // 30, 2)
        u = np.ma.masked_invalid(ends[[*range(-4, 4), inner, -1 - inner]].astype(float))
        quiet = 1.5 * level**2 + (STILL * np.nanstd(ends[::inner])) ** 2
        moves = [bool(u[i].var(0).mean() > quiet) for i in (4, 3, 8, 9)]
        walls = not any(moves[:2]) and any(moves[2:])
        closed = bool(np.square(u[3] - u[4]).mean() < np.square(u[2] - u[3]).mean() / 100)
        if not walls and (closed or _is_seamless(u[:8], quiet)):
            votes.append((CLOSED if closed else PERIODIC,) * 2)
        else:
            votes.append(tuple(NO_FLUX if moving else FIXED for moving in moves[:2]))
    first, last = max(votes, key=lambda vote: vote[0] not in (PERIODIC, CLOSED))
    return first, last


def _is_seamless(u: np.ndarray, quiet: float) -> bool:
    """Whether the differences across the middle of eight points are like those beside it."""
    for order in (1, 3):
        squares = np.square(np.diff(u, order, 0)).reshape(8 - order, -1).mean(1)
        if squares[1:-1].max() > 2 * order * max(squares[0], squares[-1]) + quiet:
            return False
    return True
