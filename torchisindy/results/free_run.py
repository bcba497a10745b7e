"""A model run along a record, from a state that its first samples give."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torchisindy.data.lags import tapped
from torchisindy.data.observations import Part, joined
from torchisindy.data.record import Run, check_count
from torchisindy.data.tables import check_lengths
from torchisindy.data.times import read_times
from torchisindy.dynamics.controls import through_samples
from torchisindy.dynamics.simulation import Simulator
from torchisindy.errors import FitWarning
from torchisindy.evidence.trajectory.continuation import from_scratch, tracked
from torchisindy.evidence.trajectory.likelihood import Likelihood
from torchisindy.language.signature import Signature
from torchisindy.language.system import System
from torchisindy.results.arguments import as_table, check_controls, has_columns
from torchisindy.tensors import to_numpy

# Enough samples to estimate a velocity from, unless they are very noisy.
VELOCITY_SAMPLES = 20


def shortest_warmup(system: System) -> int:
    signature = system.signature
    return VELOCITY_SAMPLES if signature.order == 2 else signature.lags + signature.lead_in


def along_record(system: System, x: Any, t: Any, u: Any, warmup: int | None) -> np.ndarray:
    """`free_run` on a user's arguments."""
    signature = system.signature
    if signature.kind == "regression":
        raise ValueError("a regression has no dynamics to run: use `predict`")
    if u is None and signature.controls and has_columns(x, signature.controls):
        u = x
    check_controls(signature, u)
    table = _samples(x, signature.variables, "x")
    if t is None and signature.kind == "flow" and signature.step is None:
        raise ValueError("`t` is needed to run a flow: give the step or the sample times")
    [clock] = read_times(signature.step if t is None else t, [table])
    times = Run(table, clock, table, table).times(np.arange(len(table))).astype(float)
    controls = table[:, :0] if u is None else _samples(u, signature.controls, "u")
    check_lengths("u", [controls], [table])
    if not np.isfinite(controls).all():
        raise ValueError("`u` must be finite, but it has NaN or infinite values")
    warmup = min(shortest_warmup(system), len(table)) if warmup is None else warmup
    check_count("warmup", warmup, 1, len(table))
    if np.isinf(table[:warmup]).any() or np.isnan(table[:warmup]).all():
        raise ValueError(f"the first {warmup} samples of `x` must give a finite state")
    if warmup <= signature.lags and np.isnan(table[:warmup]).all(0).any():
        raise ValueError("a variable of `x` is missing at the start: raise `warmup` to estimate it")
    with np.errstate(all="ignore"):
        path = free_run(system, (times, table, controls), int(warmup))
    if (lost := np.isnan(path).any(1)).any():
        message = f"the free run diverged at sample {lost.argmax():,}: later rows are NaN"
        warnings.warn(message, FitWarning, stacklevel=3)
    return path[:, 0] if np.ndim(x) == 1 else path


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


def free_run(system: System, part: Part, warmup: int) -> np.ndarray:
    """(samples, variables), NaN after a divergence. Only `warmup` samples of `part` are read.

    Within those, it is the likeliest trajectory. A map is taken to have rested before the record.
    """
    (t, x, u), lags = part, system.signature.lags
    if (lacking := lags - warmup) > 0:
        x, u = (np.pad(table, ((lacking, 0), (0, 0)), "edge") for table in (x, u))
        return free_run(system, (np.arange(len(x), dtype=float), x, u), lags)[lacking:]
    step = float(np.median(np.diff(t))) if len(t) > 1 else 1.0
    u = _tapped(u, system.signature)
    signature = replace(system.signature.unrolled(), step=step)
    data = joined(signature, [(t[:warmup], x[:warmup], u[:warmup])])
    states = data.starts
    if warmup > lags:
        likelihood = Likelihood(data, system.vocabulary, dict(enumerate(system.equations)))
        fit = (tracked if signature.kind == "map" else from_scratch)(likelihood, system.equations)
        states, warmup = (fit.filtered.states, warmup) if fit else (states, lags)
    controls = through_samples(u, t, signature.held_mask())[warmup - 1 :]
    path = Simulator(system).path(states[-1], t[warmup - 1 :], controls, data.scale)
    earliest = states[0].reshape(-1, x.shape[1])[1:lags][::-1]
    return np.vstack([earliest, *(rows[:, : x.shape[1]] for rows in (states, path[1:]))])
