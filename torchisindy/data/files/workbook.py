"""One sheet of an xlsx workbook."""

import warnings
from collections.abc import Iterator
from contextlib import closing
from datetime import datetime, time, timedelta
from itertools import count, islice
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from torchisindy.data.files.cells import StoredNumber, is_value
from torchisindy.data.files.header import HEAD_ROWS, find_header
from torchisindy.data.files.instruments import without_settings
from torchisindy.data.files.limits import (
    MAX_WORKBOOK_BYTES,
    MAX_WORKBOOK_CELLS,
    check_limit,
    check_unpacked_size,
)
from torchisindy.data.files.options import Options
from torchisindy.data.files.rows import Row, gather
from torchisindy.data.files.sheet import Sheet, listed, parsing, quoted
from torchisindy.errors import require

_FORM = "an xlsx workbook"
_MAX_ROWS = 2**20
"""The format's own limit."""
_LONGEST_YEARS = 10
"""Below a time of day, a date this soon after the workbook's epoch is an elapsed time."""
_MIN_TABLE_ROWS = 3
"""A sheet with fewer rows of values is taken for notes, when there is a choice."""


def load_workbook(path: Path, options: Options) -> Sheet:
    openpyxl = require("openpyxl", "files")
    with ZipFile(path) as archive:
        check_unpacked_size(archive, MAX_WORKBOOK_BYTES)
    # openpyxl judges a path by its extension, and warns about styles, which do not matter here.
    with path.open("rb") as stream, warnings.catch_warnings(action="ignore", category=UserWarning):
        with parsing(_FORM):
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        with closing(book):
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            title = _choose(sheets, options.key)
            rows = _rectangle(list(_rows(sheets[title])))

    notes = [f"sheet {quoted(title)}"] if len(sheets) > 1 else []
    plain = without_settings(rows[:HEAD_ROWS])
    header = find_header(plain, options.header, "row", notes)
    width = len(header.names)
    body = [plain.sample(row, width) for row in rows if row.number >= header.start]
    frame = gather(body, width, "row", notes)
    notes += plain.notes
    return Sheet(
        frame, header.names, notes, clock=header.clock, units=header.units, may_have_codes=True
    )


def _choose(sheets: dict[str, Any], key: str | None) -> str:
    if key is not None:
        if key not in sheets:
            raise ValueError(f"--key names {quoted(key)}, but the sheets are {listed([*sheets])}")
        return key
    if not sheets:
        raise ValueError("it has no sheet of cells")
    sizes = {title: _rows_of_values(sheet) for title, sheet in sheets.items()}
    tables = [title for title, size in sizes.items() if size >= _MIN_TABLE_ROWS]
    if len(tables) > 1:
        raise ValueError(f"the sheets {listed(tables)} all hold numbers; pick one with --key")
    return max(sizes, key=sizes.__getitem__)


def _rows_of_values(sheet: Any) -> int:
    head = islice(_rows(sheet), HEAD_ROWS)
    valued = (row for row in head if 2 * sum(map(is_value, row.cells)) > len(row.filled))
    return len(list(islice(valued, _MIN_TABLE_ROWS)))


def _rows(sheet: Any) -> Iterator[Row]:
    """Yield the rows up to the last that has a value. Formats may reach far beyond that."""
    sheet.reset_dimensions()  # some programs declare the wrong size
    stored = sheet.iter_rows(values_only=True)
    cells = last = 0
    clocks: set[int] = set()
    for number in count(1):
        with parsing(_FORM):
            values = next(stored, None)
        if values is None:
            return
        check_limit(number, _MAX_ROWS, "rows or more")
        if values.count(None) == len(values):
            continue
        if number == _MAX_ROWS:
            raise ValueError(
                f"it reaches the limit of {number:,} rows, so it was probably cut short"
            )
        values = values[: max(k for k, value in enumerate(values, 1) if value is not None)]
        cells += len(values)
        check_limit(cells, MAX_WORKBOOK_CELLS, "cells or more")
        clocks.update(k for k, value in enumerate(values) if isinstance(value, time))
        yield from (Row(empty, []) for empty in range(last + 1, number))
        yield Row(
            number, [_text(_elapsed(v, sheet) if k in clocks else v) for k, v in enumerate(values)]
        )
        last = number


def _elapsed(value: object, sheet: Any) -> object:
    """Return the time since the start, for a clock that reads as a date once it passes 24 hours."""
    from openpyxl.utils.datetime import to_excel

    epoch = sheet.parent.epoch
    if isinstance(value, datetime) and value.year <= epoch.year + _LONGEST_YEARS:
        return timedelta(seconds=round(86400 * to_excel(value, epoch), 3))
    return value


def _rectangle(rows: list[Row]) -> list[Row]:
    """Rows of one length, without the empty columns on their left."""
    width = max((len(row.cells) for row in rows), default=0)
    check_limit(width * len(rows), MAX_WORKBOOK_CELLS, "cells")
    margin = min((row.cells.index(row.filled[0]) for row in rows if row.filled), default=0)
    return [Row(number, (cells + [""] * width)[margin:width]) for number, cells in rows]


def _text(value: object) -> str:
    match value:
        case None:
            return ""
        case bool():
            return str(value)
        case int() | float():
            return StoredNumber(repr(value))
        case datetime():
            return value.isoformat().removesuffix("T00:00:00")
        case timedelta():
            minutes, seconds = divmod(value.total_seconds(), 60)
            return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
        case _:
            return str(value).strip()
