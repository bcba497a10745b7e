"""Passes over an array that hold only a part of it, so that memory does not follow its length."""

from collections.abc import Iterator

# Values held at a time: 8 MB, enough to hide the cost of a call into NumPy.
CHUNK_VALUES = 2**20


def chunk_length(width: int) -> int:
    """How many items fit in a chunk if each takes `width` values."""
    return max(CHUNK_VALUES // max(width, 1), 1)


def chunks(length: int, width: int, overlap: int = 0) -> Iterator[slice]:
    """Slices that cover `length` samples, each reaching `overlap` samples into the next."""
    size = chunk_length(width)
    for start in range(0, max(length - overlap, 1), size):
        yield slice(start, min(start + size + overlap, length))
