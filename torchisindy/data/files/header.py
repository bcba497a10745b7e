"""Where a table's values start, and which of the rows above them names the columns."""

import re
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from torchisindy.data.fields.tables import SPACE_NAMES
from torchisindy.data.files.cells import Kind, is_value, kind_of, to_number
from torchisindy.data.files.instruments import Plain, clock_in
from torchisindy.data.files.limits import MAX_COLUMNS, check_limit
from torchisindy.data.files.names import (
    SAVED_INDEX,
    TimeClaim,
    is_unit,
    names_the_channels,
    tidy,
    time_claim,
    unescape,
)
from torchisindy.data.files.rows import Row, usual_width
from torchisindy.data.files.sheet import Clock, counted

HEAD_ROWS = 1000
"""How far down a table may start. Instruments write a few hundred lines of settings at most."""


class Header(NamedTuple):
    names: list[str]
    """One for each column: empty where there is none."""
    start: int
    """The number of the first row of values."""
    units: list[str]
    clock: Clock | None
    """The times, if the settings above the table state them."""


def find_header(plain: Plain, wanted: bool | None, row_word: str, notes: list[str]) -> Header:
    """Lay out a table from its first rows. `wanted` is the caller's word on having a header."""
    rows = [row for row in plain.head if row.filled]
    width = _width(rows)
    first = _first_sample(rows, width)
    # Rows with a bad or missing value may precede the first sound one, and must not be lost.
    while first > 0 and _may_be_sample(rows[first - 1], rows[first], rows[: first - 1], width):
        first -= 1
    above = rows[:first]
    body = rows[first:]

    named = None if wanted is False else _best_names(above, body, width, wanted, row_word)
    if named is None and wanted is not False and (wanted or _names_with_numbers(body, row_word)):
        named, *body = body
        above = [*above, named]
    if not body:
        raise ValueError("it has a header but no rows of values")

    if named is None:
        notes.append("no header")
    units = [row for row in above if named and row.number > named.number and not row.is_comment]
    notes += [f"skipped the units {row} on {row_word} {row.number}" for row in units]
    if titles := sum(named is None or row.number < named.number for row in above):
        notes.append(f"skipped {counted(titles, row_word)} above the table")
    clock = clock_in(plain.settings or above)
    names = _told_apart(_names(named, width), above)
    return Header(names, body[0].number, units[0].cells if units else [], clock)


def _width(rows: list[Row]) -> int:
    if not rows:
        raise ValueError("it is empty")
    width = usual_width(rows)
    if width == 0:
        raise ValueError(
            f"it has no rows of numbers in or below {rows[0]}, within {HEAD_ROWS} rows; "
            "if it is a delimited table, name its --separator"
        )
    check_limit(width, MAX_COLUMNS, "columns")
    # A separator at the end of every row makes no column.
    return max(
        max(k for k, cell in enumerate(row.cells, 1) if cell)
        for row in rows
        if len(row.cells) == width
    )


def _first_sample(rows: list[Row], width: int) -> int:
    """The position of the first row with values, and no words, where the table has values."""
    kinds = {
        position: [kind_of(cell) for cell in row.cells[:width]]
        for position, row in enumerate(rows)
        if row.fits(width) and not row.is_comment and any(map(is_value, row.cells))
    }
    later = list(kinds.values())[len(kinds) // 2 :]
    numeric = [k for k in range(width) if any(row[k] in (Kind.NUMBER, Kind.STAMP) for row in later)]
    for position, row in kinds.items():
        found = [row[k] for k in numeric]
        if Kind.TEXT not in found and 2 * found.count(Kind.MISSING) < len(found):
            return position
    return next(iter(kinds))


def _is_wordy(row: Row) -> bool:
    """Whether a row reads as names or units. Dashes and 1 are how pure numbers' units are given."""
    if set("".join(row.cells)) == {"-"}:
        return True
    kinds = set(map(kind_of, row.cells))
    has_values = bool(kinds & {Kind.NUMBER, Kind.STAMP})
    return Kind.TEXT in kinds and (not has_values or all(map(is_unit, row.cells)))


def _may_be_sample(row: Row, below: Row, above: list[Row], width: int) -> bool:
    if row.is_comment:  # among the samples, if there is one above it
        nearest = next((other for other in reversed(above) if not other.is_comment), None)
        return nearest is not None and Kind.TEXT not in map(kind_of, nearest.cells)
    if _is_wordy(row):
        return False
    if kind_of(row.filled[0]) is not Kind.TEXT or (above and _as_names(above[-1], width)):
        return True
    # Otherwise it may be a setting, such as "Rate,100", unless it is joined to the table.
    return row.fits(width) and row.number + 1 == below.number


def _as_names(row: Row, width: int) -> Row | None:
    """The row as one name for each column, if it can be read so."""
    cells = row.cells
    spellings = [cells, _with_units_attached(cells)]
    if row.is_comment:  # as numpy.savetxt writes a header
        bare = [cells[0].lstrip("#%/ "), *cells[1:]]
        words = " ".join(bare).replace(",", " ").split()
        spellings = [bare, words, _with_units_attached(words)] if "```" not in cells[0] else []
    for spelling in spellings:
        names = Row(row.number, spelling)
        is_title = width > 1 and bool(spelling) and names.filled == spelling[:1]
        if names.fits(width) and _is_wordy(names) and not is_title:
            return names
    return None


def _with_units_attached(words: list[str]) -> list[str]:
    """Rejoin `Time` and `(s)`, which splitting at spaces has parted."""
    return re.sub(r"\0(?=[(\[])", " ", "\0".join(words)).split("\0")


def _best_names(
    above: list[Row], body: list[Row], width: int, wanted: bool | None, row_word: str
) -> Row | None:
    """Choose among the last rows above the values, which may also hold groups and units."""
    plain = [row for row in above if not row.is_comment]
    if plain and not _as_names(plain[-1], width):
        last = plain[-1]
        if len(last.cells) == width - 1 and _is_wordy(last) and _starts_with_row_labels(body):
            return Row(last.number, ["", *last.cells])  # as R writes a table
        if last is above[-1] and len(last.filled) > 1 and _is_wordy(last):
            is_longer = len(last.cells) > width
            if is_longer and wanted:
                return last
            first = f"if the first {width} name its columns, pass --header; " if is_longer else ""
            raise ValueError(
                f"{row_word} {last.number} has {counted(len(last.cells), 'name')} but {row_word} "
                f"{body[0].number} has {counted(len(body[0].cells), 'field')}; {first}"
                f"if {last} is a title, pass --no-header, and otherwise check --separator"
            )
    for rows in (plain, above):
        candidates: list[Row] = []
        for row in reversed(rows[-3:]):
            names = _as_names(row, width)
            if names is None or (candidates and names.number + 1 < candidates[-1].number):
                break
            candidates.append(names)
        if candidates:
            return max(candidates, key=_merit_as_names)
    return None


def _merit_as_names(row: Row) -> tuple[bool, int, TimeClaim]:
    is_setting = row.cells[0].endswith((":", "=")) and not names_the_channels(row.cells[0])
    return (
        not (is_setting or all(map(is_unit, row.cells))),
        len(set(row.filled)),
        min(max(map(time_claim, row.cells)), TimeClaim.YEAR),  # Any clear name of time will do.
    )


def _starts_with_row_labels(body: list[Row]) -> bool:
    labels = [row.cells[0] for row in body if not row.is_comment]
    counts = labels == [str(k) for k in range(1, len(labels) + 1)]
    return counts or all(kind_of(label) in (Kind.TEXT, Kind.STAMP) for label in labels)


def _is_numbering(cells: list[str]) -> bool:
    return cells == [str(k) for k in range(len(cells))]


def _names_with_numbers(body: list[Row], row_word: str) -> bool:
    """Whether the first row is a header like `time,400,500`, or pandas' default `,0,1,2`."""
    first, *rest = body
    is_an_axis = time_claim(first.cells[0]) or first.cells[0].lower() in SPACE_NAMES
    if is_an_axis or (not first.cells[0] and _is_numbering(first.filled)):
        return True
    if not _is_numbering(first.cells) or all(c.isdigit() for row in rest for c in row.filled):
        return False
    times = [to_number(row.cells[0].replace(",", "."), ".") or 0.0 for row in body[:4]]
    steps = [later - earlier for earlier, later in pairwise(times)]
    if min(steps) > 0.9 * max(steps) > 0:  # the zero starts a time column
        return False
    raise ValueError(
        f"{row_word} {first.number}: {first} may number the columns or be the first sample; "
        "pass --header or --no-header"
    )


def _names(row: Row | None, width: int) -> list[str]:
    if row is None:
        return [""] * width
    cells = (row.cells + [""] * width)[:width]
    if _is_numbering(cells):
        return [""] * width
    if not cells[0] and _is_numbering(cells[1:]):
        return [SAVED_INDEX] + [""] * (width - 1)
    if cells[0].endswith((":", "=")) and names_the_channels(cells[0]):  # It is the row's key.
        return ["", *map(tidy, cells[1:])]
    return [tidy(unescape(cell)) for cell in [cells[0] or SAVED_INDEX, *cells[1:]]]


def _told_apart(names: list[str], above: list[Row]) -> list[str]:
    """Return the names, or their channels' where several are alike, such as `Voltage (V)`."""
    repeated = {name for name, count in Counter(names).items() if name and count > 1}
    for row in above if repeated else ():
        if names_the_channels(row.cells[0]) and row.fits(len(names)):
            pairs = zip(names, row.cells, strict=False)
            return [tidy(channel) if name in repeated else name for name, channel in pairs]
    return names
