"""Moving values between the host and a device, and keeping intermediate results small."""

import mmap
from collections.abc import Iterator, Sequence
from math import prod
from types import EllipsisType
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

# Values in one intermediate result: on a CPU, small enough to stay in its cache.
BLOCK_VALUES = 2**20
# A table of zeros with more bytes than this takes memory only where it is written to.
LARGE_BYTES = 2**27

Item = TypeVar("Item")


def blocks(items: Sequence[Item], values_each: int, scale: int = 1) -> Iterator[Sequence[Item]]:
    """Runs of `items` that take about `scale` blocks of values."""
    size = max(scale * BLOCK_VALUES // max(values_each, 1), 1)
    return (items[first : first + size] for first in range(0, len(items), size))


def indices(values: Sequence[int] | np.ndarray, like: Tensor) -> Tensor:
    """Whole numbers on the device of `like`."""
    return torch.from_numpy(np.asarray(values, dtype=np.int64)).to(like.device)


def mostly_zeros(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return zeros of which few will change, such as the weights of thousands of equations.

    On the host a large table is mapped afresh, so the pages that stay zero are never allocated.
    """
    size = prod(shape) * dtype.itemsize
    if device.type != "cpu" or size <= LARGE_BYTES:
        return torch.zeros(shape, dtype=dtype, device=device)
    return torch.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), dtype=dtype).view(shape)


def every(stride: int) -> tuple[EllipsisType, slice]:
    """An index of the middle one of every `stride` entries, along the last axis."""
    return np.s_[..., stride // 2 :: stride]


def marked(tensor: Tensor, dim: int, marks: np.ndarray) -> Tensor:
    """The entries along `dim` at which `marks` is true."""
    return tensor if marks.all() else tensor.index_select(dim, indices(marks.nonzero()[0], tensor))


def along(matrix: Tensor, values: Tensor, axis: int) -> Tensor:
    """`matrix` applied along one axis, with no transposed copy."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    if not after:
        return values @ matrix.T
    return (matrix @ values.reshape(prod(before), values.shape[axis], -1)).view(*before, -1, *after)


def to_numpy(tensor: Tensor) -> np.ndarray:
    """In float64, once off a device that may have none."""
    return tensor.detach().cpu().double().numpy()
