"""Isolated spikes in a flow's record: single samples that their neighbours contradict."""

import numpy as np

from torchisindy.data.noise import NORMAL_MEDIAN
from torchisindy.data.record import Record
from torchisindy.data.spans import Spans
from torchisindy.data.stencils import ROUGHNESS_ORDER, roughness, roughness_weights

# In noise deviations. Gaussian noise passes this once in 400 billion samples.
THRESHOLD = 7.0
# A sharp turn of the true signal is rough too, but one sample does not account for it this well.
ACCOUNTED = 0.99
# A sample this far off, in the variable's deviations, may share the blame with another spike.
GROSS, ACCOUNTED_IF_GROSS = 0.3, 0.4
BLOCK = 64


def find_spikes(record: Record, stretches: Spans, noise: np.ndarray) -> int:
    """Add spikes to each run's `dropped`, and count them."""
    found: dict[int, list[int]] = {}
    margin = 2 * ROUGHNESS_ORDER
    pieces = stretches.cut(8192, overlap=2 * margin + 1)
    for group in [pieces, stretches[stretches.length <= 2 * margin + 1]]:
        for spans in (b for which in group.by_length() for b in group[which].batches(record, 4)):
            columns, times = spans.load(record)
            span, sample = _spikes(columns[: len(noise)], times, noise)
            for run, position in zip(spans.run[span], spans.start[span] + sample, strict=True):
                found.setdefault(run, []).append(position)
    before = sum(len(run.dropped) for run in record.runs)
    for number, positions in found.items():
        run = record.runs[number]
        run.dropped = np.union1d(run.dropped, run.samples(np.array(positions)))
    return sum(len(run.dropped) for run in record.runs) - before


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


def _spikes(x: np.ndarray, t: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The span and sample of each spike in `x` (variables, spans, samples)."""
    weights = roughness_weights(t)
    rough = roughness(x, weights)
    noise = np.maximum(noise, 1e-9 * np.abs(x[..., 0]).max(1))
    variable, span = np.nonzero(np.abs(rough).max(-1) > THRESHOLD * noise[:, None])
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
    # Where the whole record is rough, as where it is undersampled, nothing is isolated.
    gross = np.abs(match / norm) > GROSS * x.std(1, keepdims=True)
    gross &= explained > 100 * THRESHOLD**2 * np.median(rough**2, axis=1, keepdims=True)
    unexplained = np.where(gross, 1 - ACCOUNTED_IF_GROSS, 1 - ACCOUNTED) * energy
    row, sample = np.nonzero(
        (explained > (THRESHOLD * noise) ** 2)
        & (explained >= nearby.max(-1))
        & (energy - explained <= unexplained + 3 * windows * noise**2)
        & (gross | (windows >= 3))
    )
    return span[row], sample
