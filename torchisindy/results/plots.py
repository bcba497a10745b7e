"""Pictures of a model. They use no pyplot state, so they need no display and no closing."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter
from numpy.typing import NDArray

from torchisindy.language.numbers import shortened
from torchisindy.language.signature import Signature
from torchisindy.language.system import System
from torchisindy.results.comparison import Band, Comparison, input_correlations
from torchisindy.results.report import Report
from torchisindy.results.text import left_side

# What one sheet can show and stay readable.
MAX_SERIES = 5
MAX_COEFFICIENTS = 24
MAX_MAP_SAMPLES = 80
MAX_LABEL = 28
MAX_LAG = 60

# The half-width of a 95% interval, in standard errors.
Z_95 = 1.96

GREY, BLUE, ORANGE = "#8c8c8c", "#0072b2", "#d55e00"
INPUT_COLOURS = ORANGE, "#009e73", "#cc79a7", "#e69f00"
# Names are the user's: a dollar sign in one must not start mathematics.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}

Panel = Callable[[SubFigure], None]
Row = tuple[float, list[Panel]]
"""With its height."""


def sheet(
    system: System, report: Report, comparison: Comparison | None = None, above: Sequence[Row] = ()
) -> Figure:
    """Every panel that applies. With no `comparison`: the coefficients and the growth only."""
    rows = list(above)
    kind = system.signature.kind
    if comparison is not None and comparison.band:
        n_series = len(comparison.names)
        height = max(3.8, 1 + 1.3 * min(n_series + bool(system.signature.controls), MAX_SERIES))
        rows.append((height, [partial(_draw_series, comparison, n_series, system.signature)]))
    elif comparison is not None:
        n_series = len(comparison.names) // system.signature.order
        panels: list[Panel] = [partial(_draw_series, comparison, n_series, system.signature)]
        driven = comparison.controls is not None
        if kind == "regression" and comparison.data is not None:
            panels.append(partial(_draw_agreement, comparison))
        elif driven:
            panels.append(partial(_draw_correlations, comparison, system.signature))
        elif kind == "map" or (kind == "flow" and len(comparison.names) > 1):
            panels.append(partial(_draw_portrait, comparison, system))
        rows.append((max(3.8, 1 + 1.1 * (min(n_series, MAX_SERIES) + driven)), panels))
    panels = [partial(_draw_coefficients, system, report)]
    if report.stages:
        panels.append(partial(_draw_growth, report))
    n_terms = min(sum(map(len, system.equations)), MAX_COEFFICIENTS)
    rows.append((max(2.8, 1 + 0.24 * n_terms), panels))

    heights = [height for height, _ in rows]
    width = 12 if len(rows) > 1 or report.stages else 7.5
    figure = Figure(figsize=(width, sum(heights)), dpi=120, layout="constrained")
    grid = figure.add_gridspec(len(rows), 2, height_ratios=heights, width_ratios=[5, 3])
    for row, (_, panels) in enumerate(rows):
        for column, draw in enumerate(panels):
            draw(figure.add_subfigure(grid[row, column] if len(panels) > 1 else grid[row, :]))
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
    return figure


def _draw_series(
    comparison: Comparison, n_series: int, signature: Signature, panel: SubFigure
) -> None:
    kind = signature.kind
    controls = comparison.controls
    count = min(n_series, MAX_SERIES)
    band = comparison.band
    shown = slice(MAX_MAP_SAMPLES if kind == "map" and controls is None and not band else None)
    times = comparison.times[shown]
    data = comparison.data
    simulated = comparison.simulated
    run = "forecast" if band else "simulation"
    heights = [2] * count + [1] * (controls is not None)
    column = panel.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    if controls is not None:
        for values, colour in zip(controls.T, INPUT_COLOURS, strict=False):
            column[-1].plot(times, values, lw=0.9, color=colour)
        column[-1].set_ylabel(short(", ".join(signature.controls), 16), **PLAIN)
    for i, axes in enumerate(column[:count]):
        if data is not None:
            axes.plot(times, data[shown, i], ".", ms=dot_size(times), color=GREY, label="data")
        if comparison.predicted is not None and controls is None:
            label, colour = ("one step ahead", ORANGE) if kind == "map" else ("model", BLUE)
            axes.plot(times, comparison.predicted[shown, i], lw=0.9, color=colour, label=label)
        if simulated is not None and data is not None:
            axes.plot(times, simulated[shown, i], lw=1.1, color=BLUE, label=run)
            drawn = [simulated[shown, i], *([band.low[:, i], band.high[:, i]] if band else [])]
            axes.set_ylim(limits_of(data[shown, i], np.concatenate(drawn)))
        if band:
            _draw_band(band, i, times, axes)
        axes.set_ylabel(short(comparison.names[i], 16), **PLAIN)
    column[-1].set_xlabel(comparison.clock)
    panel.align_ylabels()

    heading = f"Data and {run}" if simulated is not None else "Model output"
    if n_series > MAX_SERIES:
        heading += f", {MAX_SERIES} of {n_series:,}"
    if simulated is not None and np.isnan(simulated[-1]).any():
        last = comparison.times[np.isfinite(simulated).all(1)].max(initial=times[0])
        heading += f" (diverges at {last:.4g})"
    title(column[0], heading)
    _legend(column[0])


def _draw_band(band: Band, i: int, times: NDArray, axes: Axes) -> None:
    """Draw the band of series `i`, and a line where the warm-up ends. It may fill the axes."""
    low, high = (edge[:, i].clip(*axes.get_ylim()) for edge in (band.low, band.high))
    label = f"{100 * band.level:g}% band"
    axes.fill_between(times, low, high, color=BLUE, alpha=0.2, lw=0, label=label)
    axes.axvline(times[band.warmup - 1], color=GREY, lw=0.8, ls="--")


def _draw_portrait(comparison: Comparison, system: System, panel: SubFigure) -> None:
    axes = panel.subplots()
    names = comparison.names
    is_map = system.signature.kind == "map"
    if len(names) == 1:
        heading = "Return map"
        labels = [f"{short(names[0])}[k]", f"{short(names[0])}[k+1]"]
    else:
        heading = "Phase portrait"
        # A position against its velocity, or else the first variable against the second or third.
        partner = len(names) // 2 if system.signature.order == 2 else min(2, len(names) - 1)
        labels = [short(names[0]), short(names[partner])]

    def plane(rows: NDArray | None) -> NDArray:
        assert rows is not None
        return np.stack([rows[:-1, 0], rows[1:, 0]]) if len(names) == 1 else rows.T[[0, partner]]

    data = plane(comparison.data)
    simulated = plane(comparison.simulated)
    axes.plot(*data, ".", ms=dot_size(data[0]) + is_map, color=GREY)
    axes.plot(*simulated, "." if is_map else "-", ms=2, lw=0.7, color=BLUE)
    axes.set(xlim=limits_of(data[0], simulated[0]), ylim=limits_of(data[1], simulated[1]))
    axes.set_xlabel(labels[0], **PLAIN)
    axes.set_ylabel(labels[1], **PLAIN)
    title(axes, heading)


def _draw_correlations(comparison: Comparison, signature: Signature, panel: SubFigure) -> None:
    """What stands out of the band is a part of the response that the model lacks."""
    axes = panel.subplots()
    (lags, correlations, chance) = input_correlations(comparison, MAX_LAG)
    axes.axhspan(-chance, chance, color="0.92", lw=0, label="chance")
    axes.axhline(0, lw=0.8, color=GREY)
    for name, values, colour in zip(
        signature.controls, correlations.T, INPUT_COLOURS, strict=False
    ):
        axes.plot(lags, values, lw=1.1, color=colour, label=short(name, 12).replace("$", r"\$"))
    axes.legend(frameon=False, fontsize=9, ncols=3)
    axes.margins(y=0.2)
    axes.set_xlabel("samples by which the input came earlier")
    axes.set_ylabel(f"correlation with the error of {short(comparison.names[0], 12)}", **PLAIN)
    title(axes, "Residual against input")


def _draw_agreement(comparison: Comparison, panel: SubFigure) -> None:
    assert comparison.data is not None and comparison.predicted is not None
    axes = panel.subplots()
    data = comparison.data[:, 0]
    axes.plot(data, comparison.predicted[:, 0], ".", ms=dot_size(data), color=BLUE)
    ends = limits_of(data, data)
    axes.plot(ends, ends, lw=0.8, color=GREY)
    axes.set_xlabel(f"{short(comparison.names[0])}, data", **PLAIN)
    axes.set_ylabel(f"{short(comparison.names[0])}, model", **PLAIN)
    title(axes, "Model against data")


def _draw_coefficients(system: System, report: Report, panel: SubFigure) -> None:
    axes = panel.subplots()
    total = sum(map(len, system.equations))
    entries = (
        (number, name, term, value)
        for number, (name, terms) in enumerate(system.coefficients().items())
        for term, value in terms.items()
    )
    labels = []
    values = []
    has_intervals = False
    for row, (number, name, term, value) in enumerate(islice(entries, MAX_COEFFICIENTS)):
        margin = Z_95 * report.standard_errors.get(name, {}).get(term, np.nan)
        known = bool(0 <= margin < np.inf)
        has_intervals |= known
        axes.axhspan(row - 0.5, row + 0.5, color="0.95" if number % 2 else "white", lw=0, zorder=0)
        axes.errorbar(value, row, xerr=margin if known else None, fmt="o", ms=4, capsize=3, c=BLUE)
        note = f"{value:.4g} ± {float(f'{margin:.2g}'):g}" if known else f"{value:.4g}"
        axes.text(1.02, row, note, transform=axes.get_yaxis_transform(), va="center", size=9)
        labels.append(f"{short(left_side(system.signature, name), 18)}:  {short(shortened(term))}")
        values.append(value)

    axes.set_yticks(range(len(labels)), labels, **PLAIN)
    axes.set_ylim(max(len(labels), 1) - 0.5, -0.5)
    axes.axvline(0, lw=0.8, color=GREY)
    sizes = [abs(value) for value in values if np.isfinite(value)]
    if not labels:
        axes.text(0.5, 0.5, "every coefficient is zero", transform=axes.transAxes, ha="center")
        axes.set_axis_off()
    elif sizes and max(sizes) > 100 * min(sizes):
        decade = 10 ** np.floor(np.log10(max(min(sizes), 1e-12 * max(sizes))))
        axes.set_xscale("symlog", linthresh=decade)
        axes.locator_params("x", numticks=9)
        axes.autoscale(axis="x")
    heading = "Coefficients" + (" with 95% intervals" if has_intervals else "")
    title(axes, heading + (f", {len(labels)} of {total:,}" if total > len(labels) else ""))


def _draw_growth(report: Report, panel: SubFigure) -> None:
    axes = panel.subplots()
    stages = range(1, len(report.stages) + 1)
    sizes = np.array([(stage.dictionary, stage.survivors) for stage in report.stages], float)
    axes.plot(stages, sizes[:, 0], "o-", ms=4, color=GREY, label="dictionary")
    axes.plot(stages, sizes[:, 1], "o-", ms=4, color=BLUE, label="survivors")
    axes.set(xlabel="stage", ylabel="terms in all equations", xlim=(0.5, len(stages) + 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if sizes.max() > 30 * sizes[:, 1].max() > 0:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.yaxis.set_minor_locator(NullLocator())
    else:
        axes.set_ylim(0, 1.1 * max(1, sizes.max()))
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    title(axes, "Growth")
    _legend(axes)


def limits_of(data: NDArray, simulated: NDArray) -> tuple[float, float]:
    """The range of the data, widened for the simulation but not as far as a divergence."""
    data = data[np.isfinite(data)]
    if not len(data) and np.isfinite(simulated).any():  # It is a hidden state.
        data = np.quantile(simulated[np.isfinite(simulated)], [0.02, 0.98])
    low, high = (data.min(), data.max()) if len(data) else (0.0, 0.0)
    span = (high - low) or abs(high) or 1.0
    both = np.append(simulated[np.isfinite(simulated)], [low, high])
    both = both.clip(low - span / 2, high + span / 2)
    return both.min() - span / 20, both.max() + span / 20


def dot_size(points: NDArray) -> float:
    return 6 if len(points) <= MAX_MAP_SAMPLES else 3


def short(text: str, length: int = MAX_LABEL) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", size=11, weight="bold", **PLAIN)


def _legend(axes: Axes) -> None:
    """On the line of the title, where it hides no data."""
    spacing = {"borderaxespad": 0, "columnspacing": 1, "handlelength": 1.2, "handletextpad": 0.4}
    axes.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize=9, **spacing
    )
