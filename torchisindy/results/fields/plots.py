"""Pictures of a PDE: each field as measured, as simulated, and the difference."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure, SubFigure

from torchisindy.language.system import System
from torchisindy.results.fields.arguments import Measured
from torchisindy.results.plots import PLAIN, Panel, sheet, title
from torchisindy.results.report import Report

# The fields that one sheet shows, and the height of each in inches.
MAX_FIELDS, HEIGHT = 3, 3.2


Redrawn = tuple[Measured, np.ndarray]
"""A run, and its simulation (times, states, *grid)."""


def field_sheet(system: System, report: Report, redrawn: Redrawn | None) -> Figure:
    count = 0 if redrawn is None else min(len(system.signature.variables), MAX_FIELDS)
    panels: list[Panel] = [
        partial(_draw_field, system, redrawn, i) for i in range(count) if redrawn
    ]
    return sheet(system, report, above=[(HEIGHT, [panel]) for panel in panels])


def _draw_field(system: System, redrawn: Redrawn, i: int, panel: SubFigure) -> None:
    """In one space axis, all times. In more, the last frame that the simulation reached."""
    signature, ((times, space, fields, *_), path) = system.signature, redrawn
    data = fields[i]
    simulated = path[:, i]
    name = signature.variables[i]
    last = int(np.isfinite(simulated).reshape(len(times), -1).all(1).sum()) - 1
    error = np.sqrt(np.nanmean((simulated - data)[: last + 1] ** 2)) / (np.nanstd(data) or 1)
    labels = [signature.space[0].name, "t"]
    grid = [space[0], times]
    where = ""
    if len(space) > 1:
        middle: Any = (last, slice(None), slice(None), *(len(x) // 2 for x in space[2:]))
        data = data[middle].T
        simulated = simulated[middle].T
        grid = space[:2]
        labels = [axis.name for axis in signature.space[:2]]
        where = f" at t = {times[last]:.4g}"
    fate = f", lost at t = {times[last]:.4g}" * (last + 1 < len(times))
    titles = [
        f"{name}: data{where}",
        f"Simulation{fate}",
        f"Difference, {100 * error:.2g}% of the deviation",
    ]
    (low, high) = np.nanquantile(data, [0.001, 0.999])
    reach = np.nanmax(np.abs(simulated - data))
    styles = [("viridis", low, high)] * 2 + [("RdBu_r", -reach, reach)]
    row = panel.subplots(1, 3, sharex=True, sharey=True)
    for axes, values, text, (colours, least, most) in zip(
        row, [data, simulated, simulated - data], titles, styles, strict=True
    ):
        mesh = axes.pcolormesh(*grid, values, cmap=colours, vmin=least, vmax=most, rasterized=True)
        if axes is not row[0]:
            panel.colorbar(mesh, ax=axes, pad=0.02)
        axes.set_xlabel(labels[0], **PLAIN)
        title(axes, text)
    row[0].set_ylabel(labels[1], **PLAIN)
