"""Time that a table spreads over several columns, such as a year, a month and a day."""

import re

import numpy as np
import pandas as pd

from torchisindy.data.files.cells import MONTHS, Kind, match_stamp
from torchisindy.data.files.columns import Columns
from torchisindy.data.files.names import TimeClaim, time_claim
from torchisindy.data.files.numbers import texts
from torchisindy.data.files.sheet import listed
from torchisindy.data.files.stamps import GAP, clock_seconds, stamp_parts

_NAMES = {
    "year": "year|yr|yy(?:yy)?|jahr",
    "quarter": "quarter|qtr",
    "month": "month|mo|mon|mmm?|monat",
    "day": "day|dy|dd|tag",
    "doy": "doy|day.?of.?year|yday|jday|julian.?day",
    "hour": "hours?|hr|hh|stunde",
    "minute": "minutes?|min|mm",
    "second": "seconds?|sec|ss",
}
# The names of a column that counts parts of a second, and its unit.
_FRACTIONS = {
    "ms|msecs?|millis(?:ec|econd)?s?": 1e-3,
    "[uµμ]s(?:ecs?)?|micros(?:ec|econd)?s?": 1e-6,
}
# A table may begin with any of these parts.
_FIRST = ("year", "date", "month", "doy", "day", "hour")
# Each part may follow one of these.
_AFTER = {
    "quarter": ["year"],
    "month": ["year"],
    "doy": ["year"],
    "day": ["month"],
    "clock": ["day", "doy"],
    "hour": ["date", "day", "doy"],
    "minute": ["hour"],
    "second": ["minute"],
}
_RANGES = {"quarter": (1, 4), "month": (1, 12), "day": (1, 31), "doy": (1, 366), "hour": (0, 24)}
_SECONDS = {"day": 86400, "doy": 86400, "hour": 3600, "minute": 60, "second": 1, "clock": 1}


def joined_calendar(columns: Columns) -> int | None:
    """Join the parts of a date into the first of their columns, and return that, if there are any.

    A year with only its months or quarters counts in years. All else becomes timestamps.
    """
    sheet = columns.sheet
    places, parts = _parts(columns)
    others = (sheet.names[k] for k in columns.left if k not in places)
    if len(parts) < 2 or any(time_claim(name) is TimeClaim.NAMED for name in others):
        return None
    first = places[0]
    if "year" in parts and parts.keys() <= {"year", "month", "quarter"}:
        share = (parts["month"] - 1) / 12 if "month" in parts else (parts["quarter"] - 1) / 4
        sheet.frame[first] = parts["year"] + share
    else:
        sheet.frame[first] = _moments(parts)
        columns.kinds[first] = Kind.STAMP
        if (is_wrong := sheet.frame[first].isna() & pd.DataFrame(parts).notna().all(axis=1)).any():
            raise ValueError(
                f"{sheet.row_word} {is_wrong.idxmax()} has a date that does not exist; correct it, "
                "or pass --time or --no-time"
            )
    columns.forget(first)
    sheet.notes.append(f"joined {listed([sheet.names[k] for k in places])}")
    columns.left = [k for k in columns.left if k not in places[1:]]
    return first


def _parts(columns: Columns) -> tuple[list[int], dict[str, pd.Series]]:
    """Return the columns that make the longest chain of parts, and the values of each part."""
    chains = [_chain(columns, first) for first in _FIRST]
    chains = [(places, parts) for places, parts in chains if not _first_is_a_label(parts)]
    return max(chains, key=lambda chain: len(chain[0]))


def _first_is_a_label(parts: dict[str, pd.Series]) -> bool:
    """Say whether a month or a day with no year only says when each experiment was made.

    It does if the one part after it is a clock by itself, or if each day holds only a few hours.
    """
    first = next(iter(parts), None)
    if len(parts) < 2 or first not in ("month", "day"):
        return False
    if len(parts) == 2 and parts[first].nunique() == 1:
        return True
    steps = _moments(parts).diff().abs()
    is_new = parts[first].diff().abs() > 0
    return bool(steps[is_new].median() > GAP * steps[~is_new].max())


def _chain(columns: Columns, first: str) -> tuple[list[int], dict[str, pd.Series]]:
    places: list[int] = []
    parts: dict[str, pd.Series] = {}
    for part in [first, *_AFTER]:
        if part in parts or (parts and list(parts)[-1] not in _AFTER.get(part, ())):
            continue
        for k in (k for k in columns.left if k not in places):
            if (values := _values(columns, k, part, is_first=not parts)) is not None:
                places.append(k)
                parts[part] = values
                break
        # A part with a fraction, such as the hour 12.5, already says what the next one would.
        if not parts or (part in _SECONDS and part in parts and (parts[part] % 1).any()):
            break
    return places, parts


def _values(columns: Columns, column: int, part: str, is_first: bool) -> pd.Series | None:
    """Return the column as that part of a date, if its name and its values allow it."""
    sheet, kind = columns.sheet, columns.kinds[column]
    name = sheet.names[column]
    if columns.is_picked(column) or name in (columns.options.runs or ()):
        return None
    if part == "date":
        cells = texts(sheet.frame[column]) if kind is Kind.STAMP else pd.Series()
        if cells.empty or not cells.str.fullmatch(r"\d{4}-\d\d-\d\d").all():
            return None
        return pd.to_datetime(cells, errors="coerce").reindex(sheet.frame.index)
    if part == "clock":
        return _time_of_day(sheet.frame[column]) if kind is Kind.STAMP else None
    if not _is_named(name, _NAMES[part]):
        return None
    if part == "month" and kind is Kind.TEXT:
        numbers = {month: number for number, month in enumerate(MONTHS, 1)}
        values = texts(sheet.frame[column]).str[:3].str.lower().map(numbers)
        return values.reindex(sheet.frame.index).astype(float) if values.notna().all() else None
    if not columns.numbers(column).size:
        return None
    values = columns.floats(column)
    low, high = (0, 1e5) if is_first and part != "month" else _RANGES.get(part, (0, 60))
    is_whole = part in ("hour", "minute", "second") or (values.dropna() % 1 == 0).all()
    # A first part that never repeats is a clock by itself, and the next may say the same again.
    is_alone = is_first and part != "year" and values.is_unique
    return (
        values if is_whole and values.dropna().between(low, high).all() and not is_alone else None
    )


def _time_of_day(cells: pd.Series) -> pd.Series | None:
    """Return the seconds since midnight, if each cell is a clock that stays within one day."""
    if stamp_parts(cells) != {"clock"}:
        return None
    seconds = clock_seconds(texts(cells).map(match_stamp))
    return seconds.reindex(cells.index) if (seconds <= _SECONDS["day"]).all() else None


def _is_named(name: str, pattern: str) -> bool:
    """Say whether it matches, without a remark in brackets, and in each of two spellings."""
    bare = re.sub(r" ?[(\[].*[)\]]$", "", name.lstrip("#").lower())
    return all(re.fullmatch(pattern, spelling) for spelling in bare.split("/"))


def _moments(parts: dict[str, pd.Series]) -> pd.Series:
    """Return the timestamps, or the elapsed times if there is no year or date."""
    seconds = sum(_SECONDS[part] * values for part, values in parts.items() if part in _SECONDS)
    elapsed = pd.to_timedelta(seconds, unit="s")
    if "date" in parts:
        return parts["date"] + elapsed
    if "year" not in parts and "month" not in parts:
        return elapsed
    years = parts["year"] if "year" in parts else _likely_years(parts["month"], parts["day"])
    fields = {"year": years, "month": parts.get("month", 1), "day": parts.get("day", 1)}
    fields["year"] = fields["year"].mask(fields["year"] < 100, fields["year"] + 2000)
    days = pd.to_datetime(pd.DataFrame(fields), errors="coerce")
    return days + elapsed - pd.to_timedelta(86400 * parts.get("day", 1), unit="s")


def _likely_years(months: pd.Series, days: pd.Series) -> pd.Series:
    """Return years that count on after each December, with a leap year only for a 29 February."""
    passed = (months.diff() == -11).cumsum()
    leap_years = passed[(months == 2) & (days == 29)]
    return passed + (2000 - leap_years.iloc[0] if leap_years.size else 2001)


def take_fractions(columns: Columns, seconds: pd.Series) -> pd.Series | float:
    """Take out a column such as `ms` that parts equal timestamps, and return it in seconds."""
    is_repeat = seconds.diff() == 0
    for k in columns.left if is_repeat.any() and len(columns.left) > 1 else ():
        name = columns.sheet.names[k]
        unit = next((unit for names, unit in _FRACTIONS.items() if _is_named(name, names)), None)
        if unit is None or columns.is_picked(k) or not columns.numbers(k).size:
            continue
        fractions = unit * columns.floats(k)
        signs = set(np.sign(fractions.diff()[is_repeat].dropna())) - {0}
        if fractions.dropna().between(0, 1).all() and len(signs) == 1:
            columns.left.remove(k)
            columns.sheet.notes.append(f"joined {columns.sheet.title(k)} to the time")
            return fractions
    return 0.0
