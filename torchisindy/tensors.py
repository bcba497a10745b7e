"""Moving values between the host and a device, and keeping intermediate results small."""

from collections.abc import Iterator, Sequence
from math import prod
from types import EllipsisType
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

# Values in one intermediate result: on a CPU, small enough to stay in its cache.
BLOCK_VALUES = 2**20

Item = TypeVar("Item")


def blocks(items: Sequence[Item], values_each: int, scale: int = 1) -> Iterator[Sequence[Item]]:
    """Runs of `items` that take about `scale` blocks of values."""
    size = max(scale * BLOCK_VALUES // max(values_each, 1), 1)
    return (items[first : first + size] for first in range(0, len(items), size))


def indices(values: Sequence[int] | np.ndarray, like: Tensor) -> Tensor:
    """Whole numbers on the device of `like`."""
    return torch.from_numpy(np.asarray(values, dtype=np.int64)).to(like.device)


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
