"""Isolated spikes: single samples that the rest of the record contradicts."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from torchisindy.data.noise import NORMAL_MEDIAN
from torchisindy.data.record import Record
from torchisindy.data.spans import LARGEST_CHUNK, Spans
from torchisindy.data.stencils import ROUGHNESS_ORDER, roughness, roughness_weights
from torchisindy.language.signature import Signature
from torchisindy.threads import by_size

# In noise deviations. A spike's size is estimated to within 1.8 of them, so this is 5.5 sigma.
THRESHOLD = 10.0
# Sizes belong to the noise while those above half a level outnumber those above it so.
CROWD = 2.5
# A sample within this share of a deviation does no harm, unless it is so many noise deviations off.
SLIGHT, UNMISTAKABLE = 0.03, 100.0
# A sharp turn of the true signal is rough too, but one sample does not account for it this well.
ACCOUNTED = 0.99
# A sample this far off, in the variable's deviations, may share the blame with another spike.
GROSS, ACCOUNTED_IF_GROSS = 0.3, 0.4
# Samples over which a noise level, or a range of values, can be judged.
BLOCK = 64
# Beyond this many dimensions, a map's nearest states are too far apart to predict each other.
NEIGHBOURLY, NEIGHBOURS = 4, 8
# Samples to an excerpt: enough to judge by, and few enough to follow a drifting record.
EXCERPT = 8192
# If more than this share of a map's samples is unforeseen, they are its noise and not spikes.
RARE = 0.05

Places = tuple[np.ndarray, np.ndarray]
"""The span and the sample of each spike."""

_NOWHERE: Places = np.empty(0, int), np.empty(0, int)


def drop_spikes(record: Record, stretches: Spans, noise: np.ndarray) -> int:
    """Add spikes to each run's `dropped`, and count them."""

    def spikes_in(spans: Spans) -> tuple[Spans, Places]:
        return spans, _spikes(record.signature, *spans.load(record), noise)

    found = defaultdict(list)
    values = stretches.samples * len(noise)
    for spans, (span, sample) in by_size(values, spikes_in, _excerpts(record, stretches)):
        for number, position in zip(spans.run[span], spans.start[span] + sample, strict=True):
            found[number].append(position)
    count = 0
    for number, positions in found.items():
        run = record.runs[number]
        kept = np.setdiff1d(run.samples(np.array(positions)), run.trusted)
        run.spikes = np.union1d(run.spikes, kept)
        run.dropped = np.union1d(run.dropped, run.spikes)
        count += len(kept)
    return count


def _excerpts(record: Record, stretches: Spans) -> Iterator[Spans]:
    """Batches of equally long excerpts. They overlap, since a spike at an edge is hard to see."""
    overlap = 4 * ROUGHNESS_ORDER
    affordable = LARGEST_CHUNK // len(record.signature.variables)
    length = min(EXCERPT, max(affordable, 8 * BLOCK))
    for group in (stretches.cut(length, overlap), stretches[stretches.length <= overlap]):
        for which in group.by_length():
            yield from group[which].batches(record, 4)


def _spikes(signature: Signature, columns: np.ndarray, t: np.ndarray, noise: np.ndarray) -> Places:
    x, u = np.split(columns, [len(signature.variables)])
    places = _unprovoked(_wild(x), u)
    if len(places[0]):
        return places  # They would distort the finer tests, which wait for the next pass.
    if signature.kind == "flow":
        return _unprovoked(_rough(x, t, noise), u)
    return _unprovoked(_unforeseen(columns, len(x), signature.lags), u)


def _unprovoked(places: Places, u: np.ndarray) -> Places:
    """The `places` with no jump of a control near them, which would explain them."""
    span, sample = places
    if not len(span) or not len(u):
        return places
    change = np.abs(np.diff(u))
    jumps = change > THRESHOLD * np.median(change, axis=-1, keepdims=True)
    near = sample[:, None] + np.arange(-ROUGHNESS_ORDER, ROUGHNESS_ORDER)
    calm = ~jumps[:, span[:, None], near.clip(0, jumps.shape[-1] - 1)].any((0, 2))
    return span[calm], sample[calm]


def _wild(x: np.ndarray) -> Places:
    """Up to three samples in a row that lie far outside the usual range of `x`."""
    length = x.shape[-1]
    if length < BLOCK:
        return _NOWHERE
    # Steps of the golden ratio cover the excerpt evenly, and fall in with no period of the signal.
    picks = (np.arange(512) * (np.sqrt(5) - 1) / 2 % 1 * length).astype(int)
    some = np.sort(x[..., picks])
    low = some[..., [len(picks) // 20]]
    high = some[..., [-1 - len(picks) // 20]]
    margin = np.where(high > low, 3 * (high - low), np.inf)
    outside = (x < low - margin) | (x > high + margin)
    if not outside.any():
        return _NOWHERE
    variable, span, sample = np.nonzero(outside[..., 3:-3])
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
        return _NOWHERE
    columns = columns / np.maximum(columns.std((1, 2), keepdims=True), 1e-300)
    lagged = np.vstack([columns[..., k : k + shape[1]] for k in range(lags)])
    states = lagged.reshape(len(lagged), -1).T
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
    if odd.mean() > RARE:
        return _NOWHERE
    span, sample = np.nonzero(odd)
    return span, sample + lags


def _local_noise(rough: np.ndarray, samples: int) -> np.ndarray:
    """(rows, samples): the noise in each sample's block, for records whose noise varies."""
    count = rough.shape[1] // BLOCK
    if not count:
        return np.zeros((len(rough), samples))
    medians = np.median(np.abs(rough[:, : count * BLOCK]).reshape(len(rough), count, BLOCK), axis=2)
    return medians[:, np.minimum(np.arange(samples) // BLOCK, count - 1)] / NORMAL_MEDIAN


def _beyond_the_tail(sizes: np.ndarray) -> np.ndarray:
    """Which `sizes` (rows, samples) stand apart. The largest of a heavy-tailed noise do not."""
    level = np.full((len(sizes), 1), THRESHOLD)
    while True:
        above = (beyond := sizes > level).sum(1)
        crowded = (above > 0) & ((sizes > level / 2).sum(1) > CROWD * above)
        if not crowded.any():
            return beyond
        level[crowded] *= 1.25


def _rough(x: np.ndarray, t: np.ndarray, noise: np.ndarray) -> Places:
    """Samples of a flow `x` (variables, spans, samples) that alone make it rough around them."""
    weights = roughness_weights(t)
    rough = roughness(x, weights)
    noise = np.maximum(noise, 1e-9 * np.abs(x[..., 0]).max(1))
    variable, span = np.nonzero(np.abs(rough).max(-1) > THRESHOLD / 2 * noise[:, None])
    if not len(span):
        return _NOWHERE
    weights = np.broadcast_to(weights, (*rough.shape[1:], weights.shape[-1]))[span]
    x = x[variable, span]
    rough = rough[variable, span]
    noise = noise[variable, None]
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
    share = np.abs(match / norm) / np.maximum(x.std(1, keepdims=True), 1e-300)
    gross = share > GROSS
    # Where the whole record is rough, as where it is undersampled, nothing is isolated.
    gross &= explained > 50 * THRESHOLD**2 * np.median(rough**2, axis=1, keepdims=True)
    unexplained = np.where(gross, 1 - ACCOUNTED_IF_GROSS, 1 - ACCOUNTED) * energy
    row, sample = np.nonzero(
        _beyond_the_tail(np.sqrt(explained) / noise * (explained >= nearby.max(-1)))
        & (energy - explained <= unexplained + 3 * windows * noise**2)
        & (gross | (windows >= 3))
        & ((share > SLIGHT) | (explained > (UNMISTAKABLE * noise) ** 2))
    )
    return span[row], sample
