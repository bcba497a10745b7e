"""Keeping equations out of half precision, where cubics overflow and coefficients blur."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor


def widened(x: Tensor) -> Tensor:
    """`x` in its own floating dtype if that is at least float32, else in float32."""
    if x.dtype in (torch.float32, torch.float64):
        return x
    return x.to(torch.promote_types(x.dtype, torch.float32))


def without_autocast(x: Tensor) -> AbstractContextManager:
    device = x.device.type
    if device != "meta" and torch.is_autocast_enabled(device):
        return torch.autocast(device, enabled=False)
    return nullcontext()


def widest(device: str | torch.device) -> Tensor:
    """An empty tensor on `device`: float64, or float32 where the device has no float64."""
    try:
        try:
            return torch.zeros(1, dtype=torch.float64, device=device)[:0]
        except TypeError:
            return torch.zeros(1, dtype=torch.float32, device=device)[:0]
    except (AssertionError, ImportError, RuntimeError) as error:
        reason = str(error).splitlines()[0][:200]
        raise ValueError(f"the `device` {str(device)!r} cannot be used: {reason}") from None
