"""`torchisindy simulate` for a PDE."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchisindy.cli import lists
from torchisindy.cli.console import remark
from torchisindy.language.expressions import listing
from torchisindy.language.signature import MEASURED

if TYPE_CHECKING:
    from torchisindy.data.files.grids import Grid
    from torchisindy.data.files.options import Options
    from torchisindy.pde import PDE
    from torchisindy.results.fields.arguments import Measured


def simulate_fields(
    model: "PDE",
    start: Path,
    options: "Options",
    times: np.ndarray,
    axes: list[str] | None,
    boundary: list[str] | None,
    output: Path | None,
) -> None:
    """Simulate from the first frame of a file. The result goes to an .npz file, or else to CSV."""
    import torch

    from torchisindy.data.files.grids import read_grid
    from torchisindy.results.fields.arguments import regridded

    names = model.signature.axis_names[1:]
    kinds = {
        name: (each * 2)[:2] for name, each in lists.by_equation(boundary, list(names)).items()
    }
    readings = read_grid(start, (), lists.names(axes), options)
    if len(readings[0].axes) != 1 + len(names):
        found = listing(list(readings[0].axes))
        raise ValueError(f"{start} must have the axes t, {', '.join(names)}, not {found}")
    grid = min(readings, key=lambda each: _miss(model, each)) if readings[1:] else readings[0]
    remark(f"Read {start}: {'; '.join(grid.notes)}. Starting from its first frame.")
    space = _space(model, grid)
    run = _run(model, grid)
    given = {name: _resampled(each, run.times, times) for name, each in run.given.items()}
    ends = None
    if any(MEASURED in axis.boundary for axis in regridded(model.signature, space, kinds).space):
        ends = np.stack([_resampled(each, run.times, times) for each in run.data], 1)
    with torch.no_grad():
        path = model.simulate(
            run.start, times, given or None, space=space, boundary=kinds, ends=ends
        )
    coordinates = dict(zip(model.signature.axis_names, [times, *run.space], strict=True))
    _write(output, model.signature.states, coordinates, path.numpy())


def _space(model: "PDE", grid: "Grid") -> dict[str, Any]:
    """Return the file's coordinates under the model's names, or the model's where it has none."""
    own = zip(model.signature.space, list(grid.axes.values())[1:], strict=True)
    return {a.name: (a.coordinates or a.step) if each is None else each for a, each in own}


def _run(model: "PDE", grid: "Grid") -> "Measured":
    from torchisindy.results.fields.arguments import measured, regridded

    signature = regridded(model.signature, _space(model, grid), None)
    return measured(signature, grid.fields, grid.axes["t"])


def _miss(model: "PDE", grid: "Grid") -> float:
    """Return how far the model is from the second frame of the file, if it is read in this way."""
    import warnings

    import torch

    try:
        run = _run(model, grid)
        given = {name: each[:2] for name, each in run.given.items()}
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            path = model.simulate(
                run.start, run.times[:2], given or None, space=_space(model, grid)
            )
    except ValueError:  # This reading does not suit the model's grid.
        return np.inf
    first, second = run.data[0][:2]
    miss = np.nanmean((path[1, 0].numpy() - second) ** 2) / np.nanmean((second - first) ** 2)
    return float(np.nan_to_num(miss, nan=np.inf))


def _resampled(frames: np.ndarray, own: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the frames at the `wanted` times, which start together with their `own`."""
    from torchisindy.data.fields.tiles import filled
    from torchisindy.dynamics.lines import spline

    if np.ptp(wanted) > np.ptp(own) * (1 + 1e-9):
        raise ValueError(
            f"the file's given fields or measured ends last for {np.ptp(own):g}, and the "
            "simulation longer: shorten it, or hold the ends with --boundary"
        )
    return spline(own - own[0], filled(frames))(wanted - wanted[0])


def _write(
    output: Path | None, states: tuple[str, ...], axes: dict[str, np.ndarray], path: np.ndarray
) -> None:
    import pandas as pd

    from torchisindy.data.files import write_csv

    if output is not None and output.suffix.lower() == ".npz":
        arrays: dict[str, Any] = dict(zip(states, path.swapaxes(0, 1), strict=True)) | axes
        np.savez(output, **arrays)
        return
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    values = np.moveaxis(path, 1, -1).reshape(len(index), -1)
    write_csv(output or sys.stdout, pd.DataFrame(values, index, states).reset_index())
    sys.stdout.flush()
