"""The user's arguments as a checked record. Arrays are looked at, never copied."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch

from torchisindy.language.signature import Kind, Signature

# Values that one pass over an array holds at a time, so that memory does not follow its length.
CHUNK_VALUES = 2**20


@dataclass
class Run:
    """One unbroken recording. Arrays are (samples, columns), of any real dtype."""

    x: np.ndarray
    t: float | np.ndarray
    """The step, where sampling is even; otherwise each sample's time."""
    u: np.ndarray
    y: np.ndarray
    dropped: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    """The samples that cleaning took out, in order."""

    def __len__(self) -> int:
        return len(self.x) - len(self.dropped)

    def samples(self, kept: np.ndarray) -> np.ndarray:
        """Where the `kept`-th remaining samples stand in the arrays."""
        before = self.dropped - np.arange(len(self.dropped))
        return kept + np.searchsorted(before, kept, side="right")

    def times(self, samples: np.ndarray) -> np.ndarray:
        if isinstance(self.t, float):
            return samples * self.t
        return (self.t[samples] - self.t[0]).astype(float)


@dataclass
class Record:
    runs: list[Run]
    signature: Signature

    def named_as(self, model: Signature) -> "Record":
        """This record under a model's names. Columns that carry those names are matched by them."""
        if self.signature.kind != model.kind:
            needs = {"flow": "`t` and no `y`", "map": "no `y`", "regression": "`y`"}[model.kind]
            raise ValueError(f"the model is a {model.kind}, which needs {needs}")
        for table, group in [("x", "variables"), ("u", "controls"), ("y", "targets")]:
            have, want = getattr(self.signature, group), getattr(model, group)
            unnamed = have == tuple(f"{table}{i}" for i in range(len(want)))
            if have == want or unnamed:
                continue
            if not set(want) <= set(have) or not want:
                raise ValueError(f"the model's {group} are {want}, but `{table}` has {have}")
            for run in self.runs:
                setattr(run, table, getattr(run, table)[:, [have.index(name) for name in want]])
        return Record(self.runs, replace(model, step=self.signature.step))


def chunks(length: int, width: int, overlap: int = 0) -> Iterator[slice]:
    size = max(CHUNK_VALUES // max(width, 1), 256)
    for start in range(0, max(length - overlap, 1), size):
        yield slice(start, min(start + size + overlap, length))


def check_count(name: str, value: Any, least: int, most: int) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise ValueError(f"`{name}` must be a whole number from {least} to {most}, not {value!r}")


def make_record(
    x: Any,
    t: Any = None,
    y: Any = None,
    u: Any = None,
    names: Sequence[str] | None = None,
    discrete: bool = False,
    order: int = 1,
    lags: int = 1,
) -> Record:
    kind: Kind = "regression" if y is not None else "map" if discrete or t is None else "flow"
    check_count("order", order, 1, 2)
    check_count("lags", lags, 1, 1000)
    if order > 1 and kind != "flow":
        raise ValueError(f"`order=2` is for flows, which need `t` and no `y`, but this is a {kind}")
    if lags > 1 and kind != "map":
        raise ValueError(f"`lags` is for maps, but this is a {kind}: see `discrete=True`")

    states, variables = _tables("x", x)
    if names is not None:
        if isinstance(names, str) or len(names) != len(variables):
            raise ValueError(f"`names` must list {len(variables)} names, one a variable: {names!r}")
        variables = tuple(map(str, names))
    inputs, controls = _beside("u", u, states)
    outputs, targets = _beside("y", y, states)
    times = _times(t, states)

    step = None if t is None else float(np.median([typical_step(each) for each in times]))
    signature = Signature(kind, variables, controls, targets, order, lags, step)
    for group in (signature.inputs, targets):
        if repeated := [name for name, count in Counter(group).items() if count > 1]:
            raise ValueError(f"names must differ, but {repeated[0]!r} is a duplicate")
    return Record(
        [Run(*parts) for parts in zip(states, times, inputs, outputs, strict=True)], signature
    )


def typical_step(t: float | np.ndarray, quantile: float = 0.5) -> float:
    if isinstance(t, float):
        return t
    starts = np.arange(0, len(t) - 1, max(len(t) // 10_000, 1))
    return float(np.quantile(t[starts + 1] - t[starts], quantile))


def _is_list_of_runs(value: Any) -> bool:
    """A list of arrays is a list of runs, but a list of lists of numbers is one table."""
    if not isinstance(value, list | tuple) or not value:
        return getattr(value, "ndim", 0) == 3
    first = value[0]
    return isinstance(first, Mapping) or getattr(first, "ndim", 0) > 0 or np.ndim(first) == 2


def _tables(name: str, value: Any) -> tuple[list[np.ndarray], tuple[str, ...]]:
    runs = list(value) if _is_list_of_runs(value) else [value]
    if not runs:
        raise ValueError(f"`{name}` is empty")
    first, columns = _table(name, runs[0])
    arrays = [first]
    for number, run in enumerate(runs[1:], 1):
        array, labels = _table(name, run)
        if array.shape[1] != first.shape[1] or (columns and labels and {*labels} != {*columns}):
            raise ValueError(
                f"run {number} of `{name}` has columns {labels or array.shape[1]} "
                f"but run 0 has {columns or first.shape[1]}"
            )
        reordered = columns and labels and labels != columns
        arrays.append(array[:, [labels.index(c) for c in columns]] if reordered else array)
    return arrays, columns or tuple(f"{name}{i}" for i in range(first.shape[1]))


def _table(name: str, value: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    """One run as (samples, columns), with the names it carries."""
    labels: list[Any] = []
    if isinstance(value, Mapping):
        labels, columns = list(value), [_numbers(name, v).reshape(-1) for v in value.values()]
        if len({len(column) for column in columns}) != 1:
            raise ValueError(f"the entries of `{name}` have lengths {[len(c) for c in columns]}")
        value = np.column_stack(columns)
    elif hasattr(value, "columns"):
        labels = list(value.columns)
    elif hasattr(value, "iloc") and value.name is not None:
        labels = [value.name]
    array = _numbers(name, value)
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"`{name}` must have shape (samples, variables), not {array.shape}")
    unnamed = all(isinstance(label, Integral) for label in labels)
    return array.reshape(len(array), -1), () if unnamed else tuple(map(str, labels))


def _numbers(name: str, value: Any) -> np.ndarray:
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        value = value.float() if value.dtype == torch.bfloat16 else value
    try:
        array = (
            np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else np.asarray(value)
        )
        if array.dtype == object:
            frame = hasattr(value, "iloc")
            array = value.to_numpy(float, na_value=np.nan) if frame else array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be a table of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"`{name}` must hold real numbers, not {array.dtype}")
    return array


def _beside(
    name: str, value: Any, states: list[np.ndarray]
) -> tuple[list[np.ndarray], tuple[str, ...]]:
    """Controls or targets, which are sampled like the states."""
    if value is None:
        return [np.empty((len(x), 0)) for x in states], ()
    if callable(value):
        raise ValueError(f"`{name}` must hold samples, one for each of `x`, not a function")
    arrays, labels = _tables(name, value)
    _check_lengths(name, arrays, states)
    return arrays, labels


def _check_lengths(name: str, arrays: Sequence[Any], states: list[np.ndarray]) -> None:
    if len(arrays) != len(states):
        raise ValueError(f"`{name}` has {len(arrays)} runs but `x` has {len(states)}")
    for number, (array, x) in enumerate(zip(arrays, states, strict=True)):
        if np.ndim(array) and len(array) != len(x):
            where = f" in run {number}" if len(states) > 1 else ""
            raise ValueError(
                f"`{name}` has {len(array)} values but `x` has {len(x)} samples{where}"
            )


def _times(t: Any, states: list[np.ndarray]) -> list[float | np.ndarray]:
    listed = isinstance(t, list | tuple) and len(t) > 0
    if listed and len(t) == len(states[0]) and np.size(t[0]) == 1 and len(t) != len(states):
        listed = False
    each = list(t) if listed else [1.0 if t is None else t] * len(states)
    if len(states) == 1 and len(each) > 1 and np.size(each[0]) == 1:
        each = [t]
    _check_lengths("t", each, states)
    return [_clock(value) for value in each]


def _clock(value: Any) -> float | np.ndarray:
    """One run's times, reduced to their step if they are even to within their precision."""
    if (
        hasattr(value, "dtype")
        and getattr(value.dtype, "kind", "") in ("m", "M")
        and np.ndim(value)
    ):
        stamps = np.asarray(value)
        value = (stamps - stamps[0]).astype("timedelta64[ns]") / np.timedelta64(1, "s")
    t = _numbers("t", value)
    if t.ndim == 0:
        if isinstance(value, bool) or not 0 < t < np.inf:
            raise ValueError(f"a step `t` must be positive and finite, not {value!r}")
        return float(value if isinstance(value, Real) else t)
    if t.size != len(t):
        raise ValueError(f"`t` must be a step or one time a sample, but has shape {t.shape}")
    t = t.reshape(-1)
    step = float(t[-1] - t[0]) / (len(t) - 1) if len(t) > 1 and t[-1] > t[0] else 1.0
    rounding = (
        np.finfo(t.dtype).eps * float(max(abs(t[0]), abs(t[-1]))) if t.dtype.kind == "f" else 0
    )
    even = True
    for part in chunks(len(t), 4, overlap=1):
        times = t[part]
        if not np.isfinite(times).all():
            raise ValueError(
                f"`t` is not finite at sample {part.start + np.isfinite(times).argmin()}"
            )
        if (unordered := times[1:] <= times[:-1]).any():
            i = part.start + int(unordered.argmax())
            raise ValueError(f"`t` must increase, but sample {i + 1} has {t[i + 1]} after {t[i]}")
        drift = (times - t[0]) - step * np.arange(part.start, part.stop)
        even = even and np.abs(drift).max() <= 2 * rounding + 1e-7 * step
    return step if even else t
