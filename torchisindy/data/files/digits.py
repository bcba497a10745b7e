"""Dates and times of day that a logger wrote as bare digits, such as 201601312100 or 2350.

They pass for numbers, but a step of ten minutes would then be 10 at one time and 50 at the next.
"""

import re

import numpy as np
import pandas as pd

from torchisindy.data.files.cells import ZONE, Kind
from torchisindy.data.files.columns import Columns
from torchisindy.data.files.names import TimeClaim, hints_at_time, names_a_date, time_claim

# By the number of digits: the layout as people write it, and as `strptime` does.
_DATES = {
    8: ("YYYYMMDD", "%Y%m%d"),
    10: ("YYYYMMDDhh", "%Y%m%d%H"),
    12: ("YYYYMMDDhhmm", "%Y%m%d%H%M"),
    14: ("YYYYMMDDhhmmss", "%Y%m%d%H%M%S"),
}
_EPOCH_DIGITS = 10
"""A count of seconds since 1970 has this many, so a date of no more must be named as one."""
_CLOCK_LAYOUT = re.compile(r"hhmm|hrmn", re.IGNORECASE)
_EVEN_SHARE = 0.9
"""The other steps of an even clock are gaps, or midnights."""


def spell_out_digits(columns: Columns, time: int | None) -> None:
    """Turn each column of such digits into timestamps. `time` is the one that the caller named."""
    sheet = columns.sheet
    for k in columns.left:
        name = sheet.names[k]
        may_be_clock = re.fullmatch(rf"(?i:time)|{ZONE}", name) or _CLOCK_LAYOUT.search(name)
        is_time = k == time or time_claim(name) is TimeClaim.NAMED
        may_be_time = (may_be_clock or hints_at_time(name)) and not columns.is_picked(k)
        if not (is_time or may_be_time) or not columns.numbers(k).size:
            continue
        numbers = columns.floats(k).dropna()
        found = _as_dates(numbers, name) or (_as_clock(numbers, name) if may_be_clock else None)
        if found:
            layout, stamps = found
            sheet.frame[k] = stamps.astype(object).reindex(sheet.frame.index)
            sheet.notes.append(f"took {sheet.title(k)} as {layout}")
            columns.kinds[k] = Kind.STAMP
            columns.forget(k)


def _as_dates(numbers: pd.Series, name: str) -> tuple[str, pd.Series] | None:
    """Return the layout and the timestamps, if every number is a date that exists."""
    digits = len(f"{numbers.iloc[0]:.0f}")
    if digits not in _DATES or (digits <= _EPOCH_DIGITS and not names_a_date(name)):
        return None
    years = numbers // 10 ** (digits - 4)
    if not (years.between(1000, 2999).all() and (numbers % 1 == 0).all()):
        return None
    layout, form = _DATES[digits]
    moments = pd.to_datetime(numbers.astype("int64").astype(str), format=form, errors="coerce")
    if moments.isna().any():
        return None
    return layout, moments.dt.strftime("%Y-%m-%d %H:%M:%S" if "h" in layout else "%Y-%m-%d")


def _as_clock(numbers: pd.Series, name: str) -> tuple[str, pd.Series] | None:
    """Return the layout and the times of day, if the name or the steps show a clock."""
    if not numbers.between(0, 24_00_00).all():
        return None
    has_seconds = numbers.max() > 24_00 or "ss" in name.lower()
    hours, rest = divmod(numbers if has_seconds else 100 * numbers, 1_00_00)
    minutes, seconds = divmod(rest, 100)
    if (minutes >= 60).any() or (seconds >= 60).any() or (minutes % 1).any():
        return None
    counted = (3600 * hours + 60 * minutes + seconds) / (1 if has_seconds else 60)
    if not (_CLOCK_LAYOUT.search(name) or _carries_at_sixty(numbers, counted)):
        return None
    parts = zip(hours, minutes, seconds, strict=True)
    clock = [f"{hour:02.0f}:{minute:02.0f}:{second:09.6f}" for hour, minute, second in parts]
    return "hhmmss" if has_seconds else "hhmm", pd.Series(clock, numbers.index)


def _carries_at_sixty(numbers: pd.Series, counted: pd.Series) -> bool:
    """Say whether the numbers leap just where a clock carries, and the clock steps evenly.

    One leap shows nothing, since 40, 50, 100 is also a usual end to a schedule of samples.
    """
    steps = np.diff(counted)
    if steps.size == 0:
        return False
    is_usual = np.isclose(steps, np.median(steps))
    if is_usual.mean() < _EVEN_SHARE:
        return False
    as_numbers = np.diff(numbers)[is_usual]
    return bool((~np.isclose(as_numbers, as_numbers.min())).sum() >= 2)
