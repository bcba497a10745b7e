"""Isolated spikes: single samples that the rest of the record contradicts."""

import numpy as np

from torchisindy.data.noise import NORMAL_MEDIAN
from torchisindy.data.record import Record
from torchisindy.data.spans import Spans
from torchisindy.data.stencils import ROUGHNESS_ORDER, roughness, roughness_weights

# In noise deviations. A spike's size is estimated to within 1.8 of them, so this is 5.5 sigma.
THRESHOLD = 10.0
# A sharp turn of the true signal is rough too, but one sample does not account for it this well.
ACCOUNTED = 0.99
# A sample this far off, in the variable's deviations, may share the blame with another spike.
GROSS, ACCOUNTED_IF_GROSS = 0.3, 0.4
# Samples over which a noise level, or a range of values, can be judged.
BLOCK = 64
# Beyond this many dimensions, a map's nearest states are too far apart to predict each other.
NEIGHBOURLY, NEIGHBOURS = 4, 8

Places = tuple[np.ndarray, np.ndarray]
"""The span and the sample of each spike."""


def drop_spikes(record: Record, stretches: Spans, noise: np.ndarray) -> int:
    """Add spikes to each run's `dropped`, and count them."""
    found: dict[int, list[int]] = {}
    signature, overlap = record.signature, 4 * ROUGHNESS_ORDER
    for group in [stretches.cut(8192, overlap), stretches[stretches.length <= overlap]]:
        for spans in (b for which in group.by_length() for b in group[which].batches(record, 4)):
            columns, times = spans.load(record)
            x = columns[: len(noise)]
            span, sample = _wild(x)
            if not len(span) and signature.kind == "flow":
                span, sample = _rough(x, times, noise)
            elif not len(span):
                span, sample = _unforeseen(columns, len(noise), signature.lags)
            for run, position in zip(spans.run[span], spans.start[span] + sample, strict=True):
                found.setdefault(run, []).append(position)
    before = sum(len(run.dropped) for run in record.runs)
    for number, positions in found.items():
        run = record.runs[number]
        run.dropped = np.union1d(run.dropped, run.samples(np.array(positions)))
    return sum(len(run.dropped) for run in record.runs) - before


def _wild(x: np.ndarray) -> Places:
    """Up to three samples in a row that lie far outside the usual range of `x`."""
    if x.shape[-1] < BLOCK:
        return np.empty(0, int), np.empty(0, int)
    some = np.sort(x[..., :: x.shape[-1] // 512 + 1])
    low, high = some[..., [some.shape[-1] // 20]], some[..., [-1 - some.shape[-1] // 20]]
    margin = np.where(high > low, 3 * (high - low), np.inf)
    outside = (x < low - margin) | (x > high + margin)
    variable, span, sample = (
        np.nonzero(outside[..., 3:-3]) if outside.any() else np.empty((3, 0), int)
    )
    around = x[variable[:, None], span[:, None], sample[:, None] + np.arange(7)]
    usual = np.abs(around - (low + high)[variable, span] / 2) <= (high - low)[variable, span]
    isolated = usual.sum(1) >= 4
    return span[isolated], sample[isolated] + 3


def _unforeseen(columns: np.ndarray, variables: int, lags: int) -> Places:
    """Samples of a map that are unlike what followed the most similar states."""
    from scipy.spatial import KDTree

    _, spans, length = columns.shape
    shape = (spans, length - lags)
    if len(columns) * lags > NEIGHBOURLY or np.prod(shape) < 4 * BLOCK:
        return np.empty(0, int), np.empty(0, int)
    columns = columns / np.maximum(columns.std((1, 2), keepdims=True), 1e-300)
    states = (
        np.vstack([columns[..., k : k + shape[1]] for k in range(lags)])
        .reshape(-1, np.prod(shape))
        .T
    )
    following = columns[:variables, :, lags:].reshape(variables, -1)
    # A little jitter keeps the tree quick when states repeat exactly.
    states = states + 1e-9 * np.random.default_rng(0).random(states.shape)
    distance, nearest = KDTree(states).query(states, NEIGHBOURS + 1)
    alike = following[:, nearest[:, 1:]]
    expected = np.median(alike, axis=-1)
    spread = np.median(np.abs(alike - expected[..., None]), axis=-1) / NORMAL_MEDIAN
    spread = np.maximum(spread, np.median(spread, axis=1, keepdims=True) + distance[:, -1] / 2)
    odd = (np.abs(following - expected) > THRESHOLD * spread + 1e-6).any(0).reshape(shape)
    odd[:, 1:] &= ~odd[:, :-1].copy()  # What follows a spike is unforeseen too, through no fault.
    span, sample = np.nonzero(odd)
    return span, sample + lags


def _local_noise(rough: np.ndarray, samples: int) -> np.ndarray:
    """(rows, samples): the noise in each sample's block, for records whose noise varies."""
    size = min(BLOCK, rough.shape[1])
    count = rough.shape[1] // size
    medians = np.median(np.abs(rough[:, : count * size]).reshape(len(rough), count, size), axis=2)
    return (
        medians[:, np.minimum(np.arange(samples) // size, count - 1)]
        / NORMAL_MEDIAN
        * (size == BLOCK)
    )


def _rough(x: np.ndarray, t: np.ndarray, noise: np.ndarray) -> Places:
    """Samples of a flow `x` (variables, spans, samples) that alone make it rough around them."""
    weights = roughness_weights(t)
    rough = roughness(x, weights)
    noise = np.maximum(noise, 1e-9 * np.abs(x[..., 0]).max(1))
    variable, span = np.nonzero(np.abs(rough).max(-1) > THRESHOLD / 2 * noise[:, None])
    if not len(span):
        return span, span
    weights = np.broadcast_to(weights, (*rough.shape[1:], weights.shape[-1]))[span]
    x, rough, noise = x[variable, span], rough[variable, span], noise[variable, None]

    noise = np.maximum(noise, _local_noise(rough, x.shape[1]))

    # Regress the roughness of the windows that hold a sample on that sample's weight in them.
    match, norm, energy, windows = np.zeros((4, *x.shape))
    for k in range(weights.shape[-1]):
        held = np.s_[:, k : k + rough.shape[1]]
        match[held] += weights[..., k] * rough
        norm[held] += weights[..., k] ** 2
        energy[held] += rough**2
        windows[held] += 1
    explained = match**2 / norm
    padded = np.pad(explained, ((0, 0), (ROUGHNESS_ORDER, ROUGHNESS_ORDER)))
    nearby = np.lib.stride_tricks.sliding_window_view(padded, 2 * ROUGHNESS_ORDER + 1, axis=1)
    gross = np.abs(match / norm) > GROSS * x.std(1, keepdims=True)
    # Where the whole record is rough, as where it is undersampled, nothing is isolated.
    gross &= explained > 50 * THRESHOLD**2 * np.median(rough**2, axis=1, keepdims=True)
    unexplained = np.where(gross, 1 - ACCOUNTED_IF_GROSS, 1 - ACCOUNTED) * energy
    row, sample = np.nonzero(
        (explained > (THRESHOLD * noise) ** 2)
        & (explained >= nearby.max(-1))
        & (energy - explained <= unexplained + 3 * windows * noise**2)
        & (gross | (windows >= 3))
    )
    return span[row], sample
