"""The arguments of `fit_pde` as checked runs. Arrays are looked at, never copied."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from torchisindy.data.fields.clocks import claim_to_be_time, elapsed
from torchisindy.data.fields.tables import gridded, is_table
from torchisindy.data.record import check_count
from torchisindy.language.signature import MAX_DERIVATIVE, MAX_SPACE_AXES, Axis, Signature

# A test function needs this many points on each axis, to be exact for a fourth derivative.
FEWEST_POINTS = 9
# A shorter axis is read as one polynomial, which needs this many points to have a curvature.
BARE_POINTS = 3
# Of all fields in all runs. They would take a quarter of an hour.
MAX_VALUES = 4_000_000_000
# An imaginary part below this share of the real one is a solver's rounding.
ROUNDING = 1e-6
# Steps that differ by less than this share are even, as those of float32 coordinates do.
EVEN = 1e-3

Arrays = dict[str, np.ndarray]


@dataclass
class FieldRun:
    arrays: list[np.ndarray]
    """The fields, then the given ones, each (times, *space)."""
    coordinates: list[np.ndarray]
    """Of time, then of each space axis."""
    notes: Sequence[str] = ()
    """What was assumed in reading it from a table."""


@dataclass
class FieldRecord:
    runs: list[FieldRun]
    signature: Signature

    @property
    def least_shape(self) -> np.ndarray:
        """Return the fewest points that any run has on each axis, with time first."""
        return np.min([run.arrays[0].shape for run in self.runs], 0)

    @property
    def steps(self) -> np.ndarray:
        return np.array([self.signature.step, *(axis.step for axis in self.signature.space)])


def make_field_record(
    fields: Any, t: Any, space: Any, given: Any = None, order: int = 1, max_derivative: int = 4
) -> FieldRecord:
    check_count("order", order, 1, 2)
    check_count("max_derivative", max_derivative, 0, MAX_DERIVATIVE)
    several = isinstance(fields, list | tuple)
    listed = list(fields) if several else [fields]
    if not listed:
        raise ValueError("`fields` is an empty list of runs")
    one_each = isinstance(t, list | tuple) and (_are_steps(t, listed) or np.ndim(t[0]) > 0)
    times = _for_each("t", t, len(listed), several and one_each)
    givens = _for_each(
        "given", given, len(listed), isinstance(given, list | tuple) and not _are_names(given)
    )
    read = [_run(*each, space) for each in zip(listed, givens, times, strict=True)]
    (run, variables, controls, axes), *others = read
    if any(other[1:] != (variables, controls, axes) for other in others):
        raise ValueError("every run must have the same fields and axes, in the same order")
    runs = [each[0] for each in read]
    if (values := sum(array.size for each in runs for array in each.arrays)) > MAX_VALUES:
        raise ValueError(f"the fields have {values:,} values, and the limit is {MAX_VALUES:,}")
    step = float(np.median(np.diff(run.coordinates[0])))
    grid = tuple(map(axis_of, axes, run.coordinates[1:]))
    signature = Signature(
        "flow",
        variables,
        controls,
        order=order,
        step=step,
        space=grid,
        max_derivative=max_derivative,
    )
    check_names(signature)
    return FieldRecord(runs, signature)


def check_names(signature: Signature) -> None:
    inputs = signature.inputs[: len(signature.jets)]
    for name, count in Counter([*inputs, *(axis.name for axis in signature.space)]).items():
        if count > 1:
            raise ValueError(
                f"fields, derivatives and axes need names of their own: {name!r} repeats"
            )


def axis_of(name: str, spacing: Any) -> Axis:
    """From a step, or from coordinates."""
    x = coordinates(name, spacing, 2 if np.ndim(spacing) == 0 else np.size(spacing))
    step = float(np.ptp(x) / (len(x) - 1))
    even = np.abs(np.diff(x) / step - 1).max() < EVEN
    return Axis(name, step, float(x[0]), () if even else tuple(x.tolist()))


def read_space(space: Any) -> dict[str, Any]:
    """A bare step, or bare coordinates, are those of x."""
    if space is None:
        raise ValueError('`space` must name the axes, each with a step or coordinates: {"x": 0.1}')
    axes = dict(space) if isinstance(space, Mapping) else {"x": space}
    if not 1 <= len(axes) <= MAX_SPACE_AXES or not all(isinstance(n, str) and n for n in axes):
        raise ValueError(f"`space` must name 1 to {MAX_SPACE_AXES} axes, not {list(axes)}")
    return axes


def coordinates(name: str, spacing: Any, count: int) -> np.ndarray:
    if isinstance(spacing, Real) or np.ndim(spacing) == 0:
        if not isinstance(np.asarray(spacing).item(), Real) or not 0 < spacing < np.inf:
            raise ValueError(f"the step of {name} must be a positive number, not {spacing!r}")
        return float(spacing) * np.arange(count)
    x = as_array(name, elapsed(spacing)).squeeze()
    if x.shape != (count,):
        raise ValueError(f"{name} has {x.size} coordinates, but its axis has {count} points")
    if count < 2 or not (np.isfinite(x).all() and (np.diff(x) > 0).all()):
        raise ValueError(f"the coordinates of {name} must be finite, and increase")
    return x.real.astype(float)


def as_array(name: str, values: Any) -> np.ndarray:
    values = values.detach().cpu() if isinstance(values, Tensor) else values
    masked = np.ma.is_masked(values)
    array = np.ma.filled(values * 1.0, np.nan) if masked else np.asarray(values)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} must be an array of numbers, not of {array.dtype}")
    return array


def named_arrays(values: Any, default: str) -> Arrays:
    """A complex field is its two parts, `u_re` and `u_im`."""
    found: Arrays = {}
    for name, each in (values if isinstance(values, Mapping) else {default: values}).items():
        array = as_array(repr(name), each)
        if array.dtype.kind != "c":
            found[str(name)] = array
        elif np.nanmax(np.abs(array.imag)) <= ROUNDING * np.nanmax(np.abs(array.real)):
            found[str(name)] = array.real
        else:
            found |= {f"{name}_re": array.real, f"{name}_im": array.imag}
    return found


def _are_names(given: Any) -> bool:
    return isinstance(given, str) or (
        isinstance(given, list | tuple) and all(isinstance(each, str) for each in given)
    )


def _are_steps(t: Sequence[Any], runs: list[Any]) -> bool:
    """Say whether a list of numbers has a step for each run, and not a time for each frame."""
    first = next(iter(runs[0].values()), ()) if isinstance(runs[0], Mapping) else runs[0]
    return len(t) < FEWEST_POINTS and (len(t) == len(runs) or np.shape(first)[:1] != (len(t),))


def _for_each(argument: str, value: Any, runs: int, listed: bool) -> list[Any]:
    if listed and len(value) != runs:
        raise ValueError(f"`{argument}` has {len(value)} entries, but there are {runs} runs")
    return list(value) if listed else [value] * runs


def _run(
    fields: Any, given: Any, t: Any, space: Any
) -> tuple[FieldRun, tuple[str, ...], tuple[str, ...], tuple[str, ...]]:
    """With the names of its fields, of the given ones, and of its space axes."""
    notes: list[str] = []
    if is_table(fields):
        fields, t, space, notes = gridded(fields, t, space)
    elif hasattr(fields, "dims") and hasattr(fields, "coords"):
        fields, t, space = _from_xarray(fields, t, space)
    arrays = named_arrays(fields, "u")
    axes = read_space(space)
    if _are_names(given):
        names = [given] if isinstance(given, str) else given
        if unknown := [name for name in names if name not in arrays]:
            raise ValueError(f"`given` names {unknown[0]!r}, which is none of the fields")
        known = {name: arrays.pop(name) for name in names}
    else:
        known = {} if given is None else named_arrays(given, "g")
    if not arrays:
        raise ValueError("`fields` has no field to find an equation for")
    if t is None:
        raise ValueError("`t` must be the step between frames, or their times")
    shape = next(iter(arrays.values())).shape
    for name, array in (arrays | known).items():
        if len(shape) != 1 + len(axes) or array.shape not in (shape, shape[name in known :]):
            wanted = (
                f"{shape}, like the first"
                if len(shape) == 1 + len(axes)
                else f"(times, {', '.join(axes)})"
            )
            raise ValueError(f"the field {name!r} has the shape {array.shape}, but needs {wanted}")
    _check_lengths(shape, [("t", t), *axes.items()])
    grid = [
        coordinates(name, each, count)
        for (name, each), count in zip([("t", t), *axes.items()], shape, strict=True)
    ]
    whole = [*arrays.values(), *(np.broadcast_to(each, shape) for each in known.values())]
    return FieldRun(whole, grid, notes), tuple(arrays), tuple(known), tuple(axes)


def _check_lengths(shape: tuple[int, ...], axes: Sequence[tuple[str, Any]]) -> None:
    wanted = [
        np.size(each) if np.ndim(each) else count
        for (_, each), count in zip(axes, shape, strict=True)
    ]
    if tuple(wanted) != shape:
        order = ", ".join(name for name, _ in axes)
        hint = ": transpose them" * (set(wanted) <= set(shape))
        raise ValueError(
            f"the fields have the shape {shape}, but the axes ({order}) need {tuple(wanted)}{hint}"
        )
    for (name, _), count in zip(axes, shape, strict=True):
        if count < BARE_POINTS:
            what = "frames" if name == "t" else f"points along {name}"
            raise ValueError(f"a law needs at least {BARE_POINTS} {what}, but there are {count}")
    if max(shape) < FEWEST_POINTS:
        raise ValueError(
            f"a field of the shape {shape} is too small to tell a law from noise: it needs "
            f"{FEWEST_POINTS} frames, or {FEWEST_POINTS} points along an axis"
        )


def _from_xarray(data: Any, t: Any, space: Any) -> tuple[Arrays, Any, dict[str, Any]]:
    """Its dimensions are the axes, unless `space` names them. The one named like time is time."""
    arrays = dict(data.data_vars) if hasattr(data, "data_vars") else {data.name or "u": data}
    if not arrays:
        raise ValueError("`fields` has no data variable")
    dims = max((each.squeeze().dims for each in arrays.values()), key=len)
    spare = [dim for dim in dims if not isinstance(space, Mapping) or dim not in space]
    clock = max(spare or dims, key=lambda dim: claim_to_be_time(data[dim]))
    across = list(space) if isinstance(space, Mapping) else [dim for dim in dims if dim != clock]
    if {clock, *across} != set(dims):
        raise ValueError(f"`space` names {across}, but the fields have the dimensions {dims}")
    falling = {d: slice(None, None, -1) for d in dims if data[d].values[0] > data[d].values[-1]}
    arrays = {
        name: each.squeeze().isel(falling).transpose(clock, *across).values
        for name, each in arrays.items()
        if set(each.squeeze().dims) == set(dims)
    }
    own = {dim: data[dim].values[falling.get(dim, slice(None))] for dim in dims}
    return arrays, own[clock] if t is None else t, space or {str(d): own[d] for d in across}
