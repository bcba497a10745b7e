"""A record as batches of regression rows, on the device and in units near 1."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchisindy.data.cleaning import SHORTEST_FLOW, Survey
from torchisindy.data.frames import Derivatives, Form, Frame, Shifts, Weak, apply
from torchisindy.data.noise import bandwidth, noise_level, smoothing_reach
from torchisindy.data.record import Record
from torchisindy.data.spans import Spans
from torchisindy.data.stencils import roughness, roughness_weights
from torchisindy.language.terms import Term
from torchisindy.language.vocabulary import Vocabulary

# Rows to a segment. Cost grows with it, while longer segments say more about slow terms.
SEGMENT_ROWS = 24
LONGEST_SEGMENT = 1024
# Quadrature errs on a signal that reaches this share of the Nyquist frequency.
COARSE = 0.55
# Records up to this many values stay on the device between passes.
CACHED_VALUES = 2**25
CACHED_SAMPLES = 100_000

Reduce = Callable[[Tensor], Tensor]
"""Sums a tensor over all processes."""


def alone(total: Tensor) -> Tensor:
    return total


@dataclass
class Batch:
    """Segments of the record, each column divided by its scale."""

    x: Tensor
    """(variables, segments, samples)."""
    u: Tensor
    """(controls, segments, points)."""
    target: Tensor
    """(equations, segments, rows)."""
    variance: Tensor
    """(variables, segments): of the measurement noise. Zero unless the rows are weak."""
    frame: Frame
    times: np.ndarray
    """(segments, samples), in typical steps."""
    number: np.ndarray
    """(segments,): where each stands among all of the record's segments."""
    estimate: Tensor | None = None
    """The latest estimate of `x` without its noise."""

    @cached_property
    def valid(self) -> Tensor:
        """(segments, rows): false for the padding of short segments."""
        return (self.frame.left != 0).any(-1).expand(self.target.shape[1:])

    @cached_property
    def shaken(self) -> Tensor:
        """`x` with as much noise again."""
        signs = np.random.default_rng(self.number[0]).integers(0, 2, self.x.shape, np.int8) * 2 - 1
        return self.x + self.variance.sqrt()[..., None] * torch.from_numpy(signs).to(self.x)

    def states(self, x: Tensor) -> Tensor:
        """The model's states (states, segments, points) that samples `x` give."""
        if self.frame.views is None:
            return x
        return torch.cat([apply(view, x) for view in self.frame.views.unbind(1)])


class Rows:
    """Cuts a record into segments and hands them out as batches, any number of times."""

    max_rows = SEGMENT_ROWS

    def __init__(
        self,
        record: Record,
        survey: Survey,
        vocabulary: Vocabulary,
        *,
        plain: bool = False,
        min_segments: int = 2,
    ) -> None:
        self.record, self.survey, self.vocabulary = record, survey, vocabulary
        self.signature = signature = record.signature
        self.step = signature.step if signature.kind == "flow" and signature.step else 1.0
        self.noise = np.zeros(len(signature.variables))
        self.band = 1.0
        self.form, self.segments = self._cut(plain, min_segments)
        self.numbers = np.arange(len(self.segments))
        self.like = torch.empty(0, dtype=torch.float64, device="cpu")
        self.reduce: Reduce = alone
        self._cache: list[Batch] | None = None
        self._frames: dict[tuple[int, float], Frame] = {}

        n, controls = len(signature.variables), len(signature.controls)
        scale = survey.scale
        blocks = [scale[:n] / self.step**k for k in range(signature.order)] * signature.lags
        self.input_scale = np.concatenate([*blocks, scale[n : n + controls]])
        outputs = scale[n + controls :] if signature.targets else scale[:n]
        self.output_scale = outputs / self.step**signature.order
        self.first_equation = len(signature.equations) - len(outputs)
        """Equations before this one only say that velocity is the rate of position."""
        self.factor_scale = np.concatenate([self.input_scale, self._function_scale()])

    @property
    def weak(self) -> bool:
        return isinstance(self.form, Weak)

    @property
    def coarse(self) -> bool:
        """Whether the signal reaches frequencies at which quadrature errs."""
        long_enough = np.median(self.survey.stretches.length) >= 128  # To resolve a spectrum.
        return bool(self.weak and long_enough and self.band > COARSE)

    @property
    def term_dtype(self) -> torch.dtype:
        """Terms are twice as quick in float32, which loses nothing if every variable is noisy."""
        noisy = (self.noise > 1e-4 * self.survey.scale[: len(self.noise)]).all()
        return torch.float32 if noisy else self.like.dtype

    @property
    def cached(self) -> bool:
        samples = self.segments[self.numbers].samples
        return samples <= CACHED_SAMPLES and samples * len(self.vocabulary) <= CACHED_VALUES

    def on(self, like: Tensor) -> "Rows":
        """The same rows with the dtype and device of `like`."""
        rows = self.subset(self.numbers)
        rows.like, rows._frames = like.new_empty(0), {}
        return rows

    def subset(self, numbers: np.ndarray) -> "Rows":
        rows = copy(self)
        rows.numbers, rows._cache = numbers, None
        return rows

    def share(self, rank: int, processes: int, reduce: Reduce) -> "Rows":
        """One process's part of the segments."""
        if len(self.numbers) < processes:
            raise ValueError(f"too few samples for {processes} processes: use one")
        rows = self.subset(self.numbers[rank::processes])
        rows.reduce = reduce
        return rows

    def thinned(self) -> "Rows":
        """Segments from all over the record, few enough to keep on the device."""
        if self.cached:
            return self
        samples = min(CACHED_SAMPLES, CACHED_VALUES // len(self.vocabulary))
        count = max(samples // int(self.segments.length.max()), 1)
        return self.subset(self.numbers[np.linspace(0, len(self.numbers) - 1, count).astype(int)])

    def unit(self, equation: int, term: Term) -> float:
        """The coefficient, in the user's units, that is 1 in the rows' units."""
        unit = self.output_scale.item(equation - self.first_equation)
        for factor in term:
            unit /= self.factor_scale.item(factor)
        return unit

    def counts(self) -> np.ndarray:
        """The number of rows in each segment."""
        lengths = self.segments.length[self.numbers]
        return np.minimum(
            lengths - (self.signature.order if self.weak else self.form.overlap), SEGMENT_ROWS
        )

    def __iter__(self) -> Iterator[Batch]:
        if self._cache is None and self.cached:
            self._cache = list(self._load())
        return iter(self._cache) if self._cache is not None else self._load()

    def factors(self, states: Tensor, u: Tensor) -> Tensor:
        """(factors, segments, points), each divided by its scale."""
        inputs = torch.cat([states, u]) if len(u) else states
        if not self.vocabulary.functions:
            return inputs
        scale = inputs.new_tensor(self.factor_scale).view(-1, *[1] * (inputs.ndim - 1))
        return self.vocabulary.evaluate(inputs * scale[: len(inputs)], dim=0) / scale

    def factors_near(self, batch: Batch, x: Tensor) -> Tensor:
        """The factors at `x`, or as measured where `x` leaves a function's domain."""
        factors = self.factors(batch.states(x), batch.u)
        if not self.vocabulary.functions:
            return factors
        fallback = 0.0 if x is batch.x else self.factors_near(batch, batch.x)  # 0 is for padding.
        return torch.where(factors.isfinite(), factors, fallback)

    def _cut(self, plain: bool, min_segments: int) -> tuple[Form, Spans]:
        signature, stretches = self.signature, self.survey.stretches
        form: Form
        if signature.kind != "flow" or plain:
            form = (
                Derivatives(signature.order)
                if signature.kind == "flow"
                else Shifts(signature.lags * (signature.kind == "map"))
            )
            points = min(SEGMENT_ROWS, max(stretches.samples // (5 * min_segments), 2))
            return form, stretches.cut(points + form.overlap, form.overlap)

        self.noise = noise_level(self.record, stretches)
        self.band = bandwidth(self.record, stretches, self.noise)
        length = SEGMENT_ROWS / self.band
        length = min(length, LONGEST_SEGMENT, stretches.samples / min_segments)
        # Let the longest stretch divide evenly, and leave out only crumbs.
        longest = int(stretches.length.max())
        length = longest // max(round(longest / max(length, 1.5 * SEGMENT_ROWS)), 1)
        segments = stretches.cut(length)
        crumb = segments.length < max(SHORTEST_FLOW, min(length, longest // 40))
        form = Weak(1, SEGMENT_ROWS)
        if signature.order == 2:
            form = Weak(
                2, SEGMENT_ROWS, smoothing_reach(self.record, stretches, self.noise, length)
            )
        return form, segments[~crumb]

    def _function_scale(self) -> np.ndarray:
        if not self.vocabulary.functions:
            return np.empty(0)
        batch = next(self.subset(self.numbers[:: len(self.numbers) // 64 + 1])._load())
        inputs = torch.cat([batch.states(batch.x), batch.u])
        inputs *= inputs.new_tensor(self.input_scale)[:, None, None]
        if self.signature.order == 2:  # Velocities were not there when the record was checked.
            for number, segment in zip(batch.number, inputs.permute(1, 2, 0), strict=True):
                points = self.segments.length[number] - self.form.overlap
                first = self.segments.start[number] + self.form.overlap // 2
                self.vocabulary.check_domain(segment[:points], first)
        values = self.vocabulary.evaluate(inputs.flatten(1), 0)
        scale = values[len(inputs) :].nan_to_num(0, 0, 0).square().mean(1).sqrt().numpy()
        return np.where(scale > 0, scale, 1.0)

    def _load(self) -> Iterator[Batch]:
        longest = int(self.segments.length.max())
        uneven = any(len(run.dropped) or not isinstance(run.t, float) for run in self.record.runs)
        first = 0
        for spans in self.segments[self.numbers].batches(self.record, longest if uneven else 48):
            yield self._batch(spans, self.numbers[first : first + len(spans)])
            first += len(spans)

    def _batch(self, spans: Spans, numbers: np.ndarray) -> Batch:
        columns, times = spans.load(self.record)
        columns /= self.survey.scale[:, None, None]
        times = (times - times[:, :1]) / self.step
        n, controls = len(self.signature.variables), len(self.signature.controls)
        frame = self._frame(spans, times)
        variance = self._variance(columns[:n], times, spans)
        x, u, y = (
            torch.from_numpy(columns)
            .to(self.like)
            .split([n, controls, len(self.signature.targets)])
        )
        if frame.views is not None:
            u = apply(frame.views[:, 0], u)
        target = apply(frame.left, y if len(y) else x)
        return Batch(x, u, target, torch.from_numpy(variance).to(self.like), frame, times, numbers)

    def _frame(self, spans: Spans, times: np.ndarray) -> Frame:
        frames, places = [], []
        for which in spans.by_length():
            t = times[which, : spans.length[which[0]]]
            if isinstance(self.form, Shifts) or np.ptp(np.diff(t)) < 1e-7:
                step = 1.0 if isinstance(self.form, Shifts) else float(t[0, -1]) / (t.shape[1] - 1)
                key = (t.shape[1], round(step, 9))
                if key not in self._frames:
                    self._frames[key] = self.form.frame(np.arange(key[0])[None] * key[1])
                frames.append(self._frames[key])
            else:
                frames.append(self.form.frame(t))
            places.append(which)
        return (frames[0] if len(frames) == 1 else Frame.merge(frames, places)).to(self.like)

    def _variance(self, x: np.ndarray, times: np.ndarray, spans: Spans) -> np.ndarray:
        """The record's noise, or a segment's own where that is clearly higher."""
        variance = np.zeros(x.shape[:2])
        if not self.weak:
            return variance
        resolution = max(1e-10, 10 * torch.finfo(self.like.dtype).eps)
        usual = np.maximum(self.noise / self.survey.scale[: len(x)], resolution)[:, None] ** 2
        for which in spans.by_length():
            length = spans.length[which[0]]
            rough = roughness(x[:, which, :length], roughness_weights(times[which, :length]))
            local = np.einsum("vsw,vsw->vs", rough, rough) / rough.shape[-1]
            chance = (1 + 5 / np.sqrt(rough.shape[-1])) ** 2
            variance[:, which] = np.where(local > chance * usual, local, usual)
        return variance
