"""What a flow's record says about itself: its noise level and its bandwidth."""

from collections.abc import Iterator

import numpy as np

from torchisindy.data.record import Record
from torchisindy.data.spans import Spans
from torchisindy.data.stencils import differentiator, roughness, roughness_weights

# Enough samples to give the noise level to about 1%.
SURVEYED_SAMPLES = 30_000
NORMAL_MEDIAN = 0.6745
# The band that matters holds this share of the derivative's power.
BAND_POWER = 0.999
VELOCITY_DEGREE = 8


def _excerpts(
    record: Record, stretches: Spans, length: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """States (variables, excerpts, samples) and their times, from all over the record."""
    excerpts = stretches.cut(length).thinned(SURVEYED_SAMPLES)
    excerpts = excerpts[excerpts.length >= min(excerpts.length.max(), 7)]
    for which in excerpts.by_length():
        columns, times = excerpts[which].load(record)
        yield columns[: len(record.signature.variables)], times


def noise_level(record: Record, stretches: Spans) -> np.ndarray:
    """Each variable's noise, as a deviation. Sampling too coarse for the signal counts as noise."""
    parts = [roughness(x, roughness_weights(t)) for x, t in _excerpts(record, stretches, 1024)]
    rough = np.abs(np.hstack([part.reshape(len(part), -1) for part in parts]))
    # The median ignores spikes, and the mean of what lies near it is the more precise.
    middle = rough.shape[1] // 2
    robust = np.partition(rough, middle)[:, middle] / NORMAL_MEDIAN
    rough *= (typical := rough <= 4 * robust[:, None])
    return np.sqrt(np.einsum("vs,vs->v", rough, rough) / typical.sum(1))


def bandwidth(record: Record, stretches: Spans, noise: np.ndarray) -> float:
    """The share of all frequencies, up to Nyquist's, in which the signal moves above its noise."""
    length = int(min(np.quantile(stretches.length, 0.9, method="lower"), 4096))
    excerpts = stretches.cut(length, overlap=length // 2).thinned(SURVEYED_SAMPLES)
    excerpts = (
        excerpts[excerpts.length == length]
        if length in excerpts.length
        else stretches.cut(length)[:1]
    )
    columns, times = excerpts.load(record)
    chosen = np.unique(np.linspace(0, len(noise) - 1, 16).astype(int))
    even = np.linspace(times[:, 0], times[:, -1], times.shape[1], axis=1)
    x = np.array(
        [[np.interp(*args) for args in zip(even, times, columns[v], strict=True)] for v in chosen]
    )
    taper = np.hanning(x.shape[-1] + 2)[1:-1]
    spectrum = np.fft.rfft((x - x.mean(-1, keepdims=True)) * taper / np.linalg.norm(taper))
    power = (np.abs(spectrum) ** 2).mean(1)

    # Average over bins that widen with frequency, so that no chance peak passes for signal.
    edges = np.unique(np.geomspace(1, power.shape[1], 48).round().astype(int))
    level = np.add.reduceat(power, edges[:-1], axis=1) / np.diff(edges)
    floor = noise[chosen, None] ** 2
    if np.abs(times - even).max() > 1e-3 * (even[0, 1] - even[0, 0]):
        floor = np.maximum(floor, 3 * level[:, -6:].mean(1, keepdims=True))  # Interpolation errs.
    signal = np.where(
        level > floor * (2 + 6 / np.sqrt(np.diff(edges) * len(excerpts))), level - floor, 0
    )
    motion = (signal * np.diff(edges**3.0)).cumsum(1)
    tops = edges[1:][(motion >= BAND_POWER * motion[:, -1:]).argmax(1)][motion[:, -1] > 0]
    return float(np.quantile(tops, 0.9)) / power.shape[1] if len(tops) else 1 / 3


def smoothing_reach(record: Record, stretches: Spans, noise: np.ndarray, longest: int) -> int:
    """The widest polynomial smoother, in samples each way, that removes only noise."""
    x, t = max(_excerpts(record, stretches.thinned(2000), longest), key=lambda part: part[1].size)
    x, t = x[:, :8], t[:8]
    reach = VELOCITY_DEGREE // 2
    while (wider := reach + max(reach // 2, 2)) <= min(t.shape[1] // 4, 64):
        removed = np.eye(t.shape[1]) - differentiator(t, 0, wider, VELOCITY_DEGREE)
        energy = (np.einsum("sij,vsj->vsi", removed, x) ** 2).sum((1, 2))
        if (energy > 1.15 * noise**2 * (removed**2).sum()).any():
            break
        reach = wider
    return reach
