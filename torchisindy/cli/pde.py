"""`torchisindy pde`."""

import warnings
from collections.abc import Sequence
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
from torchisindy.cli.reading import Parsing
from torchisindy.errors import FitWarning
from torchisindy.language.expressions import listing
from torchisindy.language.signature import Axis

if TYPE_CHECKING:
    from torchisindy.data.files.grids import Grid

Axes = Annotated[
    list[str] | None,
    Option(
        metavar="LIST",
        help="The axes as they are stored, such as x,y,t, or a table's columns of coordinates.",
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

    def read(self, path: Path, parsing: Parsing) -> list["Grid"]:
        """Return each likely reading of a file. An axis that has no coordinates gets a step."""
        from torchisindy.data.files.grids import read_grid

        wanted = lists.names(self.fields)
        wanted = wanted and [*wanted, *lists.names(self.given)]
        steps = lists.assignments("--space", lists.items(self.space))
        readings = read_grid(path, wanted, lists.names(self.axes), parsing.options(), steps or None)
        for grid in readings:
            if unknown := set(steps) - set(grid.axes):
                axes = listing(list(grid.axes))
                raise ValueError(f"--space names {unknown.pop()!r}, but the axes are {axes}")
            grid.axes |= steps | ({} if self.dt is None else {"t": self.dt})
            if bare := [name for name, each in grid.axes.items() if each is None]:
                grid.notes.append(f"took a step of 1 for {listing(bare)} (see --dt and --space)")
                grid.axes |= dict.fromkeys(bare, 1.0)
        return readings


def pde(
    files: Annotated[list[Path], Argument(metavar="FILE", help="Fields, one file for each run.")],
    output: Output,
    layout: Layout,
    parsing: Parsing,
    terms: Terms,
    order: Annotated[int, Option(metavar="N", help="2 is for wave equations.")] = 1,
    max_derivative: Annotated[int, Option(metavar="N", help="The most derivatives in a term.")] = 4,
    save: Save = None,
    device: Device = "cpu",
) -> None:
    """Find the partial differential equations in tables, or in .mat, .npz, .npy or NetCDF files."""
    from torchisindy.data.fields.record import named_arrays

    output.check(files, save)
    check_device(device)
    given = lists.names(layout.given)

    def fitted(grids: Sequence["Grid"]) -> "ti.PDE":
        own = [name for name in named_arrays(grids[0].fields, "u") if name not in given]
        return ti.fit_pde(
            [grid.fields for grid in grids],
            [grid.axes["t"] for grid in grids],
            _shared_space(grids),
            given=given,
            order=order,
            max_derivative=max_derivative,
            device=device,
            **terms.term_keywords([name + "_dot" * (order == 2) for name in own]),
        )

    by_file = [layout.read(file, parsing) for file in files]
    # Files that leave their order open are taken to share it.
    readings = [[each[0] for each in by_file], [each[-1] for each in by_file]]
    if max(map(len, by_file)) == 1:
        _tell_of(files, readings[0])
        grids, model = readings[0], fitted(readings[0])
    else:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            models = list(map(fitted, readings))
        grids, model = _likelier(readings, models)
        _tell_of(files, grids)
    boundaries = ", ".join(map(_boundary, model.signature.space))
    remark(f"Boundaries, as far as the data shows: {boundaries}.")
    output.present(model, save, {"fields": grids[0].fields, "t": grids[0].axes["t"]})


def _shared_space(grids: Sequence["Grid"]) -> dict[str, Any]:
    space = {name: each for name, each in grids[0].axes.items() if name != "t"}
    for grid in grids:
        if not all(np.array_equal(grid.axes.get(name, ()), each) for name, each in space.items()):
            raise ValueError("the files must share one grid in space")
    return space


def _likelier(
    readings: list[list["Grid"]], models: list["ti.PDE"]
) -> tuple[list["Grid"], "ti.PDE"]:
    """Return the reading that gives the better verdict, or fewer terms, and its model."""

    def rank(model: "ti.PDE") -> tuple[int, int]:
        if model.report.verdict in ("law", "ambiguous"):
            return 0, sum(map(len, model.coefficients().values()))
        return 1 + (model.report.verdict == "none"), 0

    first, second = map(rank, models)
    best = int(second < first)
    for grid in readings[best]:
        if first == second:
            grid.notes.append("the lengths allow another order, which --axes would give")
        else:
            grid.notes[0] += ", since the other order gives a worse law or none"
    if first == second:
        warnings.warn(
            "The data cannot tell whether time is the first axis or the last, so it was taken to "
            "be the first. Say which with --axes.",
            FitWarning,
            stacklevel=1,
        )
    return readings[best], models[best]


def _tell_of(files: Sequence[Path], grids: Sequence["Grid"]) -> None:
    for file, grid in zip(files, grids, strict=True):
        shape = zip(grid.axes, next(iter(grid.fields.values())).shape, strict=True)
        size = " x ".join(f"{count:,} {name}" for name, count in shape)
        remark(
            f"Read {file}: {'; '.join([f'{listing(list(grid.fields))} on {size}', *grid.notes])}."
        )


def _boundary(axis: Axis) -> str:
    return f"{axis.name} {' and '.join(dict.fromkeys(axis.boundary))}"
