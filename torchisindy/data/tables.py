"""Whatever the user holds their samples in, as arrays of shape (samples, columns)."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch

Names = tuple[str, ...]


def read_states(x: Any) -> tuple[list[np.ndarray], Names]:
    """The runs of `x`, and its variables' names."""
    if _is_list_of_runs(x) and getattr(x[0], "ndim", 0) == 1:
        lengths = {len(item) for item in x}
        if len(lengths) == 1 and len(x) > len(x[0]):
            raise ValueError(
                f"`x` lists {len(x)} arrays of {len(x[0])} values, which could be samples or runs: "
                "pass `np.stack(x)` for samples, or give each run the shape (samples, 1)"
            )
    return _runs("x", x)


def read_beside(name: str, value: Any, states: list[np.ndarray]) -> tuple[list[np.ndarray], Names]:
    """Controls or targets, which are sampled like the `states`."""
    if value is None or (isinstance(value, Mapping) and not value):
        return [np.empty((len(x), 0)) for x in states], ()
    if callable(value):
        raise ValueError(f"`{name}` must hold samples, one for each of `x`, not a function")
    if len(states) == 1 and _is_list_of_runs(value) and len(value) == len(states[0]) > 1:
        value = [numbers(name, row).tolist() for row in value]
    arrays, names = _runs(name, value)
    check_lengths(name, arrays, states)
    return arrays, names


def check_lengths(name: str, arrays: Sequence[np.ndarray], states: list[np.ndarray]) -> None:
    """Each of the `arrays` must be a single number, or as long as its run."""
    if len(arrays) != len(states):
        raise ValueError(f"`{name}` has {counted(len(arrays), 'run')} but `x` has {len(states)}")
    for number, (array, x) in enumerate(zip(arrays, states, strict=True)):
        if array.ndim and len(array) != len(x):
            raise ValueError(
                f"`{name}` has {counted(len(array), 'value')} but `x` has "
                + counted(len(x), "sample")
                + (f" in run {number}" if len(states) > 1 else "")
                + (": is `x` transposed?" if len(array) == x.shape[1] > 1 else "")
            )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def numbers(name: str, value: Any) -> np.ndarray:
    """`value` as an array of real numbers, with NaN for what is missing. A view, if it can be."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        value = value.float() if value.dtype == torch.bfloat16 else value
    if isinstance(value, str):
        remedy = "; `read` opens a file" if name == "x" else ""
        raise ValueError(
            f"`{name}` must hold the numbers themselves, not the text {value!r}{remedy}"
        )
    if hasattr(value, "time_name") and not hasattr(value, "iloc"):
        raise ValueError("give the `x` and the `t` of a table that `read` made: table.x, table.t")
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        array = np.asarray(value)
        if array.dtype == object:
            from_pandas = hasattr(value, "iloc")
            array = value.to_numpy(float, na_value=np.nan) if from_pandas else array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be a table of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"`{name}` must hold real numbers, not {array.dtype}")
    return array


def _is_list_of_runs(value: Any) -> bool:
    """A list of arrays is a list of runs, but a list of lists of numbers is one table."""
    if not isinstance(value, list | tuple) or not value:
        return getattr(value, "ndim", 0) == 3 and len(value) > 0
    first = value[0]
    if isinstance(first, list | tuple):
        return bool(first) and np.ndim(first[0]) > 0
    return isinstance(first, Mapping) or getattr(first, "ndim", 0) > 0


def _runs(name: str, value: Any) -> tuple[list[np.ndarray], Names]:
    """Each run's table, with its columns in the order of the first run that names them."""
    tables = [_table(name, run) for run in (value if _is_list_of_runs(value) else [value])]
    leader = next((number for number, (_, labels) in enumerate(tables) if labels), 0)
    width, names = tables[leader][0].shape[1], tables[leader][1]
    arrays = []
    for number, (array, labels) in enumerate(tables):
        if array.shape[1] != width or (labels and set(labels) != set(names)):
            raise ValueError(
                f"run {number} of `{name}` has {_columns(array.shape[1], labels)} "
                f"but run {leader} has {_columns(width, names)}"
            )
        reordered = labels and labels != names
        arrays.append(array[:, [labels.index(n) for n in names]] if reordered else array)
    return arrays, names or tuple(f"{name}{i}" for i in range(width))


def _columns(width: int, names: Names) -> str:
    return f"the columns {names}" if names else counted(width, "column")


def _table(name: str, value: Any) -> tuple[np.ndarray, Names]:
    """One run as (samples, columns), with the names it carries."""
    labels: list[Any] = []
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, Mapping):
        labels = list(value)
        value = _stacked(name, value)
    elif hasattr(value, "columns"):
        labels = list(value.columns)
        _refuse_times(name, value)
    elif hasattr(value, "iloc") and value.name is not None:
        labels = [value.name]
    array = numbers(name, value)
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"`{name}` must have shape (samples, variables), not {array.shape}")
    unnamed = all(isinstance(label, Integral) for label in labels)
    return array.reshape(len(array), -1), () if unnamed else tuple(map(str, labels))


def _stacked(name: str, entries: Mapping[Any, Any]) -> np.ndarray:
    columns = [np.atleast_1d(numbers(name, entry).squeeze()) for entry in entries.values()]
    shapes = [column.shape for column in columns]
    if len(set(shapes)) != 1 or len(shapes[0]) != 1:
        raise ValueError(f"the entries of `{name}` must be columns of one length, not {shapes}")
    return np.column_stack(columns)


def _refuse_times(name: str, frame: Any) -> None:
    """pandas would turn them into numbers of an arbitrary unit, without a word."""
    for label, dtype in zip(frame.columns, getattr(frame, "dtypes", ()), strict=False):
        if getattr(dtype, "kind", None) in ("m", "M"):
            raise ValueError(f"the column {label!r} of `{name}` holds times: pass it as `t`")
