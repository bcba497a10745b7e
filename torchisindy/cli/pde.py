"""`torchisindy pde`, and `simulate` for its models."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Argument, Option

import torchisindy as ti
from torchisindy.cli import lists
from torchisindy.cli.console import remark
from torchisindy.cli.fitting import Device, check_device
from torchisindy.cli.modelling import Terms
from torchisindy.cli.output import Output, Save
from torchisindy.language.expressions import listing
from torchisindy.language.signature import Axis

if TYPE_CHECKING:
    from torchisindy.data.files.grids import Grid

Axes = Annotated[
    list[str] | None,
    Option(
        metavar="LIST", help="The axes as they are stored, such as x,y,t. By default, lengths tell."
    ),
]


@dataclass
class Layout:
    fields: Annotated[
        list[str] | None, Option(metavar="LIST", help="The arrays to use. By default the largest.")
    ] = None
    given: Annotated[
        list[str] | None, Option(metavar="LIST", help="Fields that have no equation.")
    ] = None
    axes: Axes = None
    dt: Annotated[float | None, Option(metavar="STEP", help="The step in time.")] = None
    space: Annotated[list[str] | None, Option(metavar="AXIS=STEP", help="The steps in space.")] = (
        None
    )

    def read(self, path: Path) -> "Grid":
        """With a step for each axis that has no coordinates."""
        from torchisindy.data.files.grids import read_grid

        wanted = lists.names(self.fields)
        grid = read_grid(
            path, wanted and [*wanted, *lists.names(self.given)], lists.names(self.axes)
        )
        steps = lists.assignments("--space", lists.items(self.space))
        if unknown := set(steps) - set(grid.axes):
            raise ValueError(
                f"--space names {unknown.pop()!r}, but the axes are {listing(list(grid.axes))}"
            )
        grid.axes |= steps | ({} if self.dt is None else {"t": self.dt})
        if bare := [name for name, each in grid.axes.items() if each is None]:
            grid.notes.append(f"took a step of 1 for {listing(bare)} (see --dt and --space)")
            grid.axes |= dict.fromkeys(bare, 1.0)
        return grid


def pde(
    files: Annotated[list[Path], Argument(metavar="FILE", help="Fields, one file for each run.")],
    output: Output,
    layout: Layout,
    terms: Terms,
    order: Annotated[int, Option(metavar="N", help="2 is for wave equations.")] = 1,
    max_derivative: Annotated[int, Option(metavar="N", help="The most derivatives in a term.")] = 4,
    save: Save = None,
    device: Device = "cpu",
) -> None:
    """Find the partial differential equations in .mat, .npz, .npy or NetCDF files."""
    from torchisindy.data.fields.record import named_arrays

    output.check(files, save)
    check_device(device)
    grids = [layout.read(file) for file in files]
    given = lists.names(layout.given)
    for file, grid in zip(files, grids, strict=True):
        shape = zip(grid.axes, next(iter(grid.fields.values())).shape, strict=True)
        size = " x ".join(f"{count:,} {name}" for name, count in shape)
        remark(f"Read {file}: {listing(list(grid.fields))} on {size}; {'; '.join(grid.notes)}.")
    times = [grid.axes.pop("t") for grid in grids]
    space = grids[0].axes
    if any(
        not np.array_equal(np.asarray(grid.axes.get(name)), np.asarray(each))
        for grid in grids
        for name, each in space.items()
    ):
        raise ValueError("the files must share one grid in space")
    own = [name for name in named_arrays(grids[0].fields, "u") if name not in given]
    model = ti.fit_pde(
        [grid.fields for grid in grids],
        times,
        space,
        given=given,
        order=order,
        max_derivative=max_derivative,
        device=device,
        **terms.term_keywords([name + "_dot" * (order == 2) for name in own]),
    )
    remark(
        f"Boundaries, as far as the data shows: {', '.join(map(_boundary, model.signature.space))}."
    )
    output.present(model, save, {"fields": grids[0].fields, "t": times[0]})


def _boundary(axis: Axis) -> str:
    return f"{axis.name} {' and '.join(dict.fromkeys(axis.boundary))}"


def simulate_fields(
    model: "ti.PDE",
    start: Path,
    times: np.ndarray,
    axes: list[str] | None,
    boundary: list[str] | None,
    output: Path | None,
) -> None:
    """From the first frame of a file. The result goes to an .npz file, or else to CSV."""
    import pandas as pd
    import torch

    from torchisindy.data.fields.record import named_arrays
    from torchisindy.data.files import write_csv
    from torchisindy.data.files.grids import read_grid
    from torchisindy.results.fields.arguments import measured, regridded

    signature = model.signature
    grid = read_grid(start, order=lists.names(axes))
    names = [axis.name for axis in signature.space]
    frames = named_arrays(grid.fields, "u")
    if len(frames) == 1 == len(signature.variables):
        frames = dict(zip(signature.variables, frames.values(), strict=True))
    if len(grid.axes) != 1 + len(names):
        raise ValueError(
            f"{start} must have the axes t, {', '.join(names)}, not {listing(list(grid.axes))}"
        )
    remark(f"Read {start}: {'; '.join(grid.notes)}. Starting from its first frame.")
    clock, *own = grid.axes.values()
    space = {
        a.name: (a.coordinates or a.step) if each is None else each
        for a, each in zip(signature.space, own, strict=True)
    }
    kinds = {name: (each * 2)[:2] for name, each in lists.by_equation(boundary, names).items()}
    run = measured(regridded(signature, space, kinds), frames, clock)
    elapsed = times - times[0]
    given = {name: _resampled(each, run.times, elapsed) for name, each in run.given.items()}
    with torch.no_grad():
        path = model.simulate(run.start, times, given or None, space=space, boundary=kinds).numpy()
    axes_of = dict(zip(["t", *names], [times, *run.space], strict=True))
    if output is not None and output.suffix.lower() == ".npz":
        arrays: dict[str, Any] = dict(zip(signature.states, path.swapaxes(0, 1), strict=True))
        arrays.update(axes_of)
        np.savez(output, **arrays)
        return
    index = pd.MultiIndex.from_product(list(axes_of.values()), names=list(axes_of))
    values = np.moveaxis(path, 1, -1).reshape(len(index), -1)
    write_csv(output or sys.stdout, pd.DataFrame(values, index, signature.states).reset_index())
    sys.stdout.flush()


def _resampled(frames: np.ndarray, times: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
    from scipy.interpolate import make_interp_spline

    if elapsed[-1] > np.ptp(times) * (1 + 1e-9):
        raise ValueError(f"the given fields last for {np.ptp(times):g}, and the simulation longer")
    return make_interp_spline(times - times[0], frames)(elapsed)
