"""The argument `t` as each run's step, or as its checked sample times."""

from datetime import date, timedelta
from typing import Any

import numpy as np

from torchisindy.data.chunks import chunks
from torchisindy.data.tables import check_lengths, numbers

Clock = float | np.ndarray
"""The step, where sampling is even; otherwise each sample's time."""

# Times that stray less than this many steps from an even grid were only rounded.
EVEN = 1e-7
# Rows of one time that must be told apart are this share of the shortest step from each other.
INSTANT = 1e-5
# Enough steps to tell the usual one.
SURVEYED_STEPS = 10_000


def read_times(t: Any, states: list[np.ndarray]) -> list[Clock]:
    """A clock for each run. Dates and durations count in seconds."""
    if _one_for_each_run(t, states):
        arrays = [_as_numbers(each) for each in t]
    else:
        arrays = [_as_numbers(1.0 if t is None else t)] * len(states)
    check_lengths("t", arrays, states)
    return [_clock(array) if array.ndim else _step(array) for array in arrays]


def typical_step(t: Clock, quantile: float = 0.5) -> float:
    if isinstance(t, float):
        return t
    starts = np.arange(0, len(t) - 1, max(len(t) // SURVEYED_STEPS, 1))
    return float(np.quantile(t[starts + 1] - t[starts], quantile))


def apart(t: np.ndarray, is_event: np.ndarray) -> np.ndarray:
    """Return sorted times, in which each event has an instant of its own among rows of one time.

    The order of the rows is kept, so a value that is listed before a dose was measured before it.
    """
    steps = np.diff(t)
    is_parted = (steps == 0) & (is_event[1:] | is_event[:-1])
    if not is_parted.any():
        return t
    parted = np.append(0, is_parted.cumsum())
    instant = INSTANT * (steps[steps > 0].min() if steps.any() else 1.0)
    return t + instant * (parted - parted[np.searchsorted(t, t)])


def _one_for_each_run(t: Any, states: list[np.ndarray]) -> bool:
    """Whether `t` lists steps or times by run, rather than being the one for all of them."""
    runs, samples = len(states), len(states[0])
    if isinstance(t, list | tuple) and t:
        nested = isinstance(t[0], list | tuple) or getattr(t[0], "ndim", 0) > 0
        return len(t) == runs or (len(t) != samples and (nested or runs > 1))
    shape = getattr(t, "shape", ())
    if not shape or hasattr(t, "columns") or shape[0] != runs:
        return False
    return runs != samples or shape[1:] == (samples,)


def _as_numbers(value: Any) -> np.ndarray:
    t = numbers("t", in_seconds(value))
    if t.dtype.kind == "b":
        raise ValueError("`t` must hold real numbers, not bool")
    # Differences of narrow integers overflow.
    return t.astype(float) if t.dtype.kind != "f" and t.dtype.itemsize < 8 else t


def in_seconds(value: Any) -> Any:
    """Dates, from the first, and durations. Anything else is left as it is."""
    if isinstance(value, timedelta):
        return value.total_seconds()
    if isinstance(value, list | tuple):
        if not value or not isinstance(value[0], date | timedelta | np.generic):
            return value
    elif not isinstance(value, np.ndarray | np.generic) and not hasattr(value, "to_numpy"):
        return value
    stamps = np.asarray(value)
    if not stamps.size:
        return value
    first = stamps.flat[0]
    if stamps.dtype.kind == "M" and stamps.ndim:
        if np.datetime_data(stamps.dtype)[0] in ("Y", "M"):  # These have no fixed length.
            stamps = stamps.astype("datetime64[D]")
        return (stamps - first) / np.timedelta64(1, "s")
    if stamps.dtype.kind == "m":
        return stamps / np.timedelta64(1, "s")
    if isinstance(first, date | timedelta) and stamps.ndim:
        try:
            return [(stamp - first).total_seconds() for stamp in stamps.flat]
        except TypeError as error:
            raise ValueError(f"`t` must hold times of one kind: {error}") from None
    return value


def _step(t: np.ndarray) -> float:
    if not 0 < t < np.inf:
        raise ValueError(f"a step `t` must be positive and finite, not {t}")
    return float(t)


def _clock(t: np.ndarray) -> Clock:
    """One run's times, reduced to their step if they are even to within their precision."""
    if t.size != len(t):
        raise ValueError(f"`t` must be a step or one time a sample, but has shape {t.shape}")
    t = t.reshape(-1)
    _check_increasing(t)
    if len(t) == 1:
        return 1.0
    step = float(t[-1] - t[0]) / (len(t) - 1)
    precision = float(np.finfo(t.dtype).eps) if t.dtype.kind == "f" else 0.0
    tolerance = EVEN * step + 2 * precision * max(abs(float(t[0])), abs(float(t[-1])))
    for part in chunks(len(t), 4):
        drift = (t[part] - t[0]) - step * np.arange(part.start, part.stop)
        if np.abs(drift).max() > tolerance:
            return t
    return step


def _check_increasing(t: np.ndarray) -> None:
    for part in chunks(len(t), 4, overlap=1):
        times = t[part]
        if not (finite := np.isfinite(times)).all():
            raise ValueError(f"`t` is not finite at sample {part.start + finite.argmin()}")
        if (unordered := times[1:] <= times[:-1]).any():
            i = part.start + unordered.argmax()
            raise ValueError(f"`t` must increase, but sample {i + 1} has {t[i + 1]} after {t[i]}")
