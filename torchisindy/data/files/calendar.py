"""Time that a table spreads over several columns, such as a year, a month and a day."""

import re

import pandas as pd

from torchisindy.data.files.cells import MONTHS, Kind
from torchisindy.data.files.columns import Columns
from torchisindy.data.files.names import TimeClaim, time_claim
from torchisindy.data.files.numbers import texts
from torchisindy.data.files.sheet import listed

_NAMES = {
    "year": "year|yr|yy(?:yy)?|jahr",
    "quarter": "quarter|qtr",
    "month": "month|mo|mon|mm|monat",
    "day": "day|dy|dd|tag",
    "doy": "doy|day.?of.?year|yday|jday|julian.?day",
    "hour": "hour|hr|hh|stunde",
    "minute": "minute|min|mm",
    "second": "second|sec|ss",
}
# Each part may follow one of these. A table may begin with a year, a date, a day or an hour.
_AFTER = {
    "quarter": ["year"],
    "month": ["year"],
    "doy": ["year"],
    "day": ["month"],
    "hour": ["date", "day", "doy"],
    "minute": ["hour"],
    "second": ["minute"],
}
_RANGES = {"quarter": (1, 4), "month": (1, 12), "day": (1, 31), "doy": (1, 366), "hour": (0, 24)}
_SECONDS = {"day": 86400, "doy": 86400, "hour": 3600, "minute": 60, "second": 1}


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
            raise ValueError(f"{sheet.row_word} {is_wrong.idxmax()} has a date that does not exist")
    columns.forget(first)
    sheet.notes.append(f"joined {listed([sheet.names[k] for k in places])}")
    columns.left = [k for k in columns.left if k not in places[1:]]
    return first


def _parts(columns: Columns) -> tuple[list[int], dict[str, pd.Series]]:
    """Return the columns that make the longest chain of parts, and the values of each part."""
    chains = (_chain(columns, first) for first in ("year", "date", "doy", "day", "hour"))
    return max(chains, key=lambda chain: len(chain[0]))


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
        if not parts:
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
    if not re.fullmatch(_NAMES[part], name.lstrip("#").lower()):
        return None
    if part == "month" and kind is Kind.TEXT:
        numbers = {month: number for number, month in enumerate(MONTHS, 1)}
        values = texts(sheet.frame[column]).str[:3].str.lower().map(numbers)
        return values.reindex(sheet.frame.index).astype(float) if values.notna().all() else None
    if not columns.numbers(column).size:
        return None
    values = columns.floats(column)
    low, high = (0, 1e5) if is_first else _RANGES.get(part, (0, 60))
    is_whole = part == "second" or (values.dropna() % 1 == 0).all()
    # A first part that never repeats is a clock by itself, and the next may say the same again.
    is_alone = is_first and part != "year" and values.is_unique
    return (
        values if is_whole and values.dropna().between(low, high).all() and not is_alone else None
    )


def _moments(parts: dict[str, pd.Series]) -> pd.Series:
    """Return the timestamps, or the elapsed times if there is no year or date."""
    seconds = sum(_SECONDS[part] * values for part, values in parts.items() if part in _SECONDS)
    elapsed = pd.to_timedelta(seconds, unit="s")
    if "date" in parts:
        return parts["date"] + elapsed
    if "year" not in parts:
        return elapsed
    fields = {"year": parts["year"], "month": parts.get("month", 1), "day": parts.get("day", 1)}
    fields["year"] = fields["year"].mask(fields["year"] < 100, fields["year"] + 2000)
    days = pd.to_datetime(pd.DataFrame(fields), errors="coerce")
    return days + elapsed - pd.to_timedelta(86400 * parts.get("day", 1), unit="s")
