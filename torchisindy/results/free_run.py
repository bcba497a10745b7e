"""A model run along a record, from a state that its first samples give."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from math import inf
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchisindy.data.hidden import padded
from torchisindy.data.jumps import no_dose_where_blank
from torchisindy.data.lags import tapped
from torchisindy.data.observations import Observations, Part, joined
from torchisindy.data.record import Run, check_count
from torchisindy.data.tables import check_lengths
from torchisindy.data.times import read_times
from torchisindy.dynamics.controls import through_samples
from torchisindy.dynamics.simulation import Simulator
from torchisindy.errors import FitWarning
from torchisindy.language.signature import Signature
from torchisindy.language.system import System
from torchisindy.results.arguments import as_table, check_controls, has_columns
from torchisindy.results.report import Report, Uncertainty
from torchisindy.results.warmup import fit_to_warmup, in_fitted_units, own_system, warn_if_unlike
from torchisindy.tensors import to_numpy

# Enough samples to estimate a velocity or a hidden state from, unless they are very noisy.
VELOCITY_SAMPLES = 20


def shortest_warmup(system: System) -> int:
    signature = system.signature
    is_unmeasured = signature.order == 2 or signature.hidden
    return VELOCITY_SAMPLES if is_unmeasured else signature.lags + signature.lead_in


def along_record(
    system: System, report: Report, x: Any, t: Any, u: Any, warmup: int | None
) -> np.ndarray:
    """Return the free run for a user's arguments, and warn if it diverges."""
    part, warmup = read_run(system, x, t, u, warmup)
    with np.errstate(all="ignore"):
        path = free_run(system, part, warmup, report.uncertainty)
    path = path[:, : len(system.signature.measured)]
    if (lost := np.isnan(path).any(1)).any():
        message = f"the free run diverged at sample {lost.argmax():,}: later rows are NaN"
        warnings.warn(message, FitWarning, stacklevel=3)
    return path[:, 0] if np.ndim(x) == 1 else path


def read_run(
    system: System,
    x: Any,
    t: Any,
    u: Any,
    warmup: int | None,
    until_missing: bool = False,
    whole: bool = False,
) -> tuple[Part, int]:
    """Return a user's record and its warm-up, both checked.

    With `until_missing`, a record that ends in rows of NaN has all others as its default warm-up.
    With `whole`, all of the record is the warm-up.
    """
    signature = system.signature
    if signature.kind == "regression":
        raise ValueError("a regression has no dynamics to run: use `predict`")
    if u is None and signature.controls and has_columns(x, signature.controls):
        u = x
    check_controls(signature, u)
    table = padded(_samples(x, signature.measured, "x"), signature)
    if t is None and signature.kind == "flow" and signature.step is None:
        raise ValueError("`t` is needed to run a flow: give the step or the sample times")
    [clock] = read_times(signature.step if t is None else t, [table])
    times = Run(table, clock, table, table).times(np.arange(len(table))).astype(float)
    controls = table[:, :0] if u is None else _samples(u, signature.controls, "u")
    check_lengths("u", [controls], [table])
    controls = no_dose_where_blank(controls, signature)
    if not np.isfinite(controls).all():
        raise ValueError("`u` must be finite, but it has NaN or infinite values")
    warmup = len(table) if whole else warmup
    measured = np.flatnonzero(~np.isnan(table).all(1))
    if warmup is None and until_missing and len(measured) and measured[-1] + 1 < len(table):
        warmup = int(measured[-1]) + 1
    if warmup is None and until_missing and not len(measured):
        warmup = 1
    if warmup is None and 0 < np.isnan(table).all(0).sum() < table.shape[1]:
        warmup = min(VELOCITY_SAMPLES, len(table))
    warmup = min(shortest_warmup(system), len(table)) if warmup is None else warmup
    check_count("warmup", warmup, 1, len(table))
    first = table[:warmup, : len(signature.measured)]
    # Before a first dose the state is at rest, and needs no sample.
    is_dosed = controls[:1, signature.impulse_places()].any() and np.isnan(first[0]).all()
    if np.isinf(first).any() or (np.isnan(first).all() and not is_dosed):
        raise ValueError(
            f"the first {warmup} samples of `x` must give a finite state: raise `warmup`"
        )
    if warmup <= signature.lags and np.isnan(first).all(0).any() and not is_dosed:
        raise ValueError("a variable of `x` is missing at the start: raise `warmup` to estimate it")
    return (times, table, controls), int(warmup)


def _samples(values: Any, names: Sequence[str], argument: str) -> np.ndarray:
    table = as_table(values, names, argument)
    if table.ndim != 2 or not len(table):
        raise ValueError(f"`{argument}` must be one run, not of shape {tuple(table.shape)}")
    return to_numpy(table) if isinstance(table, Tensor) else np.array(table, float)


def _tapped(u: np.ndarray, signature: Signature) -> np.ndarray:
    """Controls from before the record are backcast, by their mean and their correlation in time."""
    if not (before := max([0, *(lag for _, lag in signature.taps)])):
        return tapped(u, signature)
    moves = np.square(np.diff(u, axis=0)).sum(0)
    spread = np.square(u - u.mean(0)).sum(0)
    correlation = (1 - moves / np.maximum(2 * spread, 1e-300)).clip(0)
    earlier = u.mean(0) + (u[0] - u.mean(0)) * correlation ** np.arange(before, 0, -1)[:, None]
    return tapped(np.vstack([earlier, u]), signature)[before:]


class Course(NamedTuple):
    """A warm-up, and the steps that follow it."""

    warmup: Observations
    durations: np.ndarray
    controls: np.ndarray
    """(steps, controls, powers)."""


def laid_out(
    system: System,
    part: Part,
    warmup: int,
    uncertainty: Uncertainty | None = None,
    most: float = inf,
) -> Course:
    """Return the course along a `part` of a record, with at `most` so many samples to warm up on.

    A map is taken to have rested before the record, if it has more lags than `warmup` gives it.
    """
    t, x, u = part
    lags = system.signature.lags
    if (lacking := lags - warmup) > 0:
        x, u = (np.pad(table, ((lacking, 0), (0, 0)), "edge") for table in (x, u))
        return laid_out(system, (np.arange(len(x), dtype=float), x, u), lags, uncertainty)
    step = float(np.median(np.diff(t))) if len(t) > 1 else 1.0
    u = _tapped(u, system.signature)
    signature = replace(system.signature.unrolled(), step=step)
    read = slice(int(max(warmup - max(most, lags * signature.order), 0)), warmup)
    controls = through_samples(u, t, signature.held_mask(), signature.impulse_places())
    controls = controls[warmup - 1 :]
    data = joined(signature, [(t[read], x[read], u[read])])
    return Course(in_fitted_units(data, uncertainty), np.diff(t[warmup - 1 :]), controls)


def free_run(
    system: System, part: Part, warmup: int, uncertainty: Uncertainty | None = None
) -> np.ndarray:
    """Return (samples, variables), NaN after a divergence. Only `warmup` samples are read.

    Within those, it is the likeliest trajectory.
    """
    samples, count = part[1].shape
    course = laid_out(system, part, warmup, uncertainty)
    data = course.warmup
    fit = fit_to_warmup(system, data, uncertainty)
    warn_if_unlike(fit, uncertainty)
    states = fit.filtered.states if fit else data.starts
    if not fit:  # The run starts from the first samples as they are.
        course = laid_out(system, part, min(warmup, system.signature.lags), uncertainty)
    times = np.append(0, course.durations.cumsum())
    path = Simulator(own_system(system, fit)).path(states[-1], times, course.controls, data.scale)
    earliest = states[0].reshape(-1, count)[1 : system.signature.lags][::-1]
    return np.vstack([earliest, states[:, :count], path[1:, :count]])[-samples:]
