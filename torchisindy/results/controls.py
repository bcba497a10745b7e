"""Control inputs as a function of time, however they were given."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchisindy.language.signature import Signature
from torchisindy.results.arguments import as_table, as_tensor

Controls = Callable[[float], Tensor]
"""From the time since the start to a tensor of shape (..., controls)."""

# Between samples, controls follow the cubic through the nearest four.
STENCIL = 4


def read_controls(u: Any, signature: Signature, times: NDArray, like: Tensor) -> Controls:
    """`u` is a function of time, a sample for each of `times`, or one value for all of them."""
    if callable(u):
        return _called(u, signature.controls, times[0].item(), like)
    samples = as_tensor(as_table(u, signature.controls, "u"), like)
    if not samples.isfinite().all():
        raise ValueError("`u` must be finite, but it has NaN or infinite values")
    if samples.ndim == 1:
        return lambda _: samples
    count = samples.shape[-2]
    # A map never uses the controls at its last time.
    if count != len(times) and not (signature.kind == "map" and count == len(times) - 1 > 0):
        raise ValueError(f"`u` has {count} samples but `t` has {len(times)} times")
    return _interpolated(samples, (times - times[0])[:count])


def _called(u: Callable[[Any], Any], names: Sequence[str], start: float, like: Tensor) -> Controls:
    def at(elapsed: float) -> Tensor:
        try:
            values = u(start + elapsed)
        except (TypeError, AttributeError):  # It was written with torch, which takes no floats.
            values = u(like.new_tensor(start + elapsed))
        return as_tensor(as_table(values, names, "u(t)"), like)

    return at


def _interpolated(samples: Tensor, times: NDArray) -> Controls:
    width = min(STENCIL, len(times))

    def at(elapsed: float) -> Tensor:
        nearest = int(np.searchsorted(times, elapsed))
        first = max(0, min(nearest - width // 2, len(times) - width))
        knots = times[first : first + width].tolist()
        weights = [prod((elapsed - b) / (a - b) for b in knots if b != a) for a in knots]
        return (samples[..., first : first + width, :] * samples.new_tensor(weights)[:, None]).sum(
            -2
        )

    return at
