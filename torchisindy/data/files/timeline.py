"""Which column is time, and the sample times that it holds.

Time is the first of these that a table has, and two of equal rank are an error:

1. the parts of a date, or a date and a time of day, joined;
2. a column named `t`, `time`, `timestamp` or the like, with or without a unit;
3. a column of timestamps, under any name;
4. a column named `year`;
5. a column named `T`, `day`, `hour` or the like, if it steps evenly. One that moves one way
   unevenly is an error, since it may be a temperature;
6. a saved index of fractional numbers that moves one way, or a first column with no name that steps
   evenly. A measured variable is hardly ever so regular. An oscilloscope's `X` counts as no name;
7. any other column that steps evenly in each run, if it has no name or one with a word such as
   `time`;
8. a column such as `age` that starts again just where a label changes.
"""

import re

import numpy as np
import pandas as pd

from torchisindy.data.files.calendar import joined_calendar, take_fractions
from torchisindy.data.files.cells import Kind
from torchisindy.data.files.columns import Columns
from torchisindy.data.files.digits import spell_out_digits
from torchisindy.data.files.names import (
    TimeClaim,
    hints_at_time,
    is_time_unit,
    mentions_time,
    names_a_clock,
    names_a_date,
    names_a_saved_index,
    names_a_scopes_axis,
    time_claim,
)
from torchisindy.data.files.numbers import column_kind, texts
from torchisindy.data.files.options import SECONDS_IN
from torchisindy.data.files.sheet import listed
from torchisindy.data.files.stamps import serial_dates_to_seconds, stamp_parts, to_seconds

_MIN_EVEN_SAMPLES = 5
_GRID_TOLERANCE = 0.05
"""In steps. It allows for rounded times, but not for a variable that merely drifts."""
_CLOCKS_DIFFER = 1e-3
"""As a share of their deviation. It allows for rounding, but not for a measurement's noise."""


def take_time(columns: Columns) -> int | None:
    """Remove the time column, and any row numbers, from `columns`. Returns its position."""
    wanted = columns.options.time
    time = columns.find(wanted, "time") if isinstance(wanted, str) else None
    if wanted is not False:
        spell_out_digits(columns, time)
        time = _join_date_and_clock(columns, time)
        time = joined_calendar(columns) if time is None else time
    if time is not None:
        columns.left.remove(time)
    columns.drop_row_numbers()
    if time is None and wanted is not False:
        time = _claimed_time(columns)
        if time is None:
            time = _unnamed_time(columns)
        if time is None:
            time = _likely_time(columns)
        if time is None:
            time = _clock_of_subjects(columns)
        if time is not None:
            columns.left.remove(time)
        elif wanted:
            raise ValueError("no column looks like time; name it with --time")
    return time


def sample_times(columns: Columns, time: int) -> tuple[pd.Series, str | None]:
    """The times, NaN where missing, and their unit if they were counted from timestamps."""
    sheet = columns.sheet
    options = columns.options
    kind = columns.kinds[time]
    if kind is Kind.MISSING:
        raise ValueError(f"{sheet.title(time)} has no times; pass --no-time or another --time")
    if kind is Kind.STAMP:
        seconds = to_seconds(sheet, time, options.date_order)
        seconds += take_fractions(columns, seconds)
        seconds -= seconds.min()
    else:
        numbers = columns.floats(time)
        if (infinite := np.isinf(numbers)).any():
            raise ValueError(f"{sheet.cite(time, infinite.idxmax())} is not a finite time")
        seconds = serial_dates_to_seconds(numbers, sheet.names[time], sheet.notes)
        if seconds is None:
            if options.time_unit != "s":
                sheet.notes.append("ignored --time-unit, which is for timestamps")
            return numbers, None
    return seconds / SECONDS_IN[options.time_unit], options.time_unit


def _join_date_and_clock(columns: Columns, time: int | None) -> int | None:
    """Loggers often put the date and the time of day in two columns. Together they are time."""
    sheet = columns.sheet
    stamps = [k for k in columns.left if columns.kinds[k] is Kind.STAMP]
    if len(stamps) != 2 or time not in (None, *stamps):
        return time
    date, clock = sorted(stamps, key=lambda k: "date" not in stamp_parts(sheet.frame[k]))
    if [stamp_parts(sheet.frame[k]) for k in (date, clock)] != [{"date"}, {"clock"}]:
        return time
    sheet.frame[clock] = texts(sheet.frame[date]) + " " + texts(sheet.frame[clock])
    sheet.notes.append(f"joined {sheet.title(date)} to {sheet.title(clock)}")
    columns.kinds[clock] = column_kind(sheet.frame[clock])  # empty, if no row has both
    columns.left.remove(date)
    return clock


def _claimed_time(columns: Columns) -> int | None:
    sheet = columns.sheet
    claims = {column: _claim(columns, column) for column in columns.left}
    strongest = max(claims.values(), default=TimeClaim.NONE)
    if strongest is TimeClaim.NONE:
        return None
    time, *rivals = (column for column, claim in claims.items() if claim is strongest)
    if rivals:
        labels = columns.labels()
        names = listed([labels[column] for column in (time, *rivals)])
        raise ValueError(f"each of {names} may be time; name one with --time, or pass --no-time")
    if strongest is TimeClaim.POSSIBLE and not is_even(np.unique(columns.numbers(time))):
        raise ValueError(
            f"{sheet.title(time)} moves one way in uneven steps, so it may be time or a variable; "
            f"pass --time {sheet.names[time]} or --no-time"
        )
    return time


def _claim(columns: Columns, column: int) -> TimeClaim:
    name, kind = columns.sheet.names[column], columns.kinds[column]
    claim = time_claim(name)
    if kind is Kind.STAMP:
        # Beside `t`, a `date` tells when the run was made. Alone, any timestamps will do.
        return (
            claim if claim is TimeClaim.NAMED and not names_a_date(name) else TimeClaim.TIMESTAMPS
        )
    if claim is TimeClaim.POSSIBLE and (
        columns.is_picked(column) or not _moves_one_way(columns, column)
    ):
        return TimeClaim.NONE
    return claim


def _unnamed_time(columns: Columns) -> int | None:
    """A first column with no name is time if it steps evenly, as no measured variable does."""
    if len(columns.left) < 2:
        return None
    sheet = columns.sheet
    first = columns.left[0]
    is_index = names_a_saved_index(sheet.names[first])
    if sheet.names[first] and not (is_index or _starts_with_a_scopes_times(columns)):
        return None
    if not _is_monotonic(values := columns.numbers(first)):
        return None
    if is_index or (len(values) >= _MIN_EVEN_SAMPLES and is_even(values)):
        reason = "it is a saved index" if is_index else "it steps evenly"
        sheet.notes.append(f"took column {first + 1} as time since {reason} (--no-time keeps it)")
        return first
    label = sheet.names[first] or f"x{first}"
    sheet.notes.append(f"kept column {first + 1} as a variable (--time {label} makes it time)")
    return None


def _starts_with_a_scopes_times(columns: Columns) -> bool:
    """Say whether an oscilloscope's `X` holds times. On some models it only counts the samples."""
    names = [columns.sheet.names[k] for k in columns.left]
    return names_a_scopes_axis(names) and bool((columns.numbers(columns.left[0]) % 1).any())


def _likely_time(columns: Columns) -> int | None:
    """Any other column that steps evenly in each run, with no name or one like `log time`.

    If time is wanted, one with such a name need only move one way, as need a first one in seconds.
    """
    sheet = columns.sheet
    for k in columns.left if len(columns.left) > 1 else ():
        name = sheet.names[k]
        unit = sheet.unit(k) or "".join(re.findall(r"[(\[](.*)[)\]]", name))
        hinted = columns.options.wants_time and hints_at_time(name)
        hinted |= k == columns.left[0] and is_time_unit(unit)
        if columns.is_picked(k) or not (hinted or mentions_time(name) or not name):
            continue
        values = columns.numbers(k)
        restarts = np.flatnonzero(np.diff(values) < 0)[: len(values) // _MIN_EVEN_SAMPLES]
        pieces = np.split(values, 1 + restarts)
        rises = all(len(p) >= _MIN_EVEN_SAMPLES and _is_monotonic(p) for p in pieces)
        even = rises and all(map(is_even, pieces))
        if even or (hinted and (rises or _moves_one_way(columns, k))):
            sheet.notes[:] = [note for note in sheet.notes if not note.startswith("kept column")]
            reason = "steps evenly" if even else "moves one way"
            sheet.notes.append(
                f"took {sheet.title(k)} as time since it {reason} (--no-time keeps it)"
            )
            return k
    return None


def _clock_of_subjects(columns: Columns) -> int | None:
    """Return a column such as `age` that starts again just where a label changes."""
    sheet = columns.sheet
    for k in columns.left if len(columns.left) > 1 else ():
        values = columns.numbers(k) if names_a_clock(sheet.names[k]) else np.empty(0)
        if columns.is_picked(k) or len(values) < len(sheet.frame):
            continue
        # As in a single run, a `day` that steps unevenly is time only where time is wanted.
        may_be_variable = time_claim(sheet.names[k]) is TimeClaim.POSSIBLE
        if may_be_variable and not (columns.options.wants_time or is_even(np.unique(values))):
            continue
        restarts = np.diff(values) < 0
        labels = [sheet.frame[other].to_numpy() for other in columns.left if other != k]
        is_labelled = any(np.array_equal(each[1:] != each[:-1], restarts) for each in labels)
        if restarts.any() and is_labelled and (np.diff(values) > 0).mean() > 1 / 2:
            sheet.notes.append(f"took {sheet.title(k)} as time in each run (--no-time keeps it)")
            return k
    return None


def _moves_one_way(columns: Columns, column: int) -> bool:
    """In the whole file, or in each run that a column names: evenly, unless time is wanted."""
    values = columns.numbers(column)
    sheet = columns.sheet
    if _is_monotonic(values) or len(values) < len(sheet.frame):
        return _is_monotonic(values)
    runs = [k for k in columns.left if sheet.names[k] in (columns.options.runs or ())]
    runs += sheet.run_columns(columns.left)
    if not (runs and (columns.options.wants_time or is_even(np.unique(values)))):
        return False
    groups = columns.floats(column).groupby([sheet.frame[k] for k in runs])
    return all(len(each) == 1 or _is_monotonic(each.to_numpy()) for _, each in groups)


def _is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values) if np.isfinite(values).all() else np.empty(0)
    return steps.size > 0 and bool((steps > 0).all() or (steps < 0).all())


def tells_the_time(column: pd.Series, t: np.ndarray | None) -> bool:
    """Say whether a column such as `Test time` is the times `t` again, in its own unit."""
    if t is None or len(t) < _MIN_EVEN_SAMPLES or not mentions_time(str(column.name)):
        return False
    if not (np.isfinite(column).all() and column.nunique() > 1):
        return False
    unexplained_variance = 1 - np.corrcoef(column, t)[0, 1] ** 2
    return bool(unexplained_variance < _CLOCKS_DIFFER**2)


def is_even(values: np.ndarray) -> bool:
    """Whether monotonic values lie on an even grid. Up to a tenth of the steps may be gaps."""
    if len(steps := np.diff(values)) == 0:
        return True
    if np.median(steps) == 0:
        return False
    strides = np.maximum(np.round(steps / np.median(steps)), 1)
    ticks = np.concatenate([[0], np.cumsum(strides)])
    positions = (values - values[0]) / (values[-1] - values[0]) * ticks[-1]
    return bool(np.mean(strides > 1) <= 0.1 and np.abs(positions - ticks).max() <= _GRID_TOLERANCE)
