"""Control inputs as a function of time, however they were given."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchisindy.data.lags import tapped_rows
from torchisindy.dynamics.controls import STENCIL, through_function, through_samples
from torchisindy.language.signature import Signature
from torchisindy.results.arguments import as_table, as_tensor
from torchisindy.tensors import indices, to_numpy


def read_controls(u: Any, signature: Signature, times: NDArray, like: Tensor) -> "Sampled | Called":
    """`u` is a function of time, a sample for each of `times`, one value for all, or None."""
    if callable(u):
        called = Called(u, signature, times[0].item(), like)
        if not signature.u_lags:
            return called
        elapsed = times - times[0]
        step = elapsed[1] if len(times) > 1 else signature.step or 1
        earlier = step * np.arange(-signature.lead_in, 0)
        u = torch.stack([called(time) for time in np.append(earlier, elapsed).tolist()], -2)
    samples = (
        like.new_zeros(0) if u is None else as_tensor(as_table(u, signature.controls, "u"), like)
    )
    if not samples.isfinite().all():
        raise ValueError("`u` must be finite, but it has NaN or infinite values")
    if samples.ndim == 1:
        samples = samples[[control for control, _ in signature.taps]]
        return Sampled(samples[None], np.zeros(1), np.ones(len(samples), bool))
    if signature.u_lags:
        samples = _tapped(samples, signature, len(times))
        signature = signature.unrolled()
    count = samples.shape[-2]
    # A map never uses the controls at its last time.
    if count != len(times) and not (signature.kind == "map" and count == len(times) - 1 > 0):
        raise ValueError(f"`u` has {count} samples but `t` has {len(times)} times")
    is_impulse = np.isin(signature.controls, signature.impulses)
    return Sampled(samples, (times - times[0])[:count], signature.held_mask(), is_impulse)


def _tapped(samples: Tensor, signature: Signature, times: int) -> Tensor:
    """(..., times, taps). Unless the lead-in is given, the first row is taken to have held."""
    count = samples.shape[-2]
    lead_in = signature.lead_in
    feeds_through = any(lag < 0 for _, lag in signature.taps)
    if count not in (times, times + lead_in, times - (not feeds_through)) or not count:
        earlier = f", or {times + lead_in} with the {lead_in} before them" * bool(lead_in)
        raise ValueError(
            f"`u` has {count} samples but needs one for each of {times} times{earlier}"
        )
    rows, columns = tapped_rows(signature, np.arange(times) + max(count - times, 0), count)
    return samples[..., indices(rows, samples), indices(np.array(columns), samples)]


@dataclass
class Sampled:
    samples: Tensor
    """(..., times, controls). The last holds from then on."""
    times: NDArray
    """Since the start."""
    held: NDArray
    is_impulse: NDArray = field(default_factory=lambda: np.zeros(1, bool))

    def __call__(self, elapsed: float) -> Tensor:
        """(..., controls). Impulses are zero, since they act in no time."""
        values = self._interpolated(elapsed)
        return values * values.new_tensor(~self.is_impulse) if np.any(self.is_impulse) else values

    def _interpolated(self, elapsed: float) -> Tensor:
        times = self.times
        width = min(STENCIL, len(self.times))
        following = int(np.searchsorted(times, elapsed, "right"))
        latest = self.samples[..., following - 1, :]
        if self.held.all():
            return latest
        first = max(0, min(following - width // 2, len(times) - width))
        knots = times[first : first + width].tolist()
        weights = [prod((elapsed - b) / (a - b) for b in knots if b != a) for a in knots]
        near = self.samples[..., first : first + width, :]
        smooth = (near * near.new_tensor(weights)[:, None]).sum(-2)
        return torch.where(near.new_tensor(self.held, dtype=torch.bool), latest, smooth)

    def polynomials(self, times: NDArray) -> tuple[NDArray, NDArray]:
        """The times to step to, and (intervals, ..., controls, powers) between them."""
        samples = np.moveaxis(to_numpy(self.samples), -2, 0)
        samples = samples[np.minimum(np.arange(len(times)), len(samples) - 1)]
        held = np.broadcast_to(self.held, samples.shape[1:]).ravel()
        impulses = np.flatnonzero(np.broadcast_to(self.is_impulse, samples.shape[1:]))
        flat = through_samples(samples.reshape(len(times), len(held)), times, held, impulses)
        return times, flat.reshape(len(flat), *samples.shape[1:], flat.shape[-1])


@dataclass
class Called:
    u: Callable[[Any], Any]
    signature: Signature
    start: float
    like: Tensor

    def __call__(self, elapsed: float) -> Tensor:
        return as_tensor(self._table(elapsed), self.like)

    def _table(self, elapsed: float) -> Any:
        try:
            values = self.u(self.start + elapsed)
        except (TypeError, AttributeError):  # It was written with torch, which takes no floats.
            values = self.u(self.like.new_tensor(self.start + elapsed))
        return as_table(values, self.signature.controls, "u(t)")

    def _array(self, elapsed: float) -> NDArray:
        table = self._table(elapsed)
        return to_numpy(table) if isinstance(table, Tensor) else table

    def polynomials(self, times: NDArray) -> tuple[NDArray, NDArray]:
        if self.signature.kind == "flow":
            return through_function(self._array, times)
        used = np.maximum(np.arange(len(times) - 1), self.signature.lags - 1)
        return times, np.array([self._array(time) for time in times[used].tolist()])[..., None]
