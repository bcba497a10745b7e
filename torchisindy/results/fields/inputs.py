"""The inputs of a PDE as tensors: its fields, their derivatives and the coordinates."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchisindy.dynamics.grid import coordinate, difference_matrix
from torchisindy.language.signature import Axis, Signature
from torchisindy.tensors import along

# The layer differentiates by dense matrices, which suit a GPU up to this many points on an axis.
MAX_AXIS_POINTS = 8192


def grid_inputs(rows: list[Tensor], t: Any, signature: Signature) -> Iterator[Tensor]:
    """Yield each input (..., *grid), from the `rows`, which are the states and the given fields."""
    space, like = signature.space, rows[0]
    first_axis = like.ndim - len(space)
    for row, orders in signature.grid_inputs:
        values = rows[row].to(like).expand_as(like)
        for a, (axis, order) in enumerate(zip(space, orders, strict=True), first_axis):
            if order:
                matrix = _matrix(axis, like.shape[a], order, like.dtype, like.device)
                values = along(matrix, values, a)
        yield values
    for name in signature.coordinates:
        if name != "t":
            yield like.new_tensor(coordinate(space, like.shape[first_axis:], name)).expand_as(like)
        elif t is None:
            raise ValueError("the equations use the time, so `t` must be given")
        else:
            times = torch.as_tensor(t, dtype=like.dtype, device=like.device)
            yield times.reshape(*times.shape, *[1] * len(space)).expand_as(like)


@lru_cache(32)
def _matrix(axis: Axis, count: int, order: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    if count > MAX_AXIS_POINTS:
        raise ValueError(
            f"the axis {axis.name} has {count:,} points, and the limit is {MAX_AXIS_POINTS:,}"
        )
    with torch.inference_mode(False):  # It is kept, and may serve a gradient later.
        dense = torch.from_numpy(difference_matrix(axis, count, order).toarray())
        return dense.to(dtype).to(device)
