"""Parts of a long record that stand for all of it, where the whole would cost too much."""

from dataclasses import replace

import numpy as np

from torchisindy.data.cleaning import SHORTEST_FLOW
from torchisindy.data.observations import FEWEST_WINDOWS
from torchisindy.data.record import Record
from torchisindy.data.spans import Spans

# A sketch moves by at most this many deviations in a step, which is 20 samples to a period.
SKETCHED_MOVE = 0.3


def spread(record: Record, share: float) -> Record:
    """Return that share of a long record, in pieces from all over it."""
    if share >= 1:
        return record
    lengths = np.array([len(run.x) for run in record.runs])
    samples = int(share * lengths.sum())
    whole = Spans(np.arange(len(lengths)), 0 * lengths, lengths)
    pieces = whole.cut(max(samples // FEWEST_WINDOWS, 2)).thinned(samples)
    runs = [
        replace(record.runs[run].part(slice(start, start + length)), subject=int(run))
        for run, start, length in zip(pieces.run, pieces.start, pieces.length, strict=True)
    ]
    return replace(record, runs=runs)


def sketch(record: Record, values: int) -> Record:
    """Return about so many `values` of a record, which span as much of its motion as they can.

    A flow with no controls first loses the samples that add little to their neighbours.
    """
    count = sum(int(np.isfinite(run.x).sum()) for run in record.runs)
    if count > values and record.signature.kind == "flow" and not record.signature.controls:
        stride = 1
        while count > values * stride and _typical_move(record, 2 * stride) < SKETCHED_MOVE:
            stride *= 2
        runs = [run.every(stride) for run in record.runs]
        step = (record.signature.step or 1.0) * stride
        record = replace(record, runs=runs, signature=replace(record.signature, step=step))
        count //= stride
    return spread(record, values / count)


def _typical_move(record: Record, stride: int) -> float:
    """Return by how many deviations the fastest variable moves in so many samples."""
    x = np.ma.masked_invalid(max((run.x for run in record.runs), key=len).astype(float))
    if len(x) < stride * SHORTEST_FLOW or x[::stride].count() * stride < x.count() / 2:
        return np.inf
    return float(((x[stride:] - x[:-stride]).std(0) / x.std(0)).filled(0).max())
