"""Ranges of a record's samples, and loading them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchisindy.data.chunks import chunk_length
from torchisindy.data.record import Record, Run

# Wider records take larger chunks, since products over a few samples at a time are slow.
WIDEST_CHUNK = 256
# But none has more values than this, or working on it would double the memory of the widest.
LARGEST_CHUNK = 2**22

Reader = Callable[[np.ndarray], np.ndarray]
"""From a table (samples, columns) to some spans of it (spans, samples, columns)."""


class Loaded(NamedTuple):
    columns: np.ndarray
    """(columns, spans, samples) in float64: the variables, controls, then targets."""
    times: np.ndarray
    """(spans, samples), since each span's start. If all are alike, one row serves them all."""


@dataclass(frozen=True)
class Spans:
    """Ranges within runs, counted in the samples that cleaning kept."""

    run: np.ndarray
    start: np.ndarray
    length: np.ndarray

    def __len__(self) -> int:
        return len(self.run)

    def __getitem__(self, which: slice | np.ndarray) -> "Spans":
        return Spans(self.run[which], self.start[which], self.length[which])

    @property
    def samples(self) -> int:
        return int(self.length.sum())

    def cut(self, length: int, overlap: int = 0) -> "Spans":
        """Pieces of `length` samples, the last perhaps shorter, but longer than `overlap`."""
        stride = length - overlap
        counts = np.maximum((self.length - overlap + stride - 1) // stride, 0)
        owner = np.repeat(np.arange(len(self)), counts)
        offset = (np.arange(len(owner)) - (counts.cumsum() - counts)[owner]) * stride
        lengths = np.minimum(self.length[owner] - offset, length)
        return Spans(self.run[owner], self.start[owner] + offset, lengths)

    def thinned(self, samples: int) -> "Spans":
        """Spans spread evenly over these, with about `samples` samples in all."""
        if self.samples <= samples:
            return self
        count = max(len(self) * samples // self.samples, 1)
        return self[np.linspace(0, len(self) - 1, count).round().astype(int)]

    def batches(self, record: Record, extra: int = 0) -> Iterator["Spans"]:
        """Groups that fit in a chunk when each sample needs `extra` values beside its own."""
        run = record.runs[0]
        width = run.x.shape[1] + run.u.shape[1] + run.y.shape[1] + extra
        longest = int(self.length.max(initial=1))
        size = chunk_length(min(width, WIDEST_CHUNK) * longest)
        size = min(size, max(LARGEST_CHUNK // (width * longest), 1))
        for first in range(0, len(self), size):
            yield self[first : first + size]

    def by_length(self) -> Iterator[np.ndarray]:
        """The positions of the spans of each distinct length."""
        return (np.flatnonzero(self.length == length) for length in np.unique(self.length))

    def load(self, record: Record) -> Loaded:
        """Read the spans. One that is shorter than the longest repeats its last sample."""
        first = record.runs[0]
        edges = np.cumsum([0, first.x.shape[1], first.u.shape[1], first.y.shape[1]])
        columns = np.empty((edges[-1], len(self), self.length.max()))
        times: list[tuple[Any, np.ndarray]] = []
        for number in np.unique(self.run):
            run = record.runs[number]
            mine: Any = np.flatnonzero(self.run == number)
            if mine[-1] - mine[0] < len(mine):  # A slice is several times quicker to write to.
                mine = slice(mine[0], mine[-1] + 1)
            read, elapsed = self[mine]._reader(run, columns.shape[2])
            times.append((mine, elapsed))
            for table, a, b in zip((run.x, run.u, run.y), edges, edges[1:], strict=False):
                if a < b:
                    columns[a:b, mine] = read(table).transpose(2, 0, 1)
        return Loaded(columns, _merged(times, columns.shape[1:]))

    def _reader(self, run: Run, length: int) -> tuple[Reader, np.ndarray]:
        """Return what reads these spans, of one `run`, from its tables, and also their times."""
        steps = np.arange(length)
        first, last = run.samples(self.start), run.samples(self.start + self.length - 1)
        has_padding = (self.length < length).any()
        lacks_samples = (last - first >= self.length).any()
        if not (has_padding or lacks_samples):
            read = partial(_windows, first, length)
            if isinstance(run.t, float):
                return read, run.times(steps[None])
            samples = first[:, None] + steps
        else:
            samples = run.samples(self.start[:, None] + np.minimum(steps, self.length[:, None] - 1))
            read = partial(_gathered, samples)
        times = run.times(samples)
        return read, times - times[:, :1]


def _windows(first: np.ndarray, length: int, table: np.ndarray) -> np.ndarray:
    """Return so many rows of a `table` from each of the `first`. Evenly spaced ones are a view."""
    windows = sliding_window_view(table, length, axis=0).transpose(0, 2, 1)
    step = int(first[1] - first[0]) if len(first) > 1 else 1
    if step > 0 and (np.diff(first) == step).all():
        return windows[first[0] : first[-1] + 1 : step]
    return windows[first]


def _gathered(samples: np.ndarray, table: np.ndarray) -> np.ndarray:
    # `take` is several times quicker, but would copy a table that has strides.
    return table.take(samples, 0) if table.flags.c_contiguous else table[samples]


def _merged(parts: list[tuple[Any, np.ndarray]], shape: tuple[int, ...]) -> np.ndarray:
    """Return the times of all spans, from those of each run's spans."""
    first = parts[0][1]
    if all(len(times) == 1 and np.array_equal(times, first) for _, times in parts):
        return first
    merged = np.empty(shape)
    for spans, times in parts:
        merged[spans] = times
    return merged
