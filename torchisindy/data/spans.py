"""Ranges of a record's samples, and loading them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchisindy.data.chunks import chunk_length
from torchisindy.data.record import Record

# Wider records take larger chunks, since products over a few samples at a time are slow.
WIDEST_CHUNK = 256
# But none has more values than this, or working on it would double the memory of the widest.
LARGEST_CHUNK = 2**23


class Loaded(NamedTuple):
    columns: np.ndarray
    """(columns, spans, samples) in float64: the variables, controls, then targets."""
    times: np.ndarray
    """(spans, samples)."""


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

    def positions(self) -> np.ndarray:
        """(spans, samples). A span shorter than the longest repeats its last sample."""
        steps = np.minimum(np.arange(self.length.max()), self.length[:, None] - 1)
        return self.start[:, None] + steps

    def load(self, record: Record, pad: bool = True) -> Loaded:
        """Read the spans, padded like `positions`, or else joined into one."""
        positions = self.positions()
        first = record.runs[0]
        edges = np.cumsum([0, first.x.shape[1], first.u.shape[1], first.y.shape[1]])
        columns = np.empty((edges[-1], *positions.shape))
        times = np.empty(positions.shape)
        for number in np.unique(self.run):
            run = record.runs[number]
            mine: Any = np.flatnonzero(self.run == number)
            if mine[-1] - mine[0] < len(mine):  # A slice is several times quicker to write to.
                mine = slice(mine[0], mine[-1] + 1)
            samples = run.samples(positions[mine])
            times[mine] = run.times(samples)
            for table, a, b in zip((run.x, run.u, run.y), edges, edges[1:], strict=False):
                if a < b:
                    # `take` is several times quicker, but would copy a table that has strides.
                    found = table.take(samples, 0) if table.flags.c_contiguous else table[samples]
                    columns[a:b, mine] = found.transpose(2, 0, 1)
        if pad:
            return Loaded(columns, times)
        real = np.arange(positions.shape[1]) < self.length[:, None]
        if real.all():
            return Loaded(columns.reshape(len(columns), 1, -1), times.reshape(1, -1))
        return Loaded(columns[:, real][:, None], times[real][None])
