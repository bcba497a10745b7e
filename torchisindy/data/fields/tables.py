"""Fields from a long table, with a row for each point, or a wide one, with a row for each time."""

import re
from collections.abc import Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from torchisindy.data.fields.scattered import FILLED, from_scattered
from torchisindy.language.expressions import listing

TIME_NAMES = ("t", "tt", "ts", "time", "times", "tspan", "timestamp", "datetime", "date", "frame")
SPACE_NAMES = ("x", "y", "z", "r", "position", "pos", "depth", "distance", "height", "radius")
# A position in a column's name. A sign counts only where no word comes just before it.
POSITION = re.compile(r"(?:(?<![\w.])-)?(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][-+]?\d+)?")


class Gridded(NamedTuple):
    """The arguments of `fit_pde`."""

    fields: dict[str, np.ndarray]
    t: Any
    space: dict[str, Any]
    notes: list[str]
    """What was assumed."""


def is_table(fields: Any) -> bool:
    """Say whether `fields` is a DataFrame."""
    return hasattr(fields, "columns") and hasattr(fields, "iloc")


def gridded(table: Any, t: Any = None, space: Any = None) -> Gridded:
    """Return the fields of a DataFrame.

    `t` may name its time column, or give the times or the step of a wide table. `space` may name
    the columns of coordinates, or give the positions or the step of a wide table.
    """
    if any(table.index.names) or table.index.dtype.kind in "fmM":
        table = table.rename_axis([name or "t" for name in table.index.names]).reset_index()
    table = table.rename(columns=str)
    if table.columns.has_duplicates:
        raise ValueError(f"the column {table.columns[table.columns.duplicated()][0]!r} repeats")
    columns = list(table.columns)
    clock = t if isinstance(t, str) else next(iter(_named(columns, TIME_NAMES)), None)
    across = coordinate_columns(columns, space)
    if unknown := [name for name in [clock, *across] if name is not None and name not in columns]:
        raise ValueError(f"there is no column {unknown[0]!r} among {listing(columns)}")
    if clock is None:
        return _by_position(table, across, t) if len(across) == 1 else _wide(table, t, space)
    times = _seconds(table[clock])
    table = table.drop(columns=clock)
    return _long(table, times, across) if across else _wide(table, times, space)


def _stem(name: str) -> str:
    """Return a column's name without its unit, as `x` of `x (mm)`."""
    return re.split(r"\s*[(\[/]", name.strip())[0] or name


def _named(columns: Sequence[str], names: Sequence[str]) -> list[str]:
    """Return the columns that have one of these names, perhaps with a unit as in `x_mm`."""
    pattern = re.compile(rf"(?:{'|'.join(names)})(?:[_ ](?:[mcknuµ]?[ms]|px|sec|min|h|d))?")
    exact = [name for name in columns if pattern.fullmatch(_stem(name))]
    # A capital T is far more often a temperature.
    loose = (name for name in columns if _stem(name) != "T" and name not in exact)
    return exact + [name for name in loose if pattern.fullmatch(_stem(name).lower())]


def coordinate_columns(columns: list[str], space: Any) -> list[str]:
    """Return the columns that hold coordinates in space."""
    if isinstance(space, str):
        return [space]
    if isinstance(space, list | tuple) and all(isinstance(each, str) for each in space):
        return list(space)
    if isinstance(space, Mapping) and (own := [name for name in columns if _stem(name) in space]):
        return own
    return sorted(_named(columns, SPACE_NAMES), key=columns.index)


def _seconds(column: Any) -> np.ndarray:
    if column.dtype.kind in "mM":
        return (column - column.min()).dt.total_seconds().to_numpy()
    return _numbers(column.to_frame())[:, 0]


def _numbers(table: Any) -> np.ndarray:
    for name, dtype in table.dtypes.items():
        if dtype.kind not in "biuf":
            raise ValueError(f"the column {name!r} must hold numbers, not {dtype}")
    return table.to_numpy(float, na_value=np.nan)


def _wide(table: Any, t: Any, space: Any) -> Gridded:
    """Return the one field of a table whose columns are positions."""
    values = _numbers(table)
    positions = _positions(list(table.columns))
    if space is not None:
        axes = dict(space) if isinstance(space, Mapping) else {"x": space}
        if positions is not None and all(np.ndim(each) == 0 for each in axes.values()):
            values = values[:, np.argsort(positions)]  # A step says nothing of their order.
        return Gridded({"u": values}, t, axes, [])
    if positions is None:
        raise ValueError(
            "a table needs columns such as t, x and u, or a column for each position with that "
            f"position in its name, but it has {listing(list(table.columns))}: rename them, or "
            "give `space`"
        )
    order = np.argsort(positions)
    span = f"{positions.min():g} to {positions.max():g}"
    note = f"took the numbers in the columns' names for positions, from {span}"
    return Gridded({"u": values[:, order]}, t, {"x": positions[order]}, [note])


def _by_position(table: Any, across: list[str], t: Any) -> Gridded:
    """Return the one field of a table with a row for each position and a column for each time."""
    x = _numbers(table[across])[:, 0]
    frames = table.drop(columns=across)
    times = _positions(list(frames.columns)) if t is None else t
    if times is None:
        raise ValueError(f"none of {listing(list(table.columns))} is time: name that column t")
    notes = ["took the numbers in the columns' names for times"] if t is None else []
    order = np.argsort(x)
    return Gridded({"u": _numbers(frames)[order].T}, times, {_stem(across[0]): x[order]}, notes)


def _positions(names: list[str]) -> np.ndarray | None:
    """Return the last number in each name that differs from name to name, if there is one."""
    found = [POSITION.findall(name)[::-1] for name in names]
    for numbers in zip(*found, strict=False):
        positions = np.array([float(number.replace(",", ".")) for number in numbers])
        if len(set(positions)) == len(names):
            return positions
    return None


def _long(table: Any, times: np.ndarray, across: list[str]) -> Gridded:
    """Return the fields of a table that has a row for each time and point."""
    names = [name for name in table.columns if name not in across]
    if not names:
        raise ValueError(f"the table has no field beside its coordinates {listing(across)}")
    points, values = np.c_[times, _numbers(table[across])], _numbers(table[names])
    is_placed = np.isfinite(points).all(1)
    notes = [] if is_placed.all() else [f"left out {(~is_placed).sum():,} rows with no coordinates"]
    points, values = points[is_placed], values[is_placed]
    if len(np.unique(points, axis=0)) < len(points):
        raise ValueError(
            f"some rows have the same time and {listing(across)}. If they are of several runs, "
            "give each its own table, and if another column is a coordinate, name it x, y or z"
        )
    is_constant = np.r_[False, np.ptp(points[:, 1:], axis=0) == 0]
    across = [name for name, constant in zip(across, is_constant[1:], strict=True) if not constant]
    points = points[:, ~is_constant]
    axes, places = zip(*(np.unique(each, return_inverse=True) for each in points.T), strict=True)
    if len(points) >= FILLED * prod(map(len, axes)):
        grid = np.full((*map(len, axes), len(names)), np.nan)
        grid[places] = values
    else:
        axes, grid = from_scattered(points, values)
        notes.append("took the scattered points to a grid by local polynomials")
    fields = dict(zip(_distinct_stems(names), np.moveaxis(grid, -1, 0), strict=True))
    return Gridded(
        fields, axes[0], dict(zip(_distinct_stems(across), axes[1:], strict=True)), notes
    )


def _distinct_stems(names: list[str]) -> list[str]:
    stems = list(map(_stem, names))
    return stems if len(set(stems)) == len(names) else names
