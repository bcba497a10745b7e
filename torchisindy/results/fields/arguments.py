"""Fields as the methods of a PDE take them, and the state from which a record is redrawn."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchisindy.data.fields.record import axis_of, make_field_record, named_arrays, read_space
from torchisindy.data.fields.smoothing import first_frame, without_faults
from torchisindy.data.fields.survey import survey
from torchisindy.data.fields.tables import gridded, is_table
from torchisindy.data.fields.tiles import filled, tiles_of
from torchisindy.data.stencils import filled as in_time
from torchisindy.dynamics.grid import points, with_boundaries
from torchisindy.dynamics.lines import Drive, InTime, held_points, spline
from torchisindy.errors import FitWarning
from torchisindy.language.expressions import listing
from torchisindy.language.signature import Signature
from torchisindy.language.system import System
from torchisindy.language.terms import used_factors
from torchisindy.tensors import to_numpy


class Measured(NamedTuple):
    """One run, under a model's names."""

    times: np.ndarray
    space: list[np.ndarray]
    data: list[np.ndarray]
    """Each field (times, *grid), with NaN for its faulty values."""
    start: np.ndarray
    """(states, *grid): its first frame, without noise and holes."""
    given: dict[str, np.ndarray]


def measured(signature: Signature, fields: Any, t: Any, given: Any = None) -> Measured:
    """Return the first run of the `fields`, which are on the model's grid."""
    space: Any = {axis.name: axis.coordinates or axis.step for axis in signature.space}
    if is_table(fields):
        fields, t, _, _ = gridded(fields, t, space)
    if isinstance(fields, Mapping) and len(fields) == 1 == len(signature.variables):
        [fields] = fields.values()
    if not isinstance(fields, Mapping | list | tuple) and not hasattr(fields, "dims"):
        fields = {signature.variables[0].removesuffix("_re"): fields}
    own = t is None and not hasattr(fields, "dims")
    record = make_field_record(fields, signature.step if own else t, space, given)
    [run, *_] = record.runs
    names = record.signature.variables + record.signature.controls
    arrays = {name: np.asarray(each, float) for name, each in zip(names, run.arrays, strict=True)}
    if missing := [name for name in signature.variables + signature.controls if name not in arrays]:
        raise ValueError(f"the model needs the fields {listing(missing)}")
    data = [without_faults(arrays[name], run.coordinates) for name in signature.variables]
    extent = survey(list(tiles_of(run, len(record.signature.variables)))).extent
    start = [
        first_frame(each, run.coordinates, extent, k)
        for k in range(signature.order)
        for each in data
    ]
    grid = [points(axis, n) for axis, n in zip(signature.space, data[0].shape[1:], strict=True)]
    known = {name: filled(arrays[name]) for name in signature.controls}
    return Measured(run.coordinates[0], grid, data, np.array(start), known)


def stacked(
    argument: str, values: Any, names: Sequence[str], signature: Signature
) -> tuple[Tensor, bool]:
    """`(..., names, *grid)`, and whether a lone field came without that axis."""
    axes = len(signature.space)
    if (values is None) != (not names):
        raise ValueError(f"`{argument}` must hold {listing(names) or 'nothing'}")
    if values is None:
        return torch.zeros(0, *[1] * axes), False
    if isinstance(values, Mapping):
        tensors = all(
            isinstance(each, Tensor) and not each.is_complex() for each in values.values()
        )
        named = (
            values
            if tensors
            else {k: torch.tensor(v) for k, v in named_arrays(values, "u").items()}
        )
        if missing := [name for name in names if name not in named]:
            raise ValueError(f"`{argument}` lacks {listing(missing)}")
        return torch.stack(
            torch.broadcast_tensors(*(named[name] for name in names)), -1 - axes
        ), False
    if not isinstance(values, Tensor):
        parts = [torch.tensor(np.array(each, float)) for each in named_arrays(values, "u").values()]
        values = parts[0] if len(parts) == 1 else torch.stack(parts, -1 - axes)
    if len(names) == 1 and values.ndim >= axes and values.shape[-1 - axes : -axes] != (1,):
        return values.unsqueeze(-1 - axes), True
    if values.shape[-1 - axes : -axes] != (len(names),):
        raise ValueError(
            f"`{argument}` must have an axis for {listing(names)}, then {axes} for space"
        )
    return values, False


def drive_of(
    system: System, shape: tuple[int, ...], times: np.ndarray, given: Any, ends: Any
) -> Drive:
    """Return what the arguments of `simulate` say of the given fields and of the ends."""
    signature, vocabulary, equations = system
    known = _given_in_time(stacked("given", given, signature.controls, signature)[0], times, shape)
    inputs = {i for f in used_factors(equations) for i in vocabulary.inputs_of(f)}
    orders = [max(jet.orders) for i, jet in enumerate(signature.jets) if i in inputs]
    held = held_points(signature, shape, max(orders, default=0))
    if ends is None:
        if held.any():
            warnings.warn(
                "the model has a measured end, which keeps its first value here: give `simulate` "
                "the `ends` to follow, or a `boundary`",
                FitWarning,
                stacklevel=3,
            )
        return Drive(known, held)
    if not held.any():
        raise ValueError('a periodic grid has no `ends` to follow: give `boundary="measured"` too')
    frames = stacked("ends", ends, signature.variables, signature)[0]
    return Drive(known, held, _ends_in_time(frames, times, held, signature))


def _given_in_time(given: Tensor, times: np.ndarray, shape: tuple[int, ...]) -> InTime:
    """Return the function from a time to (fields, points), through these frames."""
    values = to_numpy(given)
    steady = given.ndim == 1 + len(shape)
    if given.numel() and (
        values.shape[-len(shape) :] != shape or not (steady or len(values) == len(times))
    ):
        raise ValueError(f"`given` must be on the grid {tuple(shape)}, once or for each time")
    flat = values.reshape(*values.shape[: -len(shape)], prod(values.shape[-len(shape) :]))
    return (lambda _: flat) if steady else spline(times, flat)


def _ends_in_time(
    ends: Tensor, times: np.ndarray, held: np.ndarray, signature: Signature
) -> InTime:
    """Return the function from a time to (states, held points), through these frames."""
    frames = to_numpy(ends)
    if (
        frames.ndim != 2 + len(signature.space)
        or len(frames) != len(times)
        or frames[0, 0].size != held.size
    ):
        raise ValueError("`ends` must have a frame on the grid of `x0` for each time")
    series = frames.reshape(len(times), -1, held.size)[..., held]
    if not np.isfinite(series).any(0).all():  # A pixel that is never seen follows its neighbours.
        whole = np.stack([filled(each) for each in frames.swapaxes(0, 1)], 1)
        series = whole.reshape(len(times), -1, held.size)[..., held]
    series = in_time(times, series.reshape(len(times), -1)).reshape(series.shape)
    if signature.order == 2:
        series = np.concatenate([series, np.gradient(series, times, axis=0)], 1)
    return spline(times, series)


def regridded(signature: Signature, space: Any, boundary: Any) -> Signature:
    """With another grid, or other boundaries, where those are not None."""
    axes = signature.space
    if space is not None:
        if list(others := read_space(space)) != [axis.name for axis in axes]:
            raise ValueError(f"`space` must name {listing([axis.name for axis in axes])}, in order")
        axes = tuple(replace(axis_of(a.name, others[a.name]), boundary=a.boundary) for a in axes)
    return replace(signature, space=with_boundaries(axes, boundary))
