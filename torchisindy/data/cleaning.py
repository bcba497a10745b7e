"""Find what cannot be used in a record: missing values, spikes, gaps and redundant columns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from torchisindy.data.chunks import chunks
from torchisindy.data.jumps import restarts
from torchisindy.data.noise import noise_level
from torchisindy.data.record import Record, Run
from torchisindy.data.sensors import wraps
from torchisindy.data.spans import Spans
from torchisindy.data.spikes import drop_spikes
from torchisindy.data.stencils import ROUGHNESS_ORDER
from torchisindy.data.tables import Names, counted
from torchisindy.data.times import typical_step
from torchisindy.language.signature import Kind
from torchisindy.threads import by_size

# A flow is integrated across a few missing samples, but not across this many usual steps.
FLOW_GAP = 4.01
# A map cannot skip a single sample.
MAP_GAP = 1.5
# Fewer samples than this cannot tell a flow's signal from its noise.
SHORTEST_FLOW = ROUGHNESS_ORDER + 1
# Enough to fit a few terms, and have a residual left to judge them by.
FEWEST_ROWS = 5
# A spike can hide its neighbour until it is gone.
SPIKE_PASSES = 4
# Beyond this, or its reciprocal, sums of a column's squares leave the range of float64.
LARGEST = 1e100


class NoRows(ValueError):
    """No stretch of complete samples is long enough to make regression rows of."""


@dataclass
class Survey:
    """What one pass over a record found. Columns are the variables, controls, then targets."""

    stretches: Spans
    """The usable parts, none of which crosses a run's end or a gap."""
    scale: np.ndarray
    deviation: np.ndarray
    noise: np.ndarray
    """Of each variable of a flow, as a deviation."""
    redundant: set[int]
    """Variables and controls that are constant, or copies of an earlier one."""
    left_out: list[str]
    """The samples that make no rows, in words."""
    idle_columns: list[str]
    """The `redundant` columns, in words."""


def clean(record: Record, plain: bool = False) -> Survey:
    """Fill in each run's `dropped`, and survey what remains.

    The `plain` algorithm of the paper sees a map as it is, spikes and all.
    """
    signature = record.signature
    names = _column_names(record)
    for number, run in enumerate(record.runs):
        run.dropped = _missing(run, names, f" of run {number}" if len(record.runs) > 1 else "")
    missing = _dropped(record)
    stretches = _stretches(record)
    gaps = len(stretches) - sum((len(run) > 0) + len(run.jumps) for run in record.runs)
    noise = np.zeros(len(signature.variables))
    if signature.kind == "flow":
        noise = noise_level(record, _long_enough(record, stretches))
    if signature.kind == "flow" or (signature.kind == "map" and not plain):
        stretches = _without_spikes(record, stretches, noise)
    usable = _long_enough(record, stretches)
    if signature.kind == "flow" and _dropped(record) > missing:
        noise = noise_level(record, usable)
    losses = [
        (missing, "sample", " with missing values"),
        (gaps, "gap", " in the sampling"),
        (_dropped(record) - missing, "isolated spike", ""),
        (stretches.samples - usable.samples, "sample", " in stretches too short to use"),
    ]
    left_out = [counted(count, noun) + rest for count, noun, rest in losses if count > 0]
    left_out += restarts(record) + wraps(record)

    scale, deviation, copies = _columns(record, usable)
    redundant = {i for i in range(len(names) - len(signature.targets)) if copies[i] != i}
    idle = []
    for i in sorted(redundant):
        reason = "is constant" if copies[i] < 0 else f"duplicates {names[copies[i]]}"
        idle.append(f"{names[i]} as a factor, since it {reason}")
    return Survey(usable, scale, deviation, noise, redundant, left_out, idle)


def _column_names(record: Record) -> Names:
    return record.signature.variables + record.signature.controls + record.signature.targets


def _dropped(record: Record) -> int:
    return sum(len(run.dropped) for run in record.runs)


def _missing(run: Run, names: Names, where: str) -> np.ndarray:
    """The samples that have a NaN. Values that no sum could hold are an error."""
    found = [np.empty(0, int)]
    for part in chunks(len(run.x), len(names)):
        tables = [run.x[part], run.u[part], run.y[part]]
        if all(float(np.abs(table).max(initial=0)) < LARGEST for table in tables):
            continue
        values = np.hstack(tables, dtype=float)
        if (huge := np.abs(values) >= LARGEST).any():
            sample, column = np.argwhere(huge)[0]
            value = values[sample, column]
            place = f"at sample {part.start + sample}{where}"
            raise ValueError(
                f"{names[column]} is infinite {place}: mark a missing value with NaN"
                if np.isinf(value)
                else f"{names[column]} is {value:.3g} {place}, too large to square: rescale it"
            )
        found.append(part.start + np.flatnonzero(np.isnan(values).any(1)))
    return np.concatenate(found)


def _without_spikes(record: Record, stretches: Spans, noise: np.ndarray) -> Spans:
    for _ in range(SPIKE_PASSES):
        if not drop_spikes(record, _long_enough(record, stretches), noise):
            break
        stretches = _stretches(record)
    return stretches


def _stretches(record: Record) -> Spans:
    spans = []
    for number, run in enumerate(record.runs):
        jumps = run.jumps - np.searchsorted(run.dropped, run.jumps)
        edges = sorted([0, *_gaps(run, record.signature.kind), *jumps, len(run)])
        spans += [(number, start, end - start) for start, end in pairwise(edges) if end > start]
    return Spans(*np.array(spans, int).reshape(-1, 3).T)


def _gaps(run: Run, kind: Kind) -> Iterator[int]:
    """The kept samples that follow a gap."""
    if kind == "regression" or (isinstance(run.t, float) and not len(run.dropped)):
        return
    gap = FLOW_GAP * typical_step(run.t, 0.75) if kind == "flow" else MAP_GAP * typical_step(run.t)
    for part in chunks(len(run), 4, overlap=1):
        steps = np.diff(run.times(run.samples(np.arange(part.start, part.stop))))
        yield from part.start + 1 + np.flatnonzero(steps > gap)


def _long_enough(record: Record, stretches: Spans) -> Spans:
    signature = record.signature
    lead = {"flow": signature.order, "map": signature.lags, "regression": 0}[signature.kind]
    shortest = SHORTEST_FLOW if signature.kind == "flow" else lead + 1
    usable = stretches[stretches.length >= shortest]
    if usable.samples - lead * len(usable) < FEWEST_ROWS:
        raise NoRows(
            f"too few samples: a {signature.kind} needs {max(shortest, FEWEST_ROWS + lead)} in a "
            f"row, but the longest stretch of `x` has {stretches.length.max(initial=0)}"
            + _likely_cause(record)
        )
    return usable


def _likely_cause(record: Record) -> str:
    """Why a record might be short of samples, as the end of a sentence."""
    names = _column_names(record)
    missing = np.zeros(len(names), int)
    for run in record.runs:
        for part in chunks(len(run.x), len(names)):
            missing += np.isnan(np.hstack([run.x[part], run.u[part], run.y[part]])).sum(0)
    if missing.any():
        total = sum(len(run.x) for run in record.runs)
        return (
            f" once samples with missing values are left out; {names[missing.argmax()]} is missing "
            f"in {missing.max():,} of {total:,}: fill it in, or leave that column out"
        )
    samples, variables = shape = record.runs[0].x.shape
    if variables > samples:
        return f"; its shape {shape} is read as (samples, variables): is it transposed?"
    return ""


def _columns(record: Record, stretches: Spans) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Each column's root mean square, its deviation, and the first column that equals it.

    A constant column equals column -1. Columns are compared by a random weighted sum.
    """
    # Sums about a sample, rather than about zero, keep their digits under a large offset.
    origin = replace(stretches[:1], length=np.ones(1, int)).load(record).columns[:, 0, 0]

    def sums_over(spans: Spans) -> np.ndarray:
        values = spans.load(record).columns.reshape(len(origin), -1)
        values -= origin[:, None]
        weights = np.random.default_rng([spans.run[0], spans.start[0]]).random(values.shape[1])
        weighted = np.einsum("cs,s->c", values, weights)
        return np.array([values.sum(1), np.einsum("cs,cs->c", values, values), weighted])

    pieces = stretches.cut(4096)
    batches = (each for which in pieces.by_length() for each in pieces[which].batches(record, 4))
    sums = sum(by_size(stretches.samples * len(origin), sums_over, batches), start=np.zeros(1))
    mean, square, fingerprint = sums / stretches.samples
    deviation = np.sqrt(np.maximum(square - mean**2, 0))
    scale = np.hypot(origin + mean, deviation)
    for name, size in zip(_column_names(record), scale, strict=True):
        if 0 < size < 1 / LARGEST:
            raise ValueError(f"{name} is about {size:.1g}, too small to square: rescale it")
    first: dict[str, int] = {}
    copies = [
        first.setdefault(f"{origin[i]:.11e} {fingerprint[i]:.11e}", i) if varies else -1
        for i, varies in enumerate(deviation > 1e-14 * scale)
    ]
    return np.where(scale > 0, scale, 1.0), deviation, copies
