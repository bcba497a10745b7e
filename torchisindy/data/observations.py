"""A record as the values that a simulation must follow, however ragged they are."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchisindy.data.cleaning import FLOW_GAP, MAP_GAP, SHORTEST_FLOW
from torchisindy.data.hidden import are_hidden
from torchisindy.data.jumps import restarts
from torchisindy.data.noise import VELOCITY_DEGREE
from torchisindy.data.record import Record, Run
from torchisindy.data.sensors import wraps
from torchisindy.data.stencils import differentiator, filled
from torchisindy.data.tables import counted
from torchisindy.data.times import typical_step
from torchisindy.dynamics.controls import STENCIL, through_samples
from torchisindy.language.signature import Signature

# The samples whose slope is the first guess at a velocity.
SLOPE_SAMPLES = 5
# Windows start at this many places at least.
FEWEST_WINDOWS = 8
# A schedule's last step may be this many times all before it, as a week is to a working day.
LATEST = 25


@dataclass
class Observations:
    """Unbroken runs, end to end. Each has a start of its own, which is to be estimated."""

    signature: Signature
    edges: np.ndarray
    """(runs + 1,): the first sample of each run, and then the number of samples."""
    y: np.ndarray
    """(samples, variables), NaN where a value is missing."""
    durations: np.ndarray
    """(samples,): the time until the next one."""
    controls: np.ndarray
    """(samples, controls, powers): polynomials until the next one."""
    scale: np.ndarray
    """(states,): their typical sizes."""
    starts: np.ndarray
    """(runs, states): first guesses."""
    left_out: list[str] = field(default_factory=list)
    subjects: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    """(runs,): the run of the record that each belongs to, in order. By default it is its own."""
    at_rest: np.ndarray = field(default_factory=lambda: np.empty((0, 0), bool))
    """(runs, states): those that are known to be zero before the first dose. By default none."""
    first_doses: np.ndarray = field(default_factory=lambda: np.empty((0, 0, 1)))
    """(runs, controls, 1): the impulses at the first sample, of a run with states at rest."""

    def __post_init__(self) -> None:
        self.seen, self.origin = np.isfinite(self.y), np.arange(len(self.y))
        """Which values there are, and which sample of the record each row is."""
        counts = np.maximum(self.seen.sum(0), 1)
        y = np.nan_to_num(self.y)
        spread = np.sqrt((self.seen * (y - y.sum(0) / counts) ** 2).sum(0) / counts)
        scale = self.scale[: y.shape[1]]
        self.deviation = np.where(spread > 1e-12 * scale, spread, scale)
        """(variables,). One that never varies has its size instead."""
        runs = len(self.starts)
        if not len(self.subjects):
            self.subjects = np.arange(runs)
        if not len(self.at_rest):
            self.at_rest = np.zeros(self.starts.shape, bool)
            self.first_doses = np.zeros((runs, self.controls.shape[1], 1))
        is_fitted = ~self.at_rest[:, : y.shape[1]]
        runs_seen = (np.logical_or.reduceat(self.seen, self.edges[:-1]) & is_fitted).sum(0)
        self.spare = self.seen.sum(0) - runs_seen * len(self.scale) // y.shape[1]
        """(variables,): their values, less those that the starts use up."""
        self.hidden = are_hidden(self.signature, self.seen.sum(0), self.spare)
        """(variables,): which have next to no values."""

    @cached_property
    def predicted(self) -> np.ndarray:
        """Return which values (samples, variables) come after those that a start uses up."""
        count = self.seen.cumsum(0)
        before_run = (count - self.seen)[self.edges[:-1]].repeat(np.diff(self.edges), axis=0)
        variables = self.y.shape[1]
        is_known = self.at_rest[:, :variables].repeat(np.diff(self.edges), axis=0)
        return self.seen & (is_known | (count - before_run > len(self.scale) // variables))

    @cached_property
    def is_on_a_schedule(self) -> bool:
        """Say whether it is a flow whose steps differ much, as if it was sampled by hand."""
        steps = self.durations[self.durations > 0]
        return self.signature.kind == "flow" and bool(len(steps) and steps.max() > 2 * steps.min())

    @cached_property
    def first_of_subjects(self) -> np.ndarray:
        """Return the first run of each subject that has any."""
        return np.unique(self.subjects, return_index=True)[1]

    @cached_property
    def subject_of_runs(self) -> np.ndarray:
        """Return each run's place among those subjects."""
        return np.unique(self.subjects, return_inverse=True)[1]

    def cut(self, spans: np.ndarray, starts: np.ndarray) -> "Observations":
        """Return the runs between these (first, end) samples.

        They keep the whole record's units.
        """
        lengths = spans[:, 1] - spans[:, 0]
        edges = np.append(0, lengths.cumsum())
        samples = np.arange(edges[-1]) + (spans[:, 0] - edges[:-1]).repeat(lengths)
        y = self.y[samples]
        durations = self.durations[samples]
        controls = self.controls[samples]
        cut = Observations(self.signature, edges, y, durations, controls, self.scale, starts)
        cut.deviation = self.deviation
        cut.origin = self.origin[samples]
        return cut

    def centred(self) -> tuple["Observations", np.ndarray]:
        """Return a map's record in deviations from its means, and the mean of each input."""
        mean = np.nan_to_num(np.nanmean(self.y, 0))
        inputs = self.controls[self.durations > 0]
        states = np.tile(mean, self.signature.lags)
        controls = inputs.mean(0)
        moved = replace(
            self,
            y=self.y - mean,
            controls=self.controls - controls,
            scale=np.tile(self.deviation, self.signature.lags),
            starts=self.starts - states,
        )
        return moved, np.append(states, controls[:, 0])

    def as_measured(self, states: np.ndarray) -> np.ndarray:
        """Return `states` (samples, states), with the measured values wherever there are any."""
        states = states.copy()
        np.copyto(states[:, : self.y.shape[1]], self.y, where=self.seen)
        return states

    def inputs(self, states: np.ndarray) -> np.ndarray:
        """Return `states` with the controls, as (inputs, samples), at the start of every step."""
        return np.hstack([states, self.controls[..., 0]])[self.durations > 0].T

    def of_variable(self, v: int) -> "Observations":
        """Return one variable alone, as a record of first order with no lags and no controls."""
        own = slice(v, v + 1)
        whole = self.signature
        return Observations(
            Signature(whole.kind, whole.variables[own], step=whole.step),
            self.edges,
            np.ascontiguousarray(self.y[:, own]),
            self.durations,
            np.ascontiguousarray(self.controls[:, :0]),
            self.scale[own],
            np.ascontiguousarray(self.starts[:, own]),
            subjects=self.subjects,
        )

    def runs(self, which: np.ndarray) -> "Observations":
        return self.cut(np.c_[self.edges[which], self.edges[which + 1]], self.starts[which])


def observe(record: Record) -> Observations:
    """Return the record's runs, broken at gaps, jumps and missing controls, without spikes."""
    signature = record.signature
    by_run = [list(_unbroken(run, signature)) for run in record.runs]
    parts = [part for each in by_run for part in each]
    if not parts:
        raise ValueError("too few samples: no run of `x` has values at two times")
    numbers = [k if run.subject is None else run.subject for k, run in enumerate(record.runs)]
    data = joined(signature, parts)
    data.subjects = np.repeat(numbers, list(map(len, by_run)))
    spikes = sum(len(run.spikes) for run in record.runs)
    missing = sum(_missing(run, signature) for run in record.runs)
    lost = sum(len(run.x) for run in record.runs) - sum(len(t) for t, _, _ in parts)
    jumps = sum(len(run.jumps) for run in record.runs)
    gaps = max(len(parts) - sum(map(bool, by_run)) - jumps, 0)
    losses = [
        (missing, "missing value", ""),
        (gaps, "gap", " in the sampling"),
        (spikes, "isolated spike", ""),
        (lost, "sample", " that no run could take in"),
    ]
    data.left_out = [counted(count, noun) + rest for count, noun, rest in losses if count]
    data.left_out += restarts(record) + wraps(record)
    return data


def places_in_runs(record: Record) -> np.ndarray:
    """Return (samples, 2): for each sample that `observe` gives, its run and its place in that."""
    lead = record.signature.lags - 1
    places = []
    for number, run in enumerate(record.runs):
        times = run.times(np.arange(len(run.x)))
        for t, _, _ in _unbroken(run, record.signature):
            places += [(number, sample) for sample in np.searchsorted(times, t[lead:]).tolist()]
    return np.array(places)


def _missing(run: Run, signature: Signature) -> int:
    """Count the missing values. A hidden state has none to miss, nor a row that logs a dose."""
    is_dose = (run.u[:, signature.impulse_places()] != 0).any(1)
    return int(np.isnan(run.x[~is_dose, : len(signature.measured)]).sum())


def windows(data: Observations, states: np.ndarray, horizon: int, most: float) -> Observations:
    """Runs of up to `horizon` samples, which start at these `states` (samples, states).

    They cover the record, and overlap if they would be few. They are a spread, rather than hold
    over `most` values.
    """
    stride = max(min(horizon - 1, len(data.y) // FEWEST_WINDOWS), 1)
    spans = np.array(
        [
            (first, min(first + horizon, end))
            for start, end in pairwise(data.edges)
            for first in range(start, max(end - max(stride // 2, 1), start + 1), stride)
        ]
    )
    share = most / (np.diff(spans).sum() * data.y.shape[1])
    if share < 1:
        count = min(max(int(share * len(spans)), FEWEST_WINDOWS), len(spans))
        spans = spans[np.arange(count) * len(spans) // count]
    return data.cut(spans, states[spans[:, 0]])


def rough_states(data: Observations, reach: int = 1) -> np.ndarray:
    """Return the states (samples, states) as read off the samples.

    Missing values are interpolated. A velocity is smoothed over `reach` samples each way.
    """
    signature = data.signature
    count = data.y.shape[1]
    states = np.empty((len(data.y), len(data.scale)))
    for start, (first, end) in zip(data.starts, pairwise(data.edges), strict=True):
        t = np.append(0, data.durations[first : end - 1].cumsum())
        x = filled(t, data.y[first:end], start)
        if signature.order == 1:
            x = np.vstack([start.reshape(-1, count)[:0:-1], x])
            lags = signature.lags
            states[first:end] = np.hstack([x[lags - 1 - k : len(x) - k] for k in range(lags)])
        elif reach == 1:
            states[first:end] = np.hstack([x, np.gradient(x, t, axis=0)])
        else:
            [slope] = differentiator(t[None], 1, reach, VELOCITY_DEGREE)
            states[first:end] = np.hstack([x, slope @ x])
    return states


Part = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The times, variables and controls of one unbroken run."""


def joined(signature: Signature, parts: list[Part]) -> Observations:
    """Return these unbroken runs, end to end."""
    held = signature.held_mask()
    lead = signature.lags - 1
    y = np.vstack([x for _, x, _ in parts])
    counts = np.maximum(np.isfinite(y).sum(0), 1)
    mean = np.nansum(y, 0) / counts
    size = np.sqrt(np.nansum(y**2, 0) / counts)
    size = np.where(size > 0, size, size.max() or 1.0)
    durations = []
    controls = []
    powers = 1 if held.all() else STENCIL
    for t, _, u in parts:
        polynomials = through_samples(u, t, held, signature.impulse_places())[lead:, :, :powers]
        durations.append(np.append(np.diff(t[lead:]), 0))
        controls.append(np.pad(polynomials, [(0, 1), (0, 0), (0, powers - polynomials.shape[2])]))
    scale = np.tile(size, signature.lags)
    if signature.order == 2:
        span = max(t[-1] - t[0] for t, _, _ in parts)
        scale = np.concatenate([size, size / (np.sqrt(span * (signature.step or span)) or 1.0)])
    data = Observations(
        signature,
        np.cumsum([0, *map(len, durations)]),
        np.ascontiguousarray(np.vstack([x[lead:] for _, x, _ in parts])),
        np.concatenate(durations),
        np.ascontiguousarray(np.vstack(controls)),
        scale,
        np.array([_first_state(signature, t, x, mean) for t, x, _ in parts]),
    )
    return _with_rest(data, parts) if signature.impulses else data


def _with_rest(data: Observations, parts: list[Part]) -> Observations:
    """Return the record with the starts at zero that no value could tell from the first dose.

    That is the custom in pharmacokinetics. It holds for a hidden state if the dose comes before the
    second value, and for all states if it comes before the first.
    """
    impulses = data.signature.impulse_places()
    at_rest = np.zeros(data.starts.shape, bool)
    first_doses = np.zeros(data.first_doses.shape)
    for run, (_, x, u) in enumerate(parts):
        doses = np.flatnonzero(u[:, impulses].any(1))
        values = np.flatnonzero(np.isfinite(x).any(1))
        if not len(doses) or (values < doses[0]).sum() > 1:
            continue
        at_rest[run, : x.shape[1]] = np.isnan(x[0]) & data.hidden
        at_rest[run] |= not (values <= doses[0]).any()
        first_doses[run, impulses, 0] = u[0, impulses] * at_rest[run].any()
    starts = np.where(at_rest, 0.0, data.starts)
    return replace(data, starts=starts, at_rest=at_rest, first_doses=first_doses)


def _unbroken(run: Run, signature: Signature) -> Iterator[Part]:
    t = run.times(np.arange(len(run.x)))
    x = run.x.astype(float)
    u = run.u.astype(float)
    x[run.spikes] = np.nan
    lacking = np.isnan(u).any(1)
    is_dose = np.nan_to_num(u[:, signature.impulse_places()]).any(1)
    seen = np.flatnonzero((np.isfinite(x).any(1) | is_dose) & ~lacking)
    if len(seen) < 2:
        return
    steps = np.diff(t[seen])
    breaks = np.diff(lacking.cumsum()[seen]) > 0
    breaks |= np.diff(np.searchsorted(run.jumps, seen, "right")) > 0
    if signature.kind == "map":
        breaks |= steps > (np.diff(seen) + MAP_GAP - 1) * typical_step(run.t)
    elif len(steps) > 1 and not is_dose.any():  # A restart would forget the doses so far.
        measured = np.isfinite(x[seen][:, np.isfinite(x).any(0)])
        breaks |= _are_gaps(steps, reach=round(1 / measured.mean()))  # Sensors may take turns.
    for first, end in pairwise([0, *np.flatnonzero(breaks) + 1, len(seen)]):
        if end - first > signature.lags:
            part = slice(seen[first], seen[end - 1] + 1)
            yield t[part], x[part], u[part]


def _are_gaps(steps: np.ndarray, reach: int) -> np.ndarray:
    """Mark the steps that are far longer than the others within `reach`, and no change of pace.

    A schedule's last few samples could not stand alone. A step to them is crossed, unless it is far
    longer than the whole run before it.
    """
    around = sliding_window_view(np.pad(steps, reach), 2 * reach + 1)
    is_long = steps > FLOW_GAP * np.delete(around, reach, axis=1).max(1)
    is_late = np.arange(len(steps), 0, -1) < SHORTEST_FLOW
    return is_long & ~(is_late & (steps <= LATEST * (steps.cumsum() - steps)))


def _first_state(
    signature: Signature, t: np.ndarray, x: np.ndarray, mean: np.ndarray
) -> np.ndarray:
    x = filled(t, x, mean)
    if signature.order == 1:
        return x[: signature.lags][::-1].ravel()
    last = min(SLOPE_SAMPLES, len(t)) - 1
    return np.append(x[0], (x[last] - x[0]) / (t[last] - t[0] or 1))
