"""The picture of a study: one panel for each subject, with a band for every state."""

from functools import partial
from math import ceil, sqrt
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import SubFigure
from scipy.special import ndtri

from torchisindy.data.observations import Part
from torchisindy.language.signature import Signature
from torchisindy.language.system import System
from torchisindy.results.comparison import MAX_SAMPLES, each_run
from torchisindy.results.forecast import check_level
from torchisindy.results.free_run import read_run
from torchisindy.results.plots import (
    BLUE,
    GREY,
    MAX_SERIES,
    ORANGE,
    PLAIN,
    Row,
    dot_size,
    limits_of,
    short,
)
from torchisindy.results.report import Report
from torchisindy.results.smoothing import States, with_deviations

# What one sheet can show and stay readable.
MAX_SUBJECTS, MAX_COLUMNS = 48, 6
# A curve is drawn through about this many times, however few samples it has.
CURVE_POINTS = 150


class Subject(NamedTuple):
    """One run on a grid that is fine enough to draw. Its data is NaN between the samples."""

    times: np.ndarray
    data: np.ndarray
    states: States


def is_a_study(system: System, report: Report) -> bool:
    """Say whether a simulation from a run's first sample would not show how the model fits it."""
    signature = system.signature
    is_partly_seen = report.uncertainty and report.uncertainty.sizes
    return bool(signature.hidden or signature.impulses or report.spread or is_partly_seen)


def row(system: System, report: Report, x: Any, t: Any, u: Any, level: float) -> Row:
    """Return the panels of the runs, with the height that they need."""
    check_level(level)
    runs = each_run(system.signature, x, t, u)
    subjects = []
    for own_x, own_t, own_u in runs[:MAX_SUBJECTS]:
        part, _ = read_run(system, own_x, own_t, own_u, None, whole=True)
        times, data, controls = _finer(part, system.signature)
        with np.errstate(all="ignore"):
            states = with_deviations(system, report, (times, data, controls))
        first = float(np.asarray(own_t).flat[0]) if np.ndim(own_t) else 0.0
        drawn = slice(-len(states.means), None)  # A map's first state has taken in its lags.
        subjects.append(Subject(first + times[drawn], data[drawn], states))
    columns = min(ceil(sqrt(len(subjects))), MAX_COLUMNS)
    series = min(len(system.signature.variables), MAX_SERIES)
    height = max(3.8, 0.8 + ceil(len(subjects) / columns) * (0.5 + series))
    return height, [partial(_draw, subjects, len(runs), system.signature, level, columns)]


def _finer(part: Part, signature: Signature) -> Part:
    """Return a flow's run with unmeasured samples between its own."""
    t, x, u = (table[:MAX_SAMPLES] for table in part)
    if signature.kind != "flow" or len(t) >= CURVE_POINTS or len(t) < 2:
        return t, x, u
    even = np.linspace(t[0], t[-1], CURVE_POINTS)
    is_apart = np.abs(even[:, None] - t).min(1) > 1e-6 * (t[-1] - t[0])
    times = np.union1d(t, even[is_apart])
    own = np.searchsorted(times, t)
    data = np.full((len(times), x.shape[1]), np.nan)
    data[own] = x
    controls = u[np.searchsorted(t, times, "right") - 1]
    for i in np.flatnonzero(~signature.held_mask()):
        controls[:, i] = np.interp(times, t, u[:, i])
    is_between = ~np.isin(np.arange(len(times)), own)
    controls[np.ix_(is_between, signature.impulse_places())] = 0
    return times, data, controls


def _draw(
    subjects: list[Subject],
    total: int,
    signature: Signature,
    level: float,
    columns: int,
    panel: SubFigure,
) -> None:
    names = signature.variables[:MAX_SERIES]
    rows = ceil(len(subjects) / columns)
    grid = panel.subplots(rows * len(names), columns, squeeze=False)
    cells = grid.reshape(rows, len(names), columns).transpose(0, 2, 1).reshape(-1, len(names))
    for axes in cells[len(subjects) :].flat:
        axes.remove()
    reach = ndtri((1 + level) / 2)
    for v, name in enumerate(names):
        data = np.concatenate([subject.data[:, v] for subject in subjects])
        means = np.concatenate([subject.states.means[:, v] for subject in subjects])
        limits = limits_of(data if np.isfinite(data).any() else means, means)
        colour = BLUE if np.isfinite(data).any() else ORANGE
        for k, (times, values, states) in enumerate(subjects):
            axes, mean, margin = cells[k, v], states.means[:, v], reach * states.deviations[:, v]
            size = dot_size(values[np.isfinite(values[:, v])])
            axes.plot(times, values[:, v], ".", ms=size, color=GREY)
            axes.plot(times, mean, lw=1.1, color=colour)
            axes.fill_between(times, mean - margin, mean + margin, color=colour, alpha=0.2, lw=0)
            axes.set_ylim(limits)
            axes.tick_params(labelleft=k % columns == 0, labelbottom=v == len(names) - 1)
            if k % columns == 0:
                axes.set_ylabel(short(name, 12), **PLAIN)
            if v == 0 and total > 1:
                axes.set_title(f"run {k}", loc="left", size=9)
    heading = f"Data and estimated states, with {100 * level:g}% bands"
    heading += f", {len(subjects)} of {total:,} runs" * (total > len(subjects))
    panel.suptitle(heading, x=0.01, ha="left", size=11, weight="bold")
    panel.supxlabel("sample" if signature.step is None else "time", size=10)
