"""Dates and clock times, however spelled, to elapsed seconds."""

import re

import numpy as np
import pandas as pd

from torchisindy.data.files.cells import MONTHS, match_stamp
from torchisindy.data.files.names import names_a_date
from torchisindy.data.files.numbers import texts
from torchisindy.data.files.options import DATE_ORDERS
from torchisindy.data.files.sheet import Sheet, listed

_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_SERIAL_DAYS = (20_000, 80_000)
"""A spreadsheet's numbers for the days of 1954 to 2119."""
GAP = 3
"""A step across midnight may be this many times the longest of the others."""


def to_seconds(sheet: Sheet, column: int, date_order: str | None) -> pd.Series:
    """Seconds from the earliest timestamp in a column, and NaN where there is none."""
    stored = sheet.frame[column]
    if stored.dtype.kind in "mM":
        return _elapsed(stored)
    if re.match(r"\d{4}-\d\d-\d\d", str(stored.iloc[0])):  # the usual case, at pandas' own speed
        moments = _parse_iso(stored)
        if texts(stored[moments.isna()]).empty:
            return _elapsed(moments)

    cells = texts(stored)
    matches = cells.map(match_stamp)
    _check_one_zone(sheet, column, matches)
    if any(match and match["date"] for match in matches):
        seconds = _elapsed(_read_dates(sheet, column, matches, date_order))
    else:
        seconds = clock_seconds(matches)
        _check_all_read(sheet, column, seconds)
        if re.fullmatch(r"\d+:\d\d", cells.iloc[0]):
            sheet.notes.append(f"took {cells.iloc[0]!r} as hours and minutes")
        seconds = _unwound(sheet, seconds, cells.iloc[0])
    return (seconds - seconds.min()).reindex(stored.index)


def _check_one_zone(sheet: Sheet, column: int, matches: pd.Series) -> None:
    """Refuse a change between named zones, since a name such as CST has several meanings."""
    named = (match["zone"] for match in matches if match and match["zone"] and not match["offset"])
    zones = sorted({zone.upper().replace("GMT", "UTC") for zone in named})
    if len(zones) > 1:
        raise ValueError(
            f"{sheet.title(column)} mixes the time zones {listed(zones)}; "
            "write them as offsets such as +01:00, or pass --no-time"
        )


def _unwound(sheet: Sheet, seconds: pd.Series, example: str) -> pd.Series:
    """Return the readings of a clock, counted on wherever it has come full circle.

    It has if a step back is then no longer than the other steps, and no new run begins there.
    """
    steps = seconds.diff()
    sign = -1 if (steps < 0).sum() > (steps > 0).sum() else 1
    steps *= sign
    labels = sheet.frame.loc[seconds.index, sheet.run_columns(sheet.frame)].astype(str)
    is_back = (steps < 0) & labels.eq(labels.shift()).all(axis=1)
    dials = {"midnight": 24 * 3600, "12 o'clock": 12 * 3600}
    if re.fullmatch(r"\d+:\d\d[.,]\d+", example):
        dials["the hour"] = 3600
    for mark, period in dials.items():
        onward = steps[is_back] + period
        if (
            is_back.any()
            and seconds.max() <= period + 3600
            and onward.between(0, GAP * steps.max()).all()
        ):
            sheet.notes.append(f"the clock passes {mark}")
            return seconds + sign * period * is_back.cumsum()
    return seconds


def serial_dates_to_seconds(numbers: pd.Series, name: str, notes: list[str]) -> pd.Series | None:
    """Return elapsed seconds, if a heading such as `date` stands over a spreadsheet's dates."""
    if not numbers.dropna().between(*_SERIAL_DAYS).all():
        return None
    if names_a_date(name):
        notes.append("took the dates as spreadsheet serial numbers")
        return ((numbers - numbers.min()) * 86400).round(3)
    if "stamp" in name.lower():  # They are as likely to be a logger's milliseconds.
        notes.append("kept the times as numbers (if they are spreadsheet dates, they are days)")
    return None


def stamp_parts(column: pd.Series) -> set[str]:
    """Which of "date" and "clock" a column's first timestamp has."""
    sample = texts(column.iloc[:100])
    match = None if sample.empty else match_stamp(sample.iloc[0])
    return {part for part in ("date", "clock") if match and match[part]}


def _elapsed(moments: pd.Series) -> pd.Series:
    return (moments - moments.min()) / pd.Timedelta(seconds=1)


def _parse_iso(cells: pd.Series) -> pd.Series:
    return pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")


def _check_all_read(sheet: Sheet, column: int, values: pd.Series, hint: str = "") -> None:
    if values.isna().any():
        raise ValueError(
            f"{sheet.cite(column, values.isna().idxmax())} is not a date or time{hint}"
        )


def _read_dates(sheet: Sheet, column: int, matches: pd.Series, order: str | None) -> pd.Series:
    """Try each order of day and month, and accept only one that the column itself singles out."""
    rows = matches.index
    example = next(match["date"] for match in matches if match and match["date"])
    orders = [order] if order else _possible_orders(example)
    # A logger may close each day at 24:00, which is the start of the next.
    ends_day = pd.Series([bool(m and _clock_fields(m)[0] == 24) for m in matches], rows)
    readings = {
        order: _parse_iso(pd.Series([_as_iso(m, order) if m else None for m in matches], rows))
        + pd.to_timedelta(ends_day.astype(int), unit="D")
        for order in orders
    }
    closest = min(readings.values(), key=lambda moments: moments.isna().sum())
    _check_all_read(sheet, column, closest, f" with --date-order {order}" if order else "")

    valid = {order: moments for order, moments in readings.items() if moments.notna().all()}
    ordered = {
        order: moments
        for order, moments in valid.items()
        if moments.is_monotonic_increasing or moments.is_monotonic_decreasing
    }
    (chosen, moments), *rivals = (ordered or valid).items()
    for rival, others in rivals:
        if not _elapsed(moments).equals(_elapsed(others)):
            raise ValueError(
                f"{sheet.cite(column, (moments != others).idxmax())} may be "
                f"{_ORDER_WORDS[chosen]} or {_ORDER_WORDS[rival]}; "
                f"pass --date-order {chosen} or --date-order {rival}"
            )
    if len(orders) > 1 and not rivals:
        sheet.notes.append(f"dates are {_ORDER_WORDS[chosen]}")
    return moments


def _possible_orders(date: str) -> list[str]:
    if re.fullmatch(r"\d\d-\d\d-\d\d", date):
        return list(DATE_ORDERS)
    # Points are written only where the day comes first.
    return ["dmy", "mdy"] if re.fullmatch(r"\d\d?[-/]\d\d?[-/]\d+", date) else ["dmy"]


def _as_iso(match: re.Match[str], order: str) -> str | None:
    if not match["date"]:
        return None
    year, month, day = _date_fields(match["date"], order)
    hours, minutes, seconds = _clock_fields(match)
    hours = 0 if hours == 24 else hours
    whole, _, fraction = seconds.partition(".")
    clock = f"{hours:02}:{minutes:02}:{whole:0>2}.{fraction or 0}{match['offset'] or ''}"
    return f"{year:04}-{month:02}-{day:02}T{clock}"


def _date_fields(date: str, order: str) -> tuple[int, int, int]:
    """Year, month and day. `order` matters only where the spelling leaves it open."""
    fields = re.findall(r"\d+", date)
    if name := re.search(r"[a-z]{3}", date.lower()):
        fields.insert(-1, str(MONTHS.index(name[0]) + 1))
        order = "dmy"
    elif len(fields[0]) == 4:
        order = "ymd"
    if len(fields) == 2:  # a month stands for its first day
        order = "ymd" if len(fields[0]) == 4 else "myd"
        fields.append("1")
    year, month, day = (fields[order.index(part)] for part in "ymd")
    century = 0 if len(year) > 2 else 2000 if int(year) < 69 else 1900  # as POSIX has it
    return century + int(year), int(month), int(day)


def _clock_fields(match: re.Match[str]) -> tuple[int, int, str]:
    """Hours, minutes and seconds; the last as text, so that no digit is lost."""
    fields = (match["clock"] or "0:00").replace(",", ".").split(":")
    if len(fields) == 2:  # 12:30.5 is a stopwatch's, and 12:30 a clock's
        fields = ["0", *fields] if "." in fields[1] else [*fields, "0"]
    hours = int(fields[0])
    if match["half"]:
        hours = hours % 12 + (12 if match["half"].lower() == "pm" else 0)
    return hours, int(fields[1]), fields[2]


def clock_seconds(matches: pd.Series) -> pd.Series:
    """Return the seconds since midnight of each result of `match_stamp`, or NaN if it is None."""
    return pd.Series([_since_midnight(m) if m else np.nan for m in matches], matches.index)


def _since_midnight(match: re.Match[str]) -> float:
    hours, minutes, seconds = _clock_fields(match)
    return 3600 * hours + 60 * minutes + float(seconds)
