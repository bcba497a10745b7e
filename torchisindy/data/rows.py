"""A record as batches of regression rows, on the device and in units near 1."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchisindy.data.batches import Batch, Loader
from torchisindy.data.cleaning import Survey
from torchisindy.data.frames import Weak
from torchisindy.data.record import Record
from torchisindy.data.segments import PLENTY, SEGMENT_ROWS, cut
from torchisindy.data.spans import Spans
from torchisindy.language.terms import Term
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.tensors import to_numpy
from torchisindy.threads import Result, by_device, in_parallel

# Quadrature errs on a signal that reaches this share of the Nyquist frequency.
COARSE = 0.55
# Beyond this share of a deviation in noise, rows miss terms that a simulation sees clearly.
HEAVY_NOISE = 0.2
# A shorter stretch cannot resolve a spectrum well enough to say so.
SHORTEST_SPECTRUM = 128
# Noise above this share of a variable's scale dwarfs the rounding of float32.
DWARFS_ROUNDING = 1e-4
# Records up to this size stay on the device between passes, in about 2 GB at most.
CACHED_VALUES, CACHED_SAMPLES = 2**26, 100_000
# Values that an evenly sampled segment works with for each sample, beside the sample's own.
WORKING_VALUES = 48
# With more variables than this, copies of the states are most of the memory.
VERY_WIDE = 1000
# Enough segments to give the functions' scales, which need only be roughly right.
SCALING_SEGMENTS = 64
# A function is near a pole at this multiple of its scale.
WILD = 1e3

Reduce = Callable[[Tensor], Tensor]
"""Sums a tensor over all processes."""


def alone(total: Tensor) -> Tensor:
    return total


class Rows:
    """Hands out a record's segments as batches, any number of times, and knows their units."""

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
        self.form, self.segments, self.noise, self.band = cut(record, survey, plain, min_segments)
        deviation = survey.deviation[: len(self.noise)]
        self.relative_noise = float(np.median(self.noise / np.where(deviation > 0, deviation, 1)))
        """That of the median variable, as a share of its deviation."""
        self.numbers = np.arange(len(self.segments))
        """The segments that these rows cover."""
        self.samples = self.segments.samples
        """Of those segments."""
        self.of_long_record = self.long
        """Whether they are of a long record, even if they are only a few of its segments."""
        self.like = torch.empty(0, dtype=torch.float64, device="cpu")
        self.reduce: Reduce = alone
        self._loader = Loader(record, self.form, survey.scale, self.step, self.noise)
        self._cache: list[Batch] | None = None

        n, controls = len(signature.variables), len(signature.controls)
        scale = survey.scale
        blocks = [scale[:n] / self.step**k for k in range(signature.order)] * signature.lags
        self.input_scale = np.concatenate([*blocks, scale[n : n + controls]])
        outputs = scale[n + controls :] if signature.targets else scale[:n]
        self.output_scale = outputs / self.step**signature.order
        self.first_equation = len(signature.equations) - len(outputs)
        """Equations before this one only say that velocity is the rate of position."""
        self.factor_scale = np.concatenate([self.input_scale, self._function_scale(check=True)])

    @property
    def weak(self) -> bool:
        return isinstance(self.form, Weak)

    @property
    def max_rows(self) -> int:
        return self.form.rows if isinstance(self.form, Weak) else SEGMENT_ROWS

    @property
    def coarse(self) -> bool:
        """Whether the signal reaches frequencies at which quadrature errs."""
        long_enough = np.median(self.survey.stretches.length) >= SHORTEST_SPECTRUM
        return bool(self.weak and long_enough and self.band > COARSE)

    @property
    def is_heavily_noisy(self) -> bool:
        """Whether a flow's noise is so large that its samples are poor guesses at its states."""
        return bool((self.noise > HEAVY_NOISE * self.survey.deviation[: len(self.noise)]).any())

    @property
    def term_dtype(self) -> torch.dtype:
        """Terms are twice as quick in float32, which loses nothing if every variable is noisy."""
        noisy = (self.noise > DWARFS_ROUNDING * self.survey.scale[: len(self.noise)]).all()
        return torch.float32 if noisy else self.like.dtype

    @property
    def batch_shape(self) -> tuple[int, int]:
        """Return the segments in the largest batch, and their length with any padding."""
        numbers = next(self._groups())
        return len(numbers), int(self.segments.length[numbers].max())

    @property
    def is_very_wide(self) -> bool:
        return len(self.signature.variables) > VERY_WIDE

    @property
    def long(self) -> bool:
        return self.samples > CACHED_SAMPLES

    @property
    def cached(self) -> bool:
        return not self.long and self.samples * len(self.vocabulary) <= CACHED_VALUES

    def on(self, like: Tensor) -> "Rows":
        """The same rows with the dtype and device of `like`."""
        rows = self.subset(self.numbers)
        rows.like = like.new_empty(0)
        return rows

    def with_vocabulary(self, vocabulary: Vocabulary) -> "Rows":
        if vocabulary is self.vocabulary:
            return self
        rows = copy(self)
        rows.vocabulary = vocabulary
        rows.factor_scale = np.concatenate([self.input_scale, rows._function_scale()])
        return rows

    def inputs(self) -> np.ndarray:
        """(inputs, points), in the user's units."""
        found = []
        for batch in self:
            values = to_numpy(torch.cat([batch.states(batch.x), batch.u]))
            points = self.segments.length[batch.number] - self.form.overlap
            found.append(values[:, np.arange(values.shape[2]) < points[:, None]])
        return np.hstack(found) * self.input_scale[:, None]

    def subset(self, numbers: np.ndarray) -> "Rows":
        rows = copy(self)
        rows.numbers, rows._cache = numbers, None
        rows.samples = self.segments[numbers].samples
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

    def with_extremes(self) -> "Rows":
        """`thinned`, with the segments in which a column peaks, as in a pulse that it missed."""

        def heights_in(spans: Spans) -> np.ndarray:
            columns = spans.load(self.record).columns
            return np.vstack([columns.max(2), -columns.min(2)])

        heights = list(in_parallel(heights_in, self.segments[self.numbers].batches(self.record, 4)))
        spread = self.thinned().numbers
        peaks = np.unique(np.hstack(heights).argmax(1))
        return self.subset(
            np.union1d(spread, self.numbers[peaks[:: len(peaks) // len(spread) + 1]])
        )

    def unit(self, equation: int, term: Term) -> float:
        """The coefficient, in the user's units, that is 1 in the rows' units."""
        unit = self.output_scale.item(equation - self.first_equation)
        for factor in term:
            unit /= self.factor_scale.item(factor)
        return unit

    def counts(self) -> np.ndarray:
        """The number of rows in each segment."""
        lost = self.signature.order if self.weak else self.form.overlap
        return np.minimum(self.segments.length[self.numbers] - lost, self.max_rows)

    def __iter__(self) -> Iterator[Batch]:
        if self._cache is None and self.cached:
            self._cache = list(self.each(self._compact))
        return iter(self._cache) if self._cache is not None else map(self._load, self._groups())

    def each(self, work: Callable[[Batch], Result]) -> Iterator[Result]:
        """Read every batch anew, and yield what `work` makes of it. The host's cores share that."""
        return by_device(self.like, lambda numbers: work(self._load(numbers)), self._groups())

    def _compact(self, batch: Batch) -> Batch:
        """Return the batch to keep. A very wide one holds its states only as exactly as terms."""
        if not self.is_very_wide or batch.frame.views is not None:
            return batch
        return replace(batch, x=batch.x.to(self.term_dtype))

    def factors(self, states: Tensor, u: Tensor) -> Tensor:
        """(factors, segments, points), each divided by its scale."""
        inputs = torch.cat([states, u]) if len(u) else states
        if not self.vocabulary.functions:
            return inputs
        scale = inputs.new_tensor(self.factor_scale).view(-1, *[1] * (inputs.ndim - 1))
        return self.vocabulary.evaluate(inputs * scale[: len(inputs)], dim=0) / scale

    def factors_near(self, batch: Batch, x: Tensor) -> Tensor:
        """The factors at `x`, or as measured where `x` is outside a domain or near a pole."""
        factors = self.factors(batch.states(x), batch.u)
        if not self.vocabulary.functions:
            return factors
        if x is batch.x:
            return factors.nan_to_num(0, 0, 0)  # That is padding.
        return torch.where(factors.abs() < WILD, factors, self.factors_near(batch, batch.x))

    def _function_scale(self, check: bool = False) -> np.ndarray:
        if not self.vocabulary.functions:
            return np.empty(0)
        spread = self.numbers[:: len(self.numbers) // SCALING_SEGMENTS + 1]
        batch = self._load(next(self.subset(spread)._groups()))
        inputs = torch.cat([batch.states(batch.x), batch.u])
        inputs *= inputs.new_tensor(self.input_scale)[:, None, None]
        if check and self.signature.order == 2:  # Velocities were not in the record.
            for number, segment in zip(batch.number, inputs.permute(1, 2, 0), strict=True):
                points = self.segments.length[number] - self.form.overlap
                first = self.segments.start[number] + self.form.overlap // 2
                self.vocabulary.check_domain(segment[:points], first)
        values = self.vocabulary.evaluate(inputs.flatten(1), 0)
        scale = to_numpy(values[len(inputs) :].nan_to_num(0, 0, 0).square().mean(1).sqrt())
        return np.where((scale > 0) & (scale < np.inf), scale, 1.0)

    def _groups(self) -> Iterator[np.ndarray]:
        """Yield the numbers of each batch's segments."""
        first = 0
        for spans in self.segments[self.numbers].batches(self.record, self._working_values()):
            yield self.numbers[first : first + len(spans)]
            first += len(spans)

    def _working_values(self) -> int:
        """Return the values that a batch needs for each sample, beside the sample's own."""
        if any(len(run.dropped) or not isinstance(run.t, float) for run in self.record.runs):
            return int(self.segments.length.max())  # Each segment has square matrices of its own.
        if self.samples > PLENTY:  # A pass tries few terms, and small batches would wait on Python.
            return min(max(len(self.signature.variables), 3) ** 2, WORKING_VALUES)
        return WORKING_VALUES

    def _load(self, numbers: np.ndarray) -> Batch:
        return self._loader.batch(self.segments[numbers], numbers, self.like)
