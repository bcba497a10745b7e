"""The weak form as a differentiable loss, for states that a network produces."""

from collections.abc import Callable
from functools import lru_cache
from math import inf

import numpy as np
import torch
from torch import Tensor

from torchisindy.data.frames import Weak
from torchisindy.data.record import check_count
from torchisindy.nn.precision import widened, without_autocast


def weak_form_loss(
    model: Callable[[Tensor], Tensor],
    x: Tensor,
    dt: float,
    u: Tensor | None = None,
    *,
    modes: int = 8,
) -> Tensor:
    """How far `x` is from solving `dx/dt = model(x)`, with no derivative of `x` taken.

    `x` is (..., samples, variables): windows of states `dt` apart, best about a period long. Both
    sides are integrated over each window and compared on its slowest `modes` cosines, which most
    noise misses. A constant error of `e` in the rates gives a loss of about `e^2`. Controls `u`,
    sampled like `x`, are appended to the model's input. Gradients reach the model and `x`.
    """
    check_count("modes", modes, 1, 10_000)
    if not isinstance(x, Tensor):
        raise TypeError(f"`x` must be a tensor, not {type(x).__name__}")
    if x.ndim < 2 or x.shape[-2] < 4:
        raise ValueError(
            f"`x` must be (..., samples, variables) with at least 4 samples, not {tuple(x.shape)}"
        )
    if np.ndim(dt) or not 0 < dt < inf:
        raise ValueError(f"`dt` must be one positive, finite step, not {dt}")
    x = widened(x)
    rates = model(x if u is None else _with_controls(x, u))
    if rates.shape != x.shape:
        raise ValueError(
            f"`model` must give a rate for each state, {tuple(x.shape)}, not {tuple(rates.shape)}"
        )
    left, right = _matrices(x.shape[-2], modes, x.dtype, x.device)
    with without_autocast(x):
        return (left @ x / dt - right @ rates.to(x.dtype)).square().sum(-2).mean()


def _with_controls(x: Tensor, u: Tensor) -> Tensor:
    try:
        u = u.expand(*x.shape[:-1], -1)
    except RuntimeError:
        raise ValueError(
            f"`u` must be sampled like `x`, {tuple(x.shape)}, with a column for each control, "
            f"not {tuple(u.shape)}"
        ) from None
    return torch.cat([x, u], -1)


@lru_cache(maxsize=32)
def _matrices(
    samples: int, modes: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    with torch.inference_mode(False):  # A validation pass may be the first to ask.
        frame = Weak(1, modes).frame(np.arange(float(samples))[None])
        size = frame.right.sum(-1).norm()
        return (frame.left[0] / size).to(device, dtype), (frame.right[0] / size).to(device, dtype)
