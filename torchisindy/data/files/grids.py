"""Files of fields: which arrays are fields, and which vectors are the coordinates of their axes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from torchisindy.data.fields.clocks import claim_to_be_time, elapsed
from torchisindy.data.fields.tables import TIME_NAMES, coordinate_columns, gridded
from torchisindy.data.files.arrays import Arrays, inventory, mat_arrays, npy_array, npz_arrays
from torchisindy.data.files.field_tables import read_field_table
from torchisindy.data.files.limits import MAX_VALUES, check_limit
from torchisindy.data.files.options import Options
from torchisindy.data.files.sheet import listed, parsing
from torchisindy.errors import require
from torchisindy.language.signature import MAX_SPACE_AXES

ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".nc", ".nc4", ".cdf")
SPACE_NAMES = ("x", "y", "z")
# The public files of PDE discovery call their one field by these names.
ALIASES = ("usol", "uu", "usim", "sol", "arr_0")


@dataclass
class Grid:
    fields: Arrays
    """Each (times, *space)."""
    axes: dict[str, Any]
    """Time, named `t`, and then space. Each has coordinates, or None if the file lacks them."""
    notes: list[str] = field(default_factory=list)
    """What was assumed."""


def read_grid(
    path: Path, wanted: Sequence[str], order: Sequence[str], options: Options, space: Any = None
) -> list[Grid]:
    """Return the fields of a file: one grid, or two if time could be its first axis or its last.

    `wanted` names the fields, and `order` their axes as they are stored, or a table's columns of
    coordinates. `space` may give the positions of a table's columns.
    """
    try:
        if path.suffix.lower() not in ARRAY_SUFFIXES:
            return [_of_table(path, wanted, order, options, space)]
        arrays, named = _load(path)
        arrays = {
            name: _as_vector(a.squeeze()) for name, a in arrays.items() if a.dtype.kind in "biufcmM"
        }
        vectors = {name: a for name, a in arrays.items() if a.ndim == 1 and _is_monotonic(a)}
        fields = _fields(arrays, wanted)
        shape = max((each.shape for each in fields.values()), key=len)
        names = _named(list(order or named), shape, vectors)
        orders, notes = ([names], []) if names else _matched(shape, vectors)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    if unused := [
        name for name, a in arrays.items() if name not in [*fields, *orders[0]] and a.ndim
    ]:
        notes.append(f"left out {listed(unused)}")
    if len(fields) == 1 and (alias := next(iter(fields))) in ALIASES:
        fields = {"u": fields[alias]}
        notes.append(f"named the field {alias!r} u")
    return [_oriented(fields, vectors, names, notes) for names in orders]


def _oriented(fields: Arrays, vectors: Arrays, names: list[str], notes: list[str]) -> Grid:
    """Return the grid with time first and all axes rising, if they are stored as `names` says."""
    clock = next((a for a, name in enumerate(names) if name.lower() in TIME_NAMES), 0)
    flips = [
        slice(None, None, -1 if name in vectors and vectors[name][0] > vectors[name][-1] else 1)
        for name in names
    ]
    axes = {
        name: vectors[name][flip] if name in vectors else None
        for name, flip in zip(names, flips, strict=True)
    }
    return Grid(
        {name: np.moveaxis(each[tuple(flips)], clock, 0) for name, each in fields.items()},
        {"t": axes.pop(names[clock]), **axes},
        [f"stored as ({', '.join(names)})", *notes],
    )


def _of_table(
    path: Path, wanted: Sequence[str], order: Sequence[str], options: Options, space: Any
) -> Grid:
    table, notes = read_field_table(path, options)
    across = [name for name in order if name.lower() not in TIME_NAMES]
    if missing := [name for name in wanted if name not in table]:
        raise ValueError(f"it has no column {listed(missing)}, but only {listed(list(table))}")
    if wanted:
        kept = {"t", *wanted, *coordinate_columns(list(table), across or space)}
        table = table[[name for name in table if name in kept]]
    fields, t, axes, assumed = gridded(table, None, across or space)
    return Grid(fields, {"t": t, **axes}, [*notes, *assumed])


def _load(path: Path) -> tuple[Arrays, Sequence[str]]:
    """With the names of the axes, if the file has them."""
    match path.suffix.lower():
        case ".npy":
            return {"u": npy_array(path)}, ()
        case ".npz":
            return npz_arrays(path)[0], ()
        case ".mat":
            return mat_arrays(path)[0], ()
        case _:
            return _netcdf(path)


def _netcdf(path: Path) -> tuple[Arrays, Sequence[str]]:
    """Return its arrays and the names of their axes. Time gets a name that says so."""
    xarray = require("xarray", "netcdf")
    path.stat()
    with parsing("a NetCDF file"):
        try:
            data = xarray.open_dataset(path).squeeze()
        except ValueError:  # Units such as months make no dates, and the numbers will do.
            data = xarray.open_dataset(path, decode_times=False).squeeze()
    with data:
        check_limit(sum(each.size for each in data.variables.values()), MAX_VALUES, "values")
        dims = max((each.dims for each in data.data_vars.values()), key=len, default=())
        arrays = {
            str(name): each.values for name, each in data.transpose(*dims, ...).variables.items()
        }
        clock = max(dims, key=lambda dim: claim_to_be_time(data[dim]), default=None)
        if clock is None or not claim_to_be_time(data[clock]):
            return arrays, list(map(str, dims))
    name = str(clock) if str(clock).lower() in TIME_NAMES else "t"
    if clock in arrays:
        arrays[name] = elapsed(arrays.pop(str(clock)))
    return arrays, [name if dim == clock else str(dim) for dim in dims]


def _as_vector(array: np.ndarray) -> np.ndarray:
    """The coordinates, if it is one of a mesh grid's arrays."""
    for axis in range(array.ndim * (array.ndim > 1)):
        lines = np.moveaxis(array, axis, -1)
        if _is_monotonic(first := lines[(0,) * (array.ndim - 1)]) and (lines == first).all():
            return first
    return array


def _is_monotonic(vector: np.ndarray) -> bool:
    real = vector.dtype.kind != "c"
    return real and bool((vector[1:] > vector[:-1]).all() or (vector[1:] < vector[:-1]).all())


def _fields(arrays: Arrays, wanted: Sequence[str]) -> Arrays:
    usable = {name: a for name, a in arrays.items() if 2 <= a.ndim <= 1 + MAX_SPACE_AXES}
    if not usable or set(wanted) - set(usable):
        asked = f"{listed(list(wanted))} must be" if wanted else "a field is"
        raise ValueError(
            f"{asked} an array of 2 to 4 axes, but it has {inventory(arrays) or 'none'}"
        )
    largest = max(usable.values(), key=np.size).shape
    fields = {name: usable[name] for name in wanted} or {
        n: a for n, a in usable.items() if a.shape == largest
    }
    if len({each.shape for each in fields.values()}) > 1:
        raise ValueError(f"{inventory(fields)} differ in shape: choose among them with --fields")
    return fields


def _named(names: list[str], shape: tuple[int, ...], vectors: Arrays) -> list[str]:
    """The same names, as the file spells them, once they are seen to suit the shape."""
    if names and (len(names) != len(shape) or len(set(names)) < len(names)):
        raise ValueError(f"--axes must name the {len(shape)} axes of the shape {shape}, each once")
    clocks = [name for name in vectors if name.lower() in TIME_NAMES]
    names = [clocks[0] if name == "t" and clocks and "t" not in vectors else name for name in names]
    for name, count in zip(names, shape, strict=False):
        if name in vectors and len(vectors[name]) != count:
            raise ValueError(f"{name!r} has {len(vectors[name])} values, but its axis has {count}")
    return names


def _matched(shape: tuple[int, ...], vectors: Arrays) -> tuple[list[list[str]], list[str]]:
    """Return the axes' names in the likely orders that their lengths allow, and any notes.

    An axis that has no vector gets a usual name.
    """
    clocks = [name for name in vectors if name.lower() in TIME_NAMES]
    others = sorted(
        (n for n in vectors if n not in clocks and len(vectors[n]) in shape),
        key=lambda n: (n.lower() not in SPACE_NAMES, n),
    )
    spare = (name for name in SPACE_NAMES if name not in map(str.lower, others))
    names = [*(clocks or ["t"])[:1], *[*others, *spare][: len(shape) - 1]]
    fitting = [
        list(each)
        for each in permutations(names)
        if all(
            name not in vectors or len(vectors[name]) == n
            for name, n in zip(each, shape, strict=True)
        )
    ]
    if not fitting:
        raise ValueError(
            f"{inventory(vectors)} do not match the shape {shape}: name its axes with --axes"
        )
    by_clock: dict[int, list[list[str]]] = {}
    for each in fitting:
        by_clock.setdefault(each.index(names[0]), []).append(each)
    # Time is seldom stored between two space axes.
    likely = [by_clock[a] for a in (0, len(shape) - 1) if a in by_clock] or [fitting]
    notes = ["the lengths allow another order in space, which --axes would give"]
    return [each[0] for each in likely], notes if len(likely[0]) > 1 else []
