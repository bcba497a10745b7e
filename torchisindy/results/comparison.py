"""A stretch of data beside what a model makes of it, ready to be drawn."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.signal import savgol_filter
from torch import Tensor

from torchisindy.data.jumps import between_jumps
from torchisindy.data.stencils import filled
from torchisindy.errors import FitWarning
from torchisindy.language.signature import Signature
from torchisindy.language.system import System
from torchisindy.results import forecast
from torchisindy.results.arguments import as_array, as_table, check_controls, has_columns
from torchisindy.results.free_run import free_run, read_run, shortest_warmup
from torchisindy.results.report import Report
from torchisindy.tensors import to_numpy

# More samples than this would blur the picture, and slow the simulation.
MAX_SAMPLES = 2500
# Velocities that were not measured come from a local quartic through this many samples.
VELOCITY_WINDOW = 11
# The samples beyond its lags from which a driven map's state is estimated.
WARMUP = 5
# The half-width of a 99% interval, in standard errors.
Z_99 = 2.58


@dataclass
class Comparison:
    """Arrays with a row for each time and a column for each name. Any value may be NaN."""

    names: tuple[str, ...]
    clock: str
    """What `times` counts."""
    times: NDArray
    data: NDArray | None = None
    simulated: NDArray | None = None
    predicted: NDArray | None = None
    """A map's prediction from the samples before, or a regression's output."""
    controls: NDArray | None = None
    """Of a flow or a map, with a column for each of its controls."""
    band: "Band | None" = None


class Band(NamedTuple):
    """Around a forecast, which has read the samples of a `warmup`."""

    low: NDArray
    high: NDArray
    level: float
    warmup: int


@torch.no_grad()
def compare(
    system: System,
    predict: Callable[..., NDArray],
    simulate: Callable[..., Tensor],
    x: Any,
    t: Any,
    u: Any,
    y: Any,
) -> Comparison:
    """Compare on the start of the record, or of the longest run if `x` is a list of runs."""
    signature = system.signature
    if _holds_runs(x, signature):
        x, t, u, y = max(each_run(signature, x, t, u, y), key=lambda run: len(run[0]))
    if u is None and signature.controls and has_columns(x, signature.controls):
        u = x
    check_controls(signature, u)
    if y is not None and signature.kind != "regression":
        raise ValueError(f"`y` holds the targets of a regression, but this is a {signature.kind}")
    names = signature.states if _has_velocities(x, signature) else signature.variables
    data, samples = _read(x, names, "x")
    clock, times = _read_times(t, signature, samples)
    if callable(u):
        u = torch.stack([torch.as_tensor(as_table(u(s), signature.controls, "u")) for s in times])
    controls = None if u is None else _read(u, signature.controls, "u", samples)[0]

    if signature.kind == "regression":
        targets = None if y is None else _read(y, signature.targets, "y", samples)[0]
        return Comparison(signature.targets, clock, times, targets, None, predict(data, controls))
    if len(names) < len(signature.states) and signature.order == 2:
        data = np.hstack([data, _velocities(data, times)])
        names = signature.states
    if signature.kind == "map" and controls is not None:  # Noise in its lags must not mislead it.
        warmup = min(shortest_warmup(system) + WARMUP, len(data))
        with np.errstate(all="ignore"):
            simulated = free_run(system, (times, data, filled(times, controls)), warmup)
    else:
        inputs = data[:, :0] if controls is None else controls
        stretches = between_jumps(signature, times, data[:, : len(signature.variables)], inputs)
        parts = ((data[s], times[s], None if controls is None else controls[s]) for s in stretches)
        simulated = np.vstack([_simulate(simulate, signature.lags, *part) for part in parts])
    comparison = Comparison(names, clock, times, data, simulated, controls=controls)
    if signature.kind == "map":
        unknown = np.full_like(data[: signature.lags], np.nan)
        comparison.predicted = np.vstack([unknown, predict(data, controls)[:-1]])
    return comparison


def each_run(signature: Signature, x: Any, *beside: Any) -> list[tuple]:
    """Return `x` with the arguments `beside` it for each run. They may be lists, or one for all."""
    if not _holds_runs(x, signature):
        return [(x, *beside)]
    by_run = [
        v if isinstance(v, list | tuple) and len(v) == len(x) else [v] * len(x) for v in beside
    ]
    return list(zip(x, *by_run, strict=True))


def with_forecast(
    system: System, report: Report, x: Any, t: Any, u: Any, warmup: int | None, level: float
) -> Comparison:
    """Return one whole run beside its forecast."""
    forecast.check_level(level)
    signature = system.signature
    part, warmup = read_run(system, x, t, u, warmup, until_missing=True)
    with np.errstate(all="ignore"):
        path, low, high = forecast.forecast(system, report, part, warmup, float(level))
    times, data, controls = part
    if t is not None and np.ndim(t) == 1:
        times = times + as_table(t, ("t",), "t")[0].item() - times[0]
    clock = "sample" if t is None and signature.step is None else "time"
    band = Band(low, high, level, warmup)
    inputs = controls if signature.controls else None
    return Comparison(signature.variables, clock, times, data, path, controls=inputs, band=band)


def ends_unmeasured(x: Any, signature: Signature) -> bool:
    """Say whether `x` is one run of a flow or a map, whose last row holds nothing but NaN."""
    if signature.kind == "regression" or _holds_runs(x, signature):
        return False
    names = signature.states if _has_velocities(x, signature) else signature.measured
    table = as_table(x, names, "x")
    missing = np.isnan(to_numpy(table) if isinstance(table, Tensor) else table)
    return table.ndim == 2 and len(table) > 1 and bool(missing[-1].all() and not missing.all())


def input_correlations(comparison: Comparison, most: int) -> tuple[NDArray, NDArray, float]:
    """Of the first variable's error with each control, so many samples earlier.

    Gives the lags, the correlations, and the level that chance keeps 99% of them within, by
    Bartlett's formula.
    """
    assert comparison.data is not None and comparison.simulated is not None
    assert comparison.controls is not None
    error = (comparison.data - comparison.simulated)[:, 0]
    controls = comparison.controls
    table = np.ma.masked_invalid(np.column_stack([error, controls]))
    table = ((table - table.mean(0)) / table.std(0)).filled(0.0)
    count = len(table)
    most = min(most, len(table) // 4)
    lags = np.arange(-most // 2, most + 1)
    spectra = np.fft.rfft(table, 2 * count, axis=0)
    cross = np.fft.irfft(spectra[:, :1] * spectra[:, 1:].conj(), axis=0)[lags] / count
    own = np.fft.irfft(np.abs(spectra) ** 2, axis=0)[np.arange(-most, most + 1)] / count
    return (
        lags,
        cross,
        Z_99 * float(np.sqrt((own[:, :1] * own[:, 1:]).sum(0).clip(1).max() / count)),
    )


def _holds_runs(x: Any, signature: Signature) -> bool:
    if not isinstance(x, list | tuple) or not x or np.ndim(x[0]) == 0:
        return False
    return np.ndim(x[0]) == 2 or (len(signature.measured) == 1 and len(x[0]) > signature.order)


def _has_velocities(x: Any, signature: Signature) -> bool:
    if signature.order == 1 or hasattr(x, "keys"):
        return signature.order == 2 and has_columns(x, signature.states)
    return as_array(x, "x").shape[1:] == (len(signature.states),)


def _read(
    values: Any, names: tuple[str, ...], argument: str, samples: int | None = None
) -> tuple[NDArray, int]:
    """The rows to draw, and how many there are in all."""
    table = as_table(values, names, argument)
    if table.ndim != 2 or len(table) < 2:
        raise ValueError(
            f"`{argument}` must have shape (samples, {len(names)}) with at least 2 samples, "
            f"not {tuple(table.shape)}"
        )
    if samples not in (None, len(table)):
        raise ValueError(f"`{argument}` has {len(table)} samples but `x` has {samples}")
    shown = table[:MAX_SAMPLES]
    rows = np.array(shown.cpu().double().numpy() if isinstance(shown, Tensor) else shown, float)
    return np.where(np.isfinite(rows), rows, np.nan), len(table)


def _read_times(t: Any, signature: Signature, samples: int) -> tuple[str, NDArray]:
    index = np.arange(min(samples, MAX_SAMPLES), dtype=float)
    if t is None and signature.kind != "flow":
        return "sample", index
    t = signature.step if t is None else t
    if t is None:
        raise ValueError("`t` is needed to draw a flow: give the step or the sample times")
    if np.ndim(t) == 0:
        return "time", index * float(t)
    return "time", _read(t, ("t",), "t", samples)[0][:, 0]


def _velocities(positions: NDArray, times: NDArray) -> NDArray:
    window = min(VELOCITY_WINDOW, len(times))
    table = np.column_stack([times, positions])
    rates = savgol_filter(filled(times, table), window, min(4, window - 1), deriv=1, axis=0)
    velocities = np.where(np.isnan(positions), np.nan, rates[:, 1:] / rates[:, :1])
    if len(times) > 2 * window:  # One-sided estimates are too noisy to start a simulation from.
        velocities[: window // 2] = np.nan
    return velocities


def _simulate(
    simulate: Callable[..., Tensor], lags: int, data: NDArray, times: NDArray, u: NDArray | None
) -> NDArray:
    """One free run from the first complete samples."""
    complete = np.isfinite(data).all(1)
    first = next((i for i in range(len(data) - lags + 1) if complete[i : i + lags].all()), None)
    if first is None:
        raise ValueError(f"`x` needs {lags} complete samples in a row to start a simulation from")
    x0 = data[first : first + lags] if lags > 1 else data[first]
    controls = None if u is None else filled(times, u)[first:]
    simulated = np.full_like(data, np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # The picture says so.
        simulated[first:] = simulate(x0, times[first:], controls).cpu().numpy()
    return simulated
