"""What a flow's record says about itself: its noise level and its bandwidth."""

from collections.abc import Iterator, Sequence

import numpy as np

from torchisindy.data.record import Record
from torchisindy.data.sensors import quantum
from torchisindy.data.spans import Spans
from torchisindy.data.stencils import ROUGHNESS_ORDER, differentiator, roughness, roughness_weights
from torchisindy.tensors import blocks
from torchisindy.threads import in_parallel

# Enough samples to give the noise level to about 1%.
SURVEYED_SAMPLES = 30_000
# The median magnitude of a standard normal variable.
NORMAL_MEDIAN = 0.6745
# The band that matters holds this share of the derivative's power.
BAND_POWER = 0.999
# The band of a record in which nothing moves above the noise.
QUIET_BAND = 1 / 3
# A spectrum needs no more samples, variables or bins than these to show where the band ends.
SPECTRUM_SAMPLES, SPECTRUM_VARIABLES, SPECTRUM_BINS = 4096, 16, 48
# Velocities come from a local polynomial of this degree, about as exact as the quadrature.
VELOCITY_DEGREE = 8
# A smoother that removes more than this multiple of the noise's energy has begun to remove signal.
ONLY_NOISE = 1.15
# The samples on which smoothers are tried.
SMOOTHED_SAMPLES = 2000


def _excerpts(
    record: Record, stretches: Spans, length: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """States (variables, excerpts, samples) and their times, from all over the record."""
    excerpts = stretches.cut(length).thinned(SURVEYED_SAMPLES)
    excerpts = excerpts[excerpts.length >= min(excerpts.length.max(), ROUGHNESS_ORDER + 1)]
    for which in excerpts.by_length():
        columns, times = excerpts[which].load(record)
        yield columns[: len(record.signature.variables)], times


def noise_level(record: Record, stretches: Spans) -> np.ndarray:
    """Each variable's noise, as a deviation. Sampling too coarse for the signal counts as noise."""
    excerpts = list(_excerpts(record, stretches, 1024))
    weights = [roughness_weights(t) for _, t in excerpts]
    variables = range(len(record.signature.variables))

    def level_of(block: Sequence[int]) -> np.ndarray:
        return _level([x[block[0] : block[-1] + 1] for x, _ in excerpts], weights)

    samples = sum(x[0].size for x, _ in excerpts)
    return np.concatenate(list(in_parallel(level_of, blocks(variables, samples))))


def _level(excerpts: list[np.ndarray], weights: list[np.ndarray]) -> np.ndarray:
    """Return the noise of some variables, from their excerpts of each length."""
    parts = list(map(roughness, excerpts, weights))
    rough = np.abs(np.hstack([part.reshape(len(part), -1) for part in parts]))
    # The median ignores spikes, and the mean of what lies near it is the more precise.
    middle = rough.shape[1] // 2
    robust = np.partition(rough, middle)[:, middle] / NORMAL_MEDIAN
    typical = rough <= 4 * robust[:, None]
    rough *= typical
    noise = np.sqrt(np.einsum("vs,vs->v", rough, rough) / typical.sum(1))
    # A slow signal stays on one step of its sensor for long, and looks perfectly smooth there.
    return np.maximum(noise, quantum(max(excerpts, key=np.size)) / np.sqrt(12))


def bandwidth(record: Record, stretches: Spans, noise: np.ndarray) -> float:
    """The share of all frequencies, up to Nyquist's, in which the signal moves above its noise."""
    length = int(min(np.quantile(stretches.length, 0.9, method="lower"), SPECTRUM_SAMPLES))
    excerpts = stretches.cut(length, overlap=length // 2).thinned(SURVEYED_SAMPLES)
    excerpts = excerpts[excerpts.length == length]
    if not len(excerpts):
        excerpts = stretches[stretches.length >= length].cut(length)[:1]
    columns, times = excerpts.load(record)
    times = np.broadcast_to(times, columns.shape[1:])
    chosen = np.unique(np.linspace(0, len(noise) - 1, SPECTRUM_VARIABLES).astype(int))
    even = np.linspace(times[:, 0], times[:, -1], length, axis=1)
    is_uneven = np.abs(times - even).max() > 1e-3 * (even[0, 1] - even[0, 0])
    x = columns[chosen]
    if is_uneven:
        x = np.array([list(map(np.interp, even, times, variable)) for variable in x])
    power = spectrum(x)

    # Average over bins that widen with frequency, so that no chance peak passes for signal.
    edges = np.unique(np.geomspace(1, power.shape[1], SPECTRUM_BINS).round().astype(int))
    level = np.add.reduceat(power, edges[:-1], axis=1) / np.diff(edges)
    floor = noise[chosen, None] ** 2
    if is_uneven:
        floor = np.maximum(floor, 3 * level[:, -6:].mean(1, keepdims=True))  # Interpolation errs.
    chance = 2 + 6 / np.sqrt(np.diff(edges) * len(excerpts))
    signal = np.where(level > chance * floor, level - floor, 0)
    motion = (signal * np.diff(edges**3.0)).cumsum(1)  # The derivative's power up to each edge.
    motion = motion[motion[:, -1] > 0]
    tops = edges[1:][(motion >= BAND_POWER * motion[:, -1:]).argmax(1)]
    return float(np.quantile(tops, 0.9)) / power.shape[1] if len(tops) else QUIET_BAND


def spectrum(x: np.ndarray) -> np.ndarray:
    """(variables, frequencies): the mean spectrum of excerpts. White noise gives its variance."""
    taper = np.hanning(x.shape[-1] + 2)[1:-1]
    transform = np.fft.rfft((x - x.mean(-1, keepdims=True)) * taper / np.linalg.norm(taper))
    return (np.abs(transform) ** 2).mean(1)


def smoothing_reach(record: Record, stretches: Spans, noise: np.ndarray, longest: int) -> int:
    """Return the widest polynomial smoother, in samples each way, that removes only noise.

    A longer record than the trial's would show a loss of signal that the trial cannot, and false
    terms would make up for it. Its smoother is therefore narrower, by up to half. That cuts the
    loss by up to 2^8, and only adds noise, which the weights allow for.
    """
    excerpts = _excerpts(record, stretches.thinned(SMOOTHED_SAMPLES), longest)
    x, t = max(excerpts, key=lambda part: part[0].size)
    x = x[:, :8]
    t = np.broadcast_to(t[:8], x.shape[1:])
    reach = VELOCITY_DEGREE // 2
    while (wider := reach + max(reach // 2, 2)) <= min(t.shape[1] // 4, 64):
        removed = np.eye(t.shape[1]) - differentiator(t, 0, wider, VELOCITY_DEGREE)
        energy = (np.einsum("sij,vsj->vsi", removed, x) ** 2).sum((1, 2))
        if (energy > ONLY_NOISE * noise**2 * (removed**2).sum()).any():
            break
        reach = wider
    share = np.clip((SMOOTHED_SAMPLES / stretches.samples) ** (1 / 4), 1 / 2, 1)
    return max(round(share * reach), VELOCITY_DEGREE // 2)
