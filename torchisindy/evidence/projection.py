"""One equation's rows as a fixed linear map, on which any function can be tried at little cost."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from torchisindy.data.observations import Observations, rough_states
from torchisindy.evidence.independent import Independent
from torchisindy.evidence.misfit import misfits
from torchisindy.tensors import to_numpy

# The points that are kept of a long record, and of a long segment, where four to a row are enough.
MOST_POINTS, SEGMENT_POINTS = 4000, 96
# Points on lines between samples, at which a function must also be finite.
CHORDS = 200
# Where the noise is not known, misfit is taken to be this multiple of it.
UNKNOWN_EXCESS = 4.0


@dataclass
class Projection:
    """For the right-hand side f, `matrix @ f(points)` is `target`, up to errors of equal size."""

    points: np.ndarray
    """(inputs, segments * points), in the user's units."""
    matrix: np.ndarray
    """(segments, rows, points)."""
    target: np.ndarray
    """(segments * rows,)."""
    floor: float
    """The mean squared error that noise alone would leave."""
    excess: float
    """The model's own, in multiples of that, if it is misfit. Else 1."""
    hull: np.ndarray
    """(inputs, points) that stand for the range of the data."""

    @property
    def rows(self) -> int:
        return int(self.matrix.any(2).sum())

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the rows (..., rows) that these values (..., points) make."""
        segments, rows, points = self.matrix.shape
        flat = values.reshape(-1, segments, points).transpose(1, 0, 2) @ self.matrix.mT
        return flat.transpose(1, 0, 2).reshape(*values.shape[:-1], segments * rows)

    def back(self, residual: np.ndarray) -> np.ndarray:
        """Return the transposed map of a residual (rows,), with shape (points,)."""
        return (residual.reshape(len(self.matrix), 1, -1) @ self.matrix).ravel()


def of_rows(evidence: Independent, equations: list[int]) -> dict[int, Projection]:
    """Return the projection of each of these equations, under the weights of `evidence`."""
    rows = evidence.rows
    places = [evidence.place[e] for e in equations]
    width = min(int(rows.segments.length.max()) - rows.form.overlap, SEGMENT_POINTS)
    stride = len(rows.numbers) * width // MOST_POINTS + 1
    points, matrices, targets = [], [], []
    for chunk in evidence.chunks():
        batch = chunk.batch
        x = np.concatenate([to_numpy(batch.states(batch.x)), to_numpy(batch.u)])
        right = to_numpy(batch.frame.right)
        weights = to_numpy(chunk.whitener)[places]
        target = weights * to_numpy(batch.target[evidence.outputs])[places]
        for s in np.flatnonzero(np.searchsorted(rows.numbers, batch.number) % stride == 0):
            count = int(rows.segments.length[batch.number[s]]) - rows.form.overlap
            own = x[:, s, :count]
            (spread, gather) = _resampling(count, width)
            points.append((own @ gather).clip(own.min(1)[:, None], own.max(1)[:, None]))
            spare = (0, rows.max_rows - right.shape[1])
            matrix = weights[:, s, :, None] * (right[s % len(right), :, :count] @ spread)
            matrices.append(np.pad(matrix, ((0, 0), spare, (0, 0))))
            targets.append(np.pad(target[:, s], ((0, 0), spare)))
    x = np.hstack(points) * rows.input_scale[:, None]
    hull = _hull(rows.inputs())
    matrix = np.stack(matrices, 1)
    matrix /= rows.output_scale[np.array(equations) - rows.first_equation, None, None, None]
    excess = evidence.excess[places] if rows.weak else UNKNOWN_EXCESS
    excess = np.where(np.isin(equations, misfits(evidence)), excess, 1.0)
    floors = evidence.floor([[e] for e in equations])
    each = zip(matrix, np.hstack(targets), floors, excess, strict=True)
    return {e: Projection(x, *own, hull) for e, own in zip(equations, each, strict=True)}


@lru_cache(16)
def _resampling(count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the interpolation from `width` points to `count`, and its least-squares inverse.

    A short segment repeats its last point, which is inside every function's domain.
    """
    from scipy.interpolate import make_interp_spline

    if count <= width:
        return np.eye(count, width), np.eye(count)[:, np.arange(width).clip(max=count - 1)]
    spread = make_interp_spline(np.linspace(0, count - 1, width), np.eye(width), 5)(range(count))
    return spread, np.linalg.pinv(spread).T


def of_samples(data: Observations, equations: list[int]) -> dict[int, Projection]:
    """Return projections by the trapezoidal rule, for a record that makes no proper rows."""
    states = rough_states(data)
    first = np.flatnonzero(data.durations > 0)
    first = first[:: 2 * len(first) // MOST_POINTS + 1]
    flow = data.signature.kind == "flow"
    durations = data.durations[first, None, None]
    ends = [(first, data.controls[first, :, 0]), (first + 1, data.controls[first].sum(2))]
    x = np.stack([np.hstack([states[k], u]).T for k, u in ends[: 1 + flow]], 2)
    x = x.reshape(len(x), -1)
    matrix = np.tile(durations / 2, 2) if flow else 1 + 0 * durations
    targets = states[first + 1] - flow * states[first]
    hull = _hull(x)
    return {e: Projection(x, matrix, targets[:, e], 0.0, UNKNOWN_EXCESS, hull) for e in equations}


def _hull(x: np.ndarray) -> np.ndarray:
    rng = np.random.default_rng(0)
    (a, b) = rng.integers(x.shape[1], size=(2, CHORDS))
    share = rng.random(CHORDS)
    return np.hstack(
        [x[:, x.argmin(1)], x[:, x.argmax(1)], x[:, a], x[:, a] + share * (x[:, b] - x[:, a])]
    )
