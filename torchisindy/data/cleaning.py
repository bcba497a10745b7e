"""Find what cannot be used in a record: missing values, spikes, gaps and redundant columns."""

from dataclasses import dataclass

import numpy as np

from torchisindy.data.noise import noise_level
from torchisindy.data.record import Record, Run, chunks, typical_step
from torchisindy.data.spans import Spans
from torchisindy.data.spikes import drop_spikes

# A flow is integrated across a few missing samples, but not across this many usual steps.
FLOW_GAP = 4.01
MAP_GAP = 1.5
# Fewer samples than this cannot tell a flow's signal from its noise.
SHORTEST_FLOW = 7
FEWEST_ROWS = 5


@dataclass
class Survey:
    """What one pass over a record found. Columns are the variables, controls, then targets."""

    stretches: Spans
    """The usable parts, none of which crosses a run's end or a gap."""
    scale: np.ndarray
    deviation: np.ndarray
    redundant: set[int]
    """Variables and controls that are constant, or copies of an earlier one."""
    left_out: list[str]


def clean(record: Record, plain: bool = False) -> Survey:
    """Fill in each run's `dropped`, and survey what remains.

    The `plain` algorithm of the paper sees a map as it is, spikes and all.
    """
    signature = record.signature
    names = signature.variables + signature.controls + signature.targets
    for number, run in enumerate(record.runs):
        run.dropped = _missing(run, names, f" of run {number}" if len(record.runs) > 1 else "")
    counts = {"samples with missing values": sum(len(run.dropped) for run in record.runs)}
    stretches = _stretches(record)
    counts["gaps in the sampling"] = len(stretches) - sum(len(run) > 0 for run in record.runs)
    if signature.kind == "flow" or (signature.kind == "map" and not plain):
        noise = np.zeros(len(signature.variables))
        if signature.kind == "flow":
            noise = noise_level(record, _long_enough(record, stretches))
        counts["isolated spikes"] = 0
        for _ in range(4):  # A spike can hide its neighbour until it is gone.
            found = drop_spikes(record, _long_enough(record, stretches), noise)
            if not found:
                break
            counts["isolated spikes"] += found
            stretches = _stretches(record)

    usable = _long_enough(record, stretches)
    counts["samples in stretches too short to use"] = stretches.samples - usable.samples
    left_out = [f"{count} {what}" for what, count in counts.items() if count > 0]
    scale, deviation, copies = _columns(record, usable)
    redundant = {i: copies[i] for i in range(len(names) - len(signature.targets)) if copies[i] != i}
    for column, original in redundant.items():
        reason = "is constant" if original < 0 else f"duplicates {names[original]}"
        left_out.append(f"{names[column]} as a factor, since it {reason}")
    return Survey(usable, scale, deviation, set(redundant), left_out)


def _missing(run: Run, names: tuple[str, ...], where: str) -> np.ndarray:
    found = []
    for part in chunks(len(run.x), len(names)):
        tables = [run.x[part], run.u[part], run.y[part]]
        if all(np.isfinite(table).all() for table in tables):
            continue
        values = np.hstack(tables)
        if np.isinf(values).any():
            sample, column = np.argwhere(np.isinf(values))[0]
            raise ValueError(
                f"{names[column]} is infinite at sample {part.start + sample}{where}: "
                "mark a missing value with NaN"
            )
        found.append(part.start + np.flatnonzero(np.isnan(values).any(1)))
    return np.concatenate([np.empty(0, int), *found])


def _stretches(record: Record) -> Spans:
    kind = record.signature.kind
    rows = []
    for number, run in enumerate(record.runs):
        edges = [0]
        if kind != "regression" and (len(run.dropped) or not isinstance(run.t, float)):
            usual = typical_step(run.t, 0.75 if kind == "flow" else 0.5)
            gap = usual * (FLOW_GAP if kind == "flow" else MAP_GAP)
            for part in chunks(len(run), 4, overlap=1):
                steps = np.diff(run.times(run.samples(np.arange(part.start, part.stop))))
                edges += list(part.start + 1 + np.flatnonzero(steps > gap))
        rows += [
            (number, a, b - a) for a, b in zip(edges, [*edges[1:], len(run)], strict=True) if b > a
        ]
    return Spans(*np.array(rows, int).reshape(-1, 3).T)


def _long_enough(record: Record, stretches: Spans) -> Spans:
    signature = record.signature
    lead = {"flow": signature.order, "map": signature.lags, "regression": 0}[signature.kind]
    shortest = SHORTEST_FLOW if signature.kind == "flow" else lead + 1
    usable = stretches[stretches.length >= shortest]
    if usable.samples - lead * len(usable) < FEWEST_ROWS:
        needed = max(shortest, FEWEST_ROWS + lead)
        dropped = sum(len(run.dropped) for run in record.runs)
        raise ValueError(
            f"too few samples: a {signature.kind} needs {needed} in a row, but the longest stretch "
            f"of `x`, of shape (samples, variables) = {record.runs[0].x.shape}, has "
            f"{stretches.length.max(initial=0)}"
            + (f" once the {dropped} samples with missing values are left out" if dropped else "")
        )
    return usable


def _columns(record: Record, stretches: Spans) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Each column's root mean square, its deviation, and the first column that equals it.

    A constant column equals column -1. Columns are compared by a random weighted sum.
    """
    rng = np.random.default_rng(0)
    origin = sums = None
    for spans in stretches.cut(4096).batches(record):
        values = spans.load(record, pad=False).columns[:, 0]
        if origin is None:
            origin, sums = values[:, 0].copy(), np.zeros((3, len(values)))
        values = values - origin[:, None]
        weighted = np.einsum("cs,s->c", values, rng.random(values.shape[1]))
        sums += [values.sum(1), np.einsum("cs,cs->c", values, values), weighted]
    assert origin is not None and sums is not None
    mean, square, fingerprint = sums / stretches.samples
    deviation = np.sqrt(np.maximum(square - mean**2, 0))
    scale = np.hypot(origin + mean, deviation)
    first: dict[str, int] = {}
    copies = [
        first.setdefault(f"{origin[i]:.11e} {fingerprint[i]:.11e}", i) if varies else -1
        for i, varies in enumerate(deviation > 1e-14 * scale)
    ]
    return np.where(scale > 0, scale, 1.0), deviation, copies
