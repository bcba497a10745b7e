"""Takes values at scattered points to a regular grid, by moving least squares."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from torchisindy.data.stencils import filled

# Points lie on a grid if they fill at least this share of it.
FILLED = 0.5
# A frame of fewer points than this is read together with those before and after it.
FEWEST = 20
# Each grid point is read from a polynomial of this degree, fitted to this many points for each of
# its terms. It is masked unless those surround it: its noise may be magnified by this much at most.
DEGREE, POINTS_PER_TERM, MOST_GAIN = 4, 2, 3.0
# So many grid points are worked on at once.
BATCH = 5000


def from_scattered(points: np.ndarray, values: np.ndarray) -> tuple[Any, np.ndarray]:
    """Return the axes and the grid (times, *space, fields), from a row for each time and point."""
    times, frame = np.unique(points[:, 0], return_inverse=True)
    sensors, sensor = np.unique(points[:, 1:], axis=0, return_inverse=True)
    if len(points) >= FILLED * len(times) * len(sensors):  # The sensors stay where they are.
        series = np.full((len(sensors), len(times), values.shape[1]), np.nan)
        series[sensor.ravel(), frame] = values
        series = np.array([filled(times, each).ravel() for each in series])
        space = _square_grid(sensors, len(sensors))
        grid = _resampled(sensors, series, space)
        return [times, *space], np.moveaxis(grid.reshape(*grid.shape[:-1], len(times), -1), -2, 0)
    is_complete = np.isfinite(values).all(1)
    points, values, frame = points[is_complete], values[is_complete], frame[is_complete]
    if np.bincount(frame, minlength=len(times)).min() >= FEWEST:  # Each frame has its own.
        space = _square_grid(points[:, 1:], len(points) / len(times))
        rows = np.split(np.argsort(frame), np.bincount(frame).cumsum()[:-1])
        return [times, *space], np.array(
            [_resampled(points[k, 1:], values[k], space) for k in rows]
        )
    count = round(len(points) ** (1 / points.shape[1]))
    axes = [np.linspace(x.min(), x.max(), count) for x in points.T]
    return axes, _resampled(points, values, axes)


def _square_grid(points: np.ndarray, count: float) -> list[np.ndarray]:
    """Return the axes of about so many square cells, around the `points` (points, axes)."""
    spans = np.ptp(points, axis=0)
    step = (spans.prod() / count) ** (1 / len(spans))
    counts = np.maximum((spans / step).round().astype(int), 3)
    return list(map(np.linspace, points.min(0), points.max(0), counts))


def _resampled(points: np.ndarray, values: np.ndarray, axes: list[np.ndarray]) -> np.ndarray:
    """Return (*axes, series), from `values` (points, series). It is NaN far from any point."""
    from scipy import sparse
    from scipy.spatial import KDTree

    steps = np.array([x[1] - x[0] for x in axes])
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes)) / steps
    points = points / steps
    for degree in range(DEGREE, -1, -1):
        terms = list(combinations_with_replacement(range(1 + len(axes)), degree))
        if POINTS_PER_TERM * len(terms) <= len(points):
            break
    tree = KDTree(points)
    parts = []
    for wanted in np.split(grid, range(BATCH, len(grid), BATCH)):
        distances, nearest = tree.query(wanted, POINTS_PER_TERM * len(terms))
        reach = distances[:, -1:]
        offsets = (points[nearest] - wanted[:, None]) / reach[..., None]
        factors = np.concatenate([np.ones((*nearest.shape, 1)), offsets], -1)
        design = np.stack([factors[..., list(term)].prod(-1) for term in terms], -1)
        weights = np.exp(-2 * (distances / reach) ** 2)
        rules = np.linalg.pinv(design * weights[..., None], 1e-8)[:, 0] * weights
        rules[np.linalg.norm(rules, axis=1) > MOST_GAIN] = np.nan
        starts = np.arange(len(wanted) + 1) * nearest.shape[1]
        shape = len(wanted), len(points)
        parts.append(sparse.csr_array((rules.ravel(), nearest.ravel(), starts), shape) @ values)
    return np.concatenate(parts).reshape(*map(len, axes), -1)
