"""Segments of a record as tensors, with the matrices that turn them into regression rows."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchisindy.data.frames import Form, Frame, Shifts, Weak, apply
from torchisindy.data.record import Record
from torchisindy.data.spans import Spans
from torchisindy.data.stencils import roughness, roughness_weights
from torchisindy.data.times import EVEN

# The least noise assumed, as a share of a variable's scale: about a good ODE solver's error.
LEAST_NOISE = 1e-10


@dataclass
class Batch:
    """Segments of the record, each column divided by its scale."""

    x: Tensor
    """(variables, segments, samples). Of a very wide record, perhaps in a shorter dtype."""
    u: Tensor
    """(controls, segments, points)."""
    target: Tensor
    """(equations, segments, rows)."""
    variance: Tensor
    """(variables, segments): of the measurement noise. Zero unless the rows are weak."""
    frame: Frame
    number: np.ndarray
    """(segments,): where each stands among all of the record's segments."""

    def to(self, dtype: torch.dtype) -> "Batch":
        """Return the batch in another dtype."""
        if dtype == self.x.dtype:
            return self
        x, u, target, variance = (t.to(dtype) for t in (self.x, self.u, self.target, self.variance))
        return Batch(x, u, target, variance, self.frame.to(x), self.number)

    @cached_property
    def valid(self) -> Tensor:
        """(segments, rows): false for the padding of short segments."""
        return (self.frame.left != 0).any(-1).expand(self.target.shape[1:])

    @cached_property
    def _signs(self) -> np.ndarray:
        """Return 1 or -1 for each value of `x`. The top bits of random bytes are quick to draw."""
        count = self.x.numel()
        raw = np.random.PCG64(self.number[0]).random_raw(count // 8 + 1).view(np.int8)
        return ((raw[:count] < 0).view(np.int8) * 2 - 1).reshape(self.x.shape)

    @property
    def perturbed(self) -> Tensor:
        """`x` with as much noise again. It is the same each time."""
        signs = torch.from_numpy(self._signs).to(self.x)
        return signs.mul_(self.variance.sqrt()[..., None]).add_(self.x)

    def states(self, x: Tensor) -> Tensor:
        """The model's states (states, segments, points) that samples `x` give."""
        if self.frame.views is None:
            return x
        return torch.cat([apply(view, x) for view in self.frame.views.unbind(1)])


@dataclass
class Loader:
    """Reads segments of a record into a batch."""

    record: Record
    form: Form
    scale: np.ndarray
    """Of the variables, controls, then targets."""
    step: float
    noise: np.ndarray
    _even_frames: dict[tuple[int, float], Frame] = field(default_factory=dict)

    def batch(self, spans: Spans, numbers: np.ndarray, like: Tensor) -> Batch:
        signature = self.record.signature
        widths = [len(signature.variables), len(signature.controls), len(signature.targets)]
        columns, times = spans.load(self.record)
        columns /= self.scale[:, None, None]
        times = times / self.step
        frame = self._frame(spans, times).to(like)
        variance = self._variance(columns[: widths[0]], times, spans, torch.finfo(like.dtype).eps)
        if signature.held:  # At a sample, it is halfway between its values before and after.
            held = widths[0] + np.flatnonzero(signature.held_mask())
            columns[held, :, 1:] = (columns[held, :, 1:] + columns[held, :, :-1]) / 2
        x, u, y = torch.from_numpy(columns).to(like).split(widths)
        if frame.views is not None:
            u = apply(frame.views[:, 0], u)
        target = apply(frame.left, y if len(y) else x)
        return Batch(x, u, target, torch.from_numpy(variance).to(like), frame, numbers)

    def _frame(self, spans: Spans, times: np.ndarray) -> Frame:
        places = list(spans.by_length())
        frames = [self._frame_at(_times_of(times, which, spans)) for which in places]
        return frames[0] if len(frames) == 1 else Frame.merge(frames, places)

    def _frame_at(self, t: np.ndarray) -> Frame:
        """For segments of one length. If they are sampled evenly and alike, one serves all."""
        length = t.shape[1]
        if isinstance(self.form, Shifts):
            step = 1.0
        elif np.ptp(np.diff(t)) < EVEN:
            step = round(float(t[0, -1]) / (length - 1), 9)
        else:
            return self.form.frame(t)
        if (length, step) not in self._even_frames:
            self._even_frames[length, step] = self.form.frame(np.arange(length)[None] * step)
        return self._even_frames[length, step]

    def _variance(
        self, x: np.ndarray, times: np.ndarray, spans: Spans, precision: float
    ) -> np.ndarray:
        """The record's noise, or a segment's own where that is clearly higher."""
        variance = np.zeros(x.shape[:2])
        if not isinstance(self.form, Weak):
            return variance
        least = max(LEAST_NOISE, 10 * precision)
        usual = np.maximum(self.noise / self.scale[: len(x)], least)[:, None] ** 2
        for which in spans.by_length():
            t = _times_of(times, which, spans)
            own = x if len(which) == len(spans) else x[:, which, : t.shape[1]]
            rough = roughness(own, roughness_weights(t))
            local = np.einsum("vsw,vsw->vs", rough, rough) / rough.shape[-1]
            chance = (1 + 5 / np.sqrt(rough.shape[-1])) ** 2
            variance[:, which] = np.where(local > chance * usual, local, usual)
        return variance


def _times_of(times: np.ndarray, which: np.ndarray, spans: Spans) -> np.ndarray:
    """Return the times of some spans of one length, or one row if it serves all spans."""
    return times if len(times) == 1 else times[which, : spans.length[which[0]]]
