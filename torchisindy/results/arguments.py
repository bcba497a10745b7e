"""Turning what a user hands to a finished model into tensors with known columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchisindy.language.expressions import listing
from torchisindy.language.signature import Signature

Array = NDArray | Tensor


def check_controls(signature: Signature, u: object) -> None:
    if signature.controls and u is None:
        raise ValueError(f"`u` is needed: this model has controls {listing(signature.controls)}")
    if u is not None and not signature.controls:
        raise ValueError("`u` was given, but this model has no controls")


def has_columns(values: Any, names: Sequence[str]) -> bool:
    """Whether `values` is a dict, DataFrame or Series with an entry for each of `names`."""
    return hasattr(values, "keys") and set(names) <= set(map(str, values.keys()))


def as_array(values: Any, argument: str) -> Array:
    """`values` as a tensor if it holds any, else as an array. Neither is copied."""
    if isinstance(values, Tensor):
        array: Array = values
    elif isinstance(values, list | tuple) and any(isinstance(v, Tensor) for v in values):
        like = next(v for v in values if isinstance(v, Tensor))
        array = torch.stack([as_tensor(as_array(v, argument), like) for v in values])
    else:
        try:
            masked = np.ma.isMaskedArray(values)
            array = values.astype(float).filled(np.nan) if masked else np.asarray(values)
            if array.dtype.kind in "mM":
                raise TypeError("it holds dates or durations")
            array = array if array.dtype.kind in "biufc" else array.astype(float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"`{argument}` must be an array of numbers: {error}") from None
    if array.is_complex() if isinstance(array, Tensor) else array.dtype.kind == "c":
        raise ValueError(f"`{argument}` must be real, not {array.dtype}")
    return array


def as_tensor(array: Array, like: Tensor) -> Tensor:
    """`array` in the dtype and on the device of `like`."""
    if isinstance(array, Tensor):
        return array.to(like)
    # The copy also copes with arrays that are read-only, reversed or byte-swapped.
    return torch.as_tensor(np.array(array, float), dtype=like.dtype, device=like.device)


def as_table(values: Any, names: Sequence[str], argument: str) -> Array:
    """`values` with shape (..., len(names)). Labelled columns are matched by name."""
    if has_columns(values, names):
        table = _pick_columns(values, names, argument)
    elif isinstance(values, Mapping) or _is_labelled_otherwise(values, names):
        present = set(map(str, values.keys()))
        missing = [name for name in names if name not in present]
        raise ValueError(
            f"`{argument}` has no column for {listing(missing)}: "
            f"it has {listing(list(map(str, values.keys())))}"
        )
    else:
        table = as_array(values, argument)
        if len(names) == 1 and table.ndim <= 1 and table.shape != (1,):
            table = table[..., None]
    if table.shape[-1:] != (len(names),):
        raise ValueError(
            f"`{argument}` must have shape (..., {len(names)}), for {listing(names)}, "
            f"not {tuple(table.shape)}"
        )
    return table


def _is_labelled_otherwise(values: Any, names: Sequence[str]) -> bool:
    """Whether both a DataFrame and the model have real names, so that position cannot decide."""
    labels = [label for label in getattr(values, "columns", ()) if isinstance(label, str)]
    numbered = all(name in (f"x{i}", f"u{i}") for i, name in enumerate(names))
    return bool(labels) and not (numbered and set(labels).isdisjoint(names))


def _pick_columns(values: Any, names: Sequence[str], argument: str) -> Array:
    keys = {str(key): key for key in values.keys()}  # noqa: SIM118 (a Series iterates over values)
    if not isinstance(values, Mapping):
        return as_array(values[[keys[name] for name in names]], argument)
    columns = [as_array(values[keys[name]], argument) for name in names]
    try:
        np.broadcast_shapes(*(column.shape for column in columns))
    except ValueError:
        shapes = listing([str(tuple(column.shape)) for column in columns])
        raise ValueError(f"the entries of `{argument}` must have one shape, not {shapes}") from None
    for like in columns:
        if isinstance(like, Tensor) and like.is_floating_point():
            return torch.stack(torch.broadcast_tensors(*(as_tensor(c, like) for c in columns)), -1)
    return np.stack(np.broadcast_arrays(*columns), -1)
