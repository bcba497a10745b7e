"""NumPy and MATLAB files: one array, or named arrays that make one table. Nothing is unpickled."""

from dataclasses import replace
from math import prod
from pathlib import Path
from typing import IO, Any
from zipfile import ZipFile

import numpy as np
import pandas as pd
from numpy.lib import format as npy

from torchisindy.data.files import matlab
from torchisindy.data.files.limits import (
    MAX_BYTES,
    MAX_COLUMNS,
    MAX_VALUES,
    check_limit,
    check_unpacked_size,
)
from torchisindy.data.files.names import TimeClaim, step_in, tidy, time_claim
from torchisindy.data.files.options import Options
from torchisindy.data.files.sheet import Clock, Sheet, listed, parsing, quoted

Arrays = dict[str, np.ndarray]

_WIDE = 4
"""An array with over this many times more columns than rows holds a variable in each row."""
_FEW_VALUES = 10
"""Beside a struct, an array this small is a start or a set of parameters, and no record."""


def load_npy(path: Path, options: Options) -> Sheet:
    return _single(npy_array(path), [])


def load_npz(path: Path, options: Options) -> Sheet:
    return _assemble(*npz_arrays(path), options)


def load_mat(path: Path, options: Options) -> Sheet:
    """Structs and cells are opened if `key` names one, or if no plain array holds variables."""
    stored = matlab.variables(path)
    arrays, others = _flat(stored)
    plain = {name: each.squeeze() for name, each in arrays.items() if _is_tabular(each)}
    clock = _time_vector(plain, options)
    beside = [name for name in plain if name != clock]
    if options.key in others:
        stored = {name: stored[name] for name in (clock, options.key) if name}
        options = replace(options, key=None)
        beside = []
    elif options.key or not _holds_the_record(stored, others, [plain[name] for name in beside]):
        return _assemble(arrays, others, options)
    runs = matlab.runs_in({name: stored[name] for name in stored if name not in beside})
    sheets = [_assemble(run, beside, options) for run in runs or [{}]]
    first = sheets[0]
    first.notes.insert(0, f"opened {listed([name for name in stored if name in others])}")
    if any(sheet.names != first.names for sheet in sheets):
        raise ValueError("its runs have different columns; pick a variable with --key")
    if any(sheet.clock != first.clock for sheet in sheets):
        raise ValueError("its runs state different steps; save each in a file of its own")
    if len(sheets) == 1:
        return first
    numbered = pd.concat([sheet.frame.assign(run=k) for k, sheet in enumerate(sheets)])
    return replace(
        Sheet.of(numbered, [*first.names, "run"], first.notes), stacked=True, clock=first.clock
    )


def _holds_the_record(stored: dict[str, Any], nested: list[str], beside: list[np.ndarray]) -> bool:
    """Whether the `nested` structs and cells do, rather than the plain arrays `beside` them."""
    if any(array.size > _FEW_VALUES for array in beside):
        return False
    runs = (run for name in nested for run in matlab.runs_in(stored[name]))
    return any(not beside or each.size > _FEW_VALUES for run in runs for each in run.values())


def npy_array(path: Path) -> np.ndarray:
    with path.open("rb") as stream:
        if _declared(stream)[1].hasobject:
            raise ValueError("it holds pickled Python objects, which are never loaded")
    with parsing("a .npy file"):
        return np.load(path, mmap_mode="r", allow_pickle=False)


def npz_arrays(path: Path) -> tuple[Arrays, list[str]]:
    """With the names of whatever else it holds."""
    arrays: Arrays = {}
    others = []
    values = 0
    with path.open("rb") as file, _opened(file) as archive:
        check_unpacked_size(archive, MAX_BYTES)
        for member in archive.namelist():
            name = member.removesuffix(".npy")
            with parsing("an .npz file"):
                stream = archive.open(member)
            with stream:
                size, dtype = _declared(stream)
                check_limit(values := values + size, MAX_VALUES, "values or more")
                check_limit(size * dtype.itemsize, MAX_BYTES, "bytes unpacked")
                if dtype.hasobject:
                    others.append(name)
                    continue
                with parsing("an .npz file"):
                    stream.seek(0)
                    arrays[name] = npy.read_array(stream, allow_pickle=False)
    return arrays, others


def _opened(file: IO[bytes]) -> ZipFile:
    with parsing("an .npz file"):
        return ZipFile(file)


def mat_arrays(path: Path) -> tuple[Arrays, list[str]]:
    return _flat(matlab.variables(path))


def _flat(stored: dict[str, Any]) -> tuple[Arrays, list[str]]:
    arrays = {name: each for name, each in stored.items() if isinstance(each, np.ndarray)}
    return arrays, [name for name in stored if name not in arrays]


def _declared(stream: IO[bytes]) -> tuple[int, np.dtype]:
    """The size and type in a .npy header."""
    with parsing("a NumPy file"):
        is_first = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    return prod(shape), dtype


def _is_tabular(array: np.ndarray) -> bool:
    if array.dtype.names:
        return array.ndim == 1
    return array.dtype.kind in "biufcmM" and array.size > 1 and array.squeeze().ndim <= 2


def _single(array: np.ndarray, notes: list[str]) -> Sheet:
    if not _is_tabular(array):
        raise ValueError(
            f"its array has the shape {array.shape} and the type {array.dtype}, "
            "but a table has numbers in the shape (samples, variables)"
        )
    if array.dtype.names:
        with parsing("an array of plain fields"):
            frame = pd.DataFrame(_native(array))
        return Sheet.of(frame, [tidy(name) for name in array.dtype.names], notes)
    array = array.squeeze()
    if array.ndim == 2 and array.shape[1] > _WIDE * len(array):
        array = _transposed(array, notes)
    elif array.ndim == 2 and array.shape[1] > len(array):
        notes.append("took rows as samples, although there are more columns")
    frame = _frame(array)
    return Sheet.of(frame, [""] * frame.shape[1], notes)


def _transposed(matrix: np.ndarray, notes: list[str]) -> np.ndarray:
    notes.append(f"transposed from {matrix.shape[0]} x {matrix.shape[1]}")
    return matrix.T


def _native(array: np.ndarray) -> np.ndarray:
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _frame(array: np.ndarray) -> pd.DataFrame:
    check_limit(array[0].size, MAX_COLUMNS, "columns")
    if array.dtype != np.float64:  # which alone can stay mapped
        check_limit(array.size, MAX_VALUES, "values")
    is_real = array.dtype.kind in "biuf"
    return pd.DataFrame(array.astype(float, copy=False) if is_real else _native(array), copy=False)


def _assemble(stored: Arrays, others: list[str], options: Options) -> Sheet:
    """The table, with the step that a scalar such as `dt` states."""
    for name, array in stored.items() if options.wants_time else ():
        positive = array.size == 1 and array.dtype.kind in "iuf" and 0 < array.item() < np.inf
        if positive and (step := step_in(name, array.item())):
            rest = {other: each for other, each in stored.items() if other != name}
            return replace(_tabulate(rest, others, options), clock=Clock(0.0, step))
    return _tabulate(stored, others, options)


def _tabulate(stored: Arrays, others: list[str], options: Options) -> Sheet:
    """Make one table of a time vector, vectors of its length, and at most one matrix."""
    arrays = {name: array.squeeze() for name, array in stored.items() if _is_tabular(array)}
    others = others + [name for name in stored if name not in arrays]
    if not arrays or (options.key is not None and options.key not in arrays):
        asked = "it holds nothing that is" if options.key is None else f"--key {options.key} is not"
        held = [inventory(arrays), f"{listed(others)} of other kinds or shapes" if others else ""]
        contents = ", and ".join(filter(None, held)) or "no arrays"
        raise ValueError(f"{asked} a vector or matrix of numbers; it has {contents}")

    time = _time_vector(arrays, options)
    chosen = _choose(arrays, time, options)
    notes = [] if options.key is None else [f"array {quoted(options.key)}"]
    if unused := [name for name in [*arrays, *others] if name not in chosen and not options.key]:
        notes.append(f"left out {listed(unused)}")

    vectors = [name for name in chosen if arrays[name].ndim == 1 and not arrays[name].dtype.names]
    matrices = [name for name in chosen if name not in vectors]
    if len(matrices) == 1 and not vectors:
        return _single(arrays[matrices[0]], notes)
    lengths = {len(arrays[name]) for name in vectors}
    fits = len(lengths) == 1 and all(lengths & set(arrays[name].shape) for name in matrices)
    if len(matrices) > 1 or not fits or any(arrays[name].dtype.names for name in matrices):
        raise ValueError(f"{inventory(arrays)} do not make one table; pick an array with --key")

    parts = [arrays[name] for name in vectors]
    for name in matrices:
        parts.append(
            arrays[name] if len(arrays[name]) in lengths else _transposed(arrays[name], notes)
        )
    frame = pd.concat(map(_frame, parts), axis=1)
    return Sheet.of(frame, [*map(tidy, vectors), *[""] * (frame.shape[1] - len(vectors))], notes)


def _time_vector(arrays: Arrays, options: Options) -> str | None:
    if options.time is False:
        return None
    vectors = [name for name, array in arrays.items() if array.ndim == 1]
    if isinstance(options.time, str):
        return options.time if options.time in vectors else None
    best = max(vectors, key=time_claim, default=None)
    is_time = best is not None and (best == "T" or time_claim(best) >= TimeClaim.YEAR)
    return best if is_time else None


def _choose(arrays: Arrays, time: str | None, options: Options) -> list[str]:
    """The names of the arrays that belong in the table."""
    if options.key is not None:
        names = [options.key]
    elif options.columns is not None and all(name in arrays for name in options.columns):
        names = list(options.columns)
    else:
        names = list(arrays)
    names = [name for name in names if name != time]
    if time is None:
        return names
    # Arrays of another length hold something else, such as parameters.
    timed = [name for name in names if len(arrays[time]) in arrays[name].shape]
    if names and not timed:
        raise ValueError(
            f"{quoted(time)} has {len(arrays[time])} times, which does not fit "
            f"{inventory({name: arrays[name] for name in names})}; "
            "pick an array with --key and pass --no-time or another --time"
        )
    return [time, *(names if options.columns == names else timed)]


def inventory(arrays: Arrays) -> str:
    shapes = [f"{quoted(n)} ({' x '.join(map(str, array.shape))})" for n, array in arrays.items()]
    return ", ".join(shapes[:12]) + (", ..." if len(shapes) > 12 else "")
