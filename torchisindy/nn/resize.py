"""Changing the shape of a module's tensors while it trains or loads."""

import torch
from torch import Tensor, nn

from torchisindy.nn.precision import widest


def replace(module: nn.Module, name: str, value: Tensor) -> None:
    """Give a parameter or buffer new contents, of any shape. `value` must be a fresh tensor.

    A parameter stays the same object, so optimizers keep training it. Their state for it is stale
    afterwards, and is the caller's to drop or remap.
    """
    old = getattr(module, name)
    if not isinstance(old, nn.Parameter):
        setattr(module, name, value)
        return
    old.grad = None
    if old.dtype != value.dtype:
        old.data = old.data.to(value.dtype)
    # Assigning to `.data` would leave autograd expecting the old shape.
    with torch.no_grad():
        old.set_(value.contiguous())  # type: ignore[call-overload]


def make_room(module: nn.Module, name: str, incoming: Tensor) -> None:
    """Adopt the shape of a tensor that is about to be loaded, and float64 where the device can."""
    old = getattr(module, name)
    dtype = widest(old.device).dtype if incoming.dtype == torch.float64 else old.dtype
    if (old.shape, old.dtype) != (incoming.shape, dtype):
        replace(module, name, old.new_zeros(incoming.shape, dtype=dtype))
