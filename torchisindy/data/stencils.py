"""Local polynomial rules for integrating and differentiating samples, evenly spaced or not.

Times are (segments, samples). A rule is a matrix for each segment that acts on its samples.
"""

from math import comb, factorial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# Samples under a quadrature rule. More would be exact to a higher degree, but would amplify
# noise at the ends of a segment, where the rule is one-sided.
QUADRATURE_WIDTH = 8
# Uneven samples can make a high-degree rule amplify noise without bound. Past this gain, the
# degree is lowered, as it is by one in the first and last step of even samples.
MAX_GAIN = 4.0
# Differences of this order leave the noise, and next to nothing of a well-sampled signal.
ROUGHNESS_ORDER = 6


def integrator(t: np.ndarray) -> np.ndarray:
    """(segments, samples, samples): from a function's samples to its integral since the first."""
    length = t.shape[1]
    width = min(QUADRATURE_WIDTH, length)
    index = _neighbours(np.arange(length - 1) + 1 - width // 2, width, length)
    nodes, unit = _local(t, index, t[:, :-1])
    powers = np.arange(width)
    exact = (np.diff(t)[..., None] / unit) ** (powers + 1) / (powers + 1)
    weights = _rule(nodes, exact)
    allowed = MAX_GAIN * np.maximum(exact[..., 0], 2 / width)
    for count in range(width - 1, 1, -1):
        wild = np.abs(weights).sum(-1) > allowed
        if not wild.any():
            break
        weights[wild] = _rule(nodes[wild], exact[wild][:, :count])
    steps = _spread(weights * unit, index, length)
    return np.pad(steps.cumsum(1), ((0, 0), (1, 0), (0, 0)))


def differentiator(t: np.ndarray, order: int, reach: int, degree: int) -> np.ndarray:
    """(segments, samples, samples): a derivative of the polynomial fitted `reach` each way."""
    length = t.shape[1]
    width = min(2 * reach + 1, length)
    index = _neighbours(np.arange(length) - reach, width, length)
    nodes, unit = _local(t, index, t)
    exact = np.zeros((*t.shape, min(degree + 1, width)))
    exact[..., order] = factorial(order)
    return _spread(_rule(nodes, exact) / unit**order, index, length)


def roughness_weights(t: np.ndarray) -> np.ndarray:
    """(..., windows, order + 1): divided differences, scaled to pass white noise unchanged."""
    width = min(ROUGHNESS_ORDER + 1, t.shape[-1])
    steps = np.diff(t)
    if steps.size and np.ptp(steps) <= 1e-6 * steps.max():
        binomial = np.array([[comb(width - 1, k) * (-1) ** (width - 1 - k) for k in range(width)]])
        return binomial / np.linalg.norm(binomial)
    nodes = sliding_window_view(t, width, axis=-1)
    nodes = (nodes - nodes[..., :1]) / (nodes[..., -1:] - nodes[..., :1])
    weights = 1 / (nodes[..., :, None] - nodes[..., None, :] + np.eye(width)).prod(-1)
    return weights / np.linalg.norm(weights, axis=-1, keepdims=True)


def roughness(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """What is left of `x` (..., samples) in each window once a polynomial is taken out."""
    width = weights.shape[-1]
    if weights.size == width:  # All series in one pass. Windows that span two are cut off.
        rough = np.correlate(x.ravel(), weights.ravel(), "same").reshape(x.shape)
        return rough[..., width // 2 : x.shape[-1] - (width - 1) // 2]
    return np.einsum("...wk,...wk->...w", sliding_window_view(x, width, axis=-1), weights)


def _neighbours(first: np.ndarray, width: int, length: int) -> np.ndarray:
    return first.clip(0, length - width)[:, None] + np.arange(width)


def _local(t: np.ndarray, index: np.ndarray, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each window's times about its origin, in units of half its span."""
    nodes = t[:, index] - origin[..., None]
    unit = (nodes[..., -1:] - nodes[..., :1]) / 2
    return nodes / unit, unit


def _rule(nodes: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """The smallest weights on `nodes` that give `exact[k]` for the k-th power."""
    powers = np.ones((*nodes.shape, exact.shape[-1]))
    powers[..., 1:] = nodes[..., None]
    powers = powers.cumprod(-1)
    if exact.shape[-1] == nodes.shape[-1]:
        return np.linalg.solve(powers.mT, exact[..., None])[..., 0]
    q, r = np.linalg.qr(powers)
    return (q @ np.linalg.solve(r.mT, exact[..., None]))[..., 0]


def _spread(weights: np.ndarray, index: np.ndarray, length: int) -> np.ndarray:
    matrix = np.zeros((*weights.shape[:2], length))
    np.put_along_axis(matrix, index[None], weights, axis=2)
    return matrix


def filled(t: np.ndarray, x: np.ndarray, fallback: np.ndarray | None = None) -> np.ndarray:
    """Return `x` (samples, columns) with straight lines across its missing values.

    An empty column takes its entry of `fallback`, or else zero.
    """
    x, seen = x.copy(), np.isfinite(x)
    for v in np.flatnonzero(~seen.all(0)):
        known = seen[:, v]
        default = 0 if fallback is None else fallback[v]
        x[:, v] = np.interp(t, t[known], x[known, v]) if known.any() else default
    return x
