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
# Below this many multiplications, a matrix product gains little from more threads.
SMALL_PRODUCT = 2**27
# OpenBLAS does not repack the matrices of a product that has at most this many multiplications.
UNPACKED_PRODUCT = 100**3
# A tall matrix is multiplied so many rows at a time, if that spares it the repacking.
STRIP_ROWS = 128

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


def empty(shape: Sequence[int], like: Tensor) -> Tensor:
    """Return a tensor to fill. NumPy asks the host for large pages, which are quicker to touch."""
    if like.is_cpu and like.dtype in (torch.float32, torch.float64):
        return torch.from_numpy(np.empty(shape, f"f{like.dtype.itemsize}"))
    return like.new_empty(shape)


def product(left: Tensor, right: Tensor, out: Tensor | None = None) -> Tensor:
    """Return the matrix product. On one thread of the host it is NumPy's.

    NumPy's OpenBLAS uses any processor's widest instructions. Torch's MKL does so only on Intel's,
    and takes twice as long on AMD's.
    """
    is_plain = left.is_cpu and left.dtype in (torch.float32, torch.float64)
    is_small = max(left.numel() * right.shape[-1], right.numel() * left.shape[-2]) < SMALL_PRODUCT
    has_gradient = left.requires_grad or right.requires_grad
    if has_gradient or not is_plain or not (is_small or torch.get_num_threads() == 1):
        return left @ right if out is None else out.copy_(left @ right)
    a, b = _for_blas(left), _for_blas(right)
    is_tall = a.ndim == b.ndim == 2 and len(a) > 2 * STRIP_ROWS
    with np.errstate(all="ignore"):
        if out is None and is_tall and 0 < STRIP_ROWS * b.size <= UNPACKED_PRODUCT:
            return torch.from_numpy(_in_strips(a, b))
        return torch.from_numpy(np.matmul(a, b, out=None if out is None else out.numpy()))


def _for_blas(matrices: Tensor) -> np.ndarray:
    """Return them with one contiguous axis each, as BLAS needs."""
    return (matrices if 1 in matrices.stride()[-2:] else matrices.contiguous()).numpy()


def _in_strips(tall: np.ndarray, small: np.ndarray) -> np.ndarray:
    """Return their product by strips of rows, which takes half the time of one call."""
    small = np.ascontiguousarray(small)
    found = np.empty((len(tall), small.shape[1]), np.result_type(tall, small))
    strips, whole = len(tall) // STRIP_ROWS, len(tall) // STRIP_ROWS * STRIP_ROWS
    shape = strips, STRIP_ROWS, -1
    np.matmul(tall[:whole].reshape(shape), small, out=found[:whole].reshape(shape))
    np.matmul(tall[whole:], small, out=found[whole:])
    return found


def centred(rows: Tensor) -> Tensor:
    """Return each row less its mean."""
    return rows - rows.mean(1, keepdim=True)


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
