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
    """Measure how far `x` is from solving `dx/dt = model(x)`, with no derivative of `x` taken.

    Both sides are integrated over each window of states, and compared on its slowest cosines,
    which most noise misses. The loss is the sum of the squared differences over those cosines,
    averaged over the windows and the variables.

    Args:
        model: Any function from `(..., samples, variables + controls)` to the rates
            `(..., samples, variables)`, such as an `ISINDy`.
        x: Windows of states, as a tensor of shape `(..., samples, variables)`. A window needs at
            least 4 samples, and is best about a period long.
        dt: The time between samples.
        u: The controls, as a tensor that broadcasts to `(..., samples, controls)`. They are
            appended to `x` as the model's last inputs.
        modes: The number of cosines to compare on, from 1 to 10,000.

    Returns:
        A scalar tensor, whose gradients reach the model, `x` and `u`. A constant error of `e` in
        the rates gives a loss of about `e^2`.

    Raises:
        TypeError: `x` is not a tensor.
        ValueError: `x` has too few axes or samples, `dt` is not one positive number, `modes` is
            out of range, `u` is not sampled like `x`, or the rates are not shaped like `x`.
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
