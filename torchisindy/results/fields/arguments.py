"""Fields as the methods of a PDE take them, and the state from which a record is redrawn."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchisindy.data.fields.modes import smoother
from torchisindy.data.fields.record import axis_of, make_field_record, named_arrays, read_space
from torchisindy.data.fields.survey import survey
from torchisindy.data.fields.tiles import filled, tiles_of
from torchisindy.language.expressions import listing
from torchisindy.language.signature import Signature
from torchisindy.results.fields.operators import points, with_boundaries
from torchisindy.results.fields.simulation import Given
from torchisindy.tensors import to_numpy


class Measured(NamedTuple):
    """One run, under a model's names."""

    times: np.ndarray
    space: list[np.ndarray]
    data: list[np.ndarray]
    start: np.ndarray
    """(states, *grid): its first frame, without noise and holes."""
    given: dict[str, np.ndarray]


def measured(signature: Signature, fields: Any, t: Any, given: Any = None) -> Measured:
    if not isinstance(fields, Mapping | list | tuple) and not hasattr(fields, "dims"):
        fields = {signature.variables[0].removesuffix("_re"): fields}
    space = {axis.name: axis.coordinates or axis.step for axis in signature.space}
    own = t is None and not hasattr(fields, "dims")
    record = make_field_record(fields, signature.step if own else t, space, given)
    [run, *_] = record.runs
    names = record.signature.variables + record.signature.controls
    arrays = {name: np.asarray(each, float) for name, each in zip(names, run.arrays, strict=True)}
    if missing := [name for name in signature.variables + signature.controls if name not in arrays]:
        raise ValueError(f"the model needs the fields {listing(missing)}")
    data = [arrays[name] for name in signature.variables]
    extent = survey(list(tiles_of(run))).extent
    start = [
        _first_frame(each, run.coordinates, extent, k)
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


def given_in_time(given: Tensor, times: np.ndarray, shape: tuple[int, ...]) -> Given:
    """From a time to (fields, points), by a cubic spline through the frames."""
    from scipy.interpolate import make_interp_spline

    values = to_numpy(given)
    steady = given.ndim == 1 + len(shape)
    if given.numel() and (
        values.shape[-len(shape) :] != shape or not (steady or len(values) == len(times))
    ):
        raise ValueError(f"`given` must be on the grid {tuple(shape)}, once or for each time")
    flat = values.reshape(*values.shape[: -len(shape)], prod(values.shape[-len(shape) :]))
    return (lambda _: flat) if steady else make_interp_spline(times, flat, min(3, len(times) - 1))


def _first_frame(
    data: np.ndarray, grid: list[np.ndarray], band: np.ndarray, order: int
) -> np.ndarray:
    """It, or its rate, without noise and holes."""
    frame = filled(data[0])
    if order:
        rule = smoother(grid[0], order, band[0])[0]
        frame = np.sum([rule[k] * filled(data[k]) for k in np.flatnonzero(rule)], 0)
    for a, x in enumerate(grid[1:]):
        frame = np.moveaxis(np.tensordot(smoother(x, 0, band[1 + a]), frame, (1, a)), 0, a)
    return frame


def regridded(signature: Signature, space: Any, boundary: Any) -> Signature:
    """With another grid, or other boundaries, where those are not None."""
    axes = signature.space
    if space is not None:
        if list(others := read_space(space)) != [axis.name for axis in axes]:
            raise ValueError(f"`space` must name {listing([axis.name for axis in axes])}, in order")
        axes = tuple(replace(axis_of(a.name, others[a.name]), boundary=a.boundary) for a in axes)
    return replace(signature, space=with_boundaries(axes, boundary))
