"""Delimited text: pandas' C parser for a regular body, and row by row for any other."""

from collections.abc import Iterator
from io import BytesIO
from itertools import islice
from pathlib import Path

import pandas as pd

from torchisindy.data.files import labview
from torchisindy.data.files.cells import is_missing, to_number
from torchisindy.data.files.delimiters import find_separator, split, split_head
from torchisindy.data.files.encoding import to_utf8
from torchisindy.data.files.header import HEAD_ROWS, Header, find_header
from torchisindy.data.files.instruments import without_settings
from torchisindy.data.files.limits import MAX_LINE_BYTES
from torchisindy.data.files.numbers import evident_decimal
from torchisindy.data.files.options import Options
from torchisindy.data.files.rows import COMMENT_MARKS, Row, gather
from torchisindy.data.files.sheet import Sheet

_HEAD_BYTES = 2**17
_HEAD_MIN_LINES = 20
"""Wide tables show their layout in fewer lines than `HEAD_ROWS`, and cost more for each."""
_COMMON_MISSING = ["", "NA", "N/A", "n/a", "NaN", "nan", "NAN", "null", "NULL", "None"]
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
"""From 3.1, pandas rounds correctly by default, and deprecates the option."""


def load_text(path: Path, options: Options) -> Sheet:
    notes: list[str] = []
    data = to_utf8(path.read_bytes(), options.encoding, notes).rstrip(b"\n")
    if not data:
        raise ValueError("it is empty")
    if data.startswith(labview.SIGNATURE):
        return labview.labview_sheet(list(_lines(data)), notes)
    lines = _first_lines(data)
    separator = options.separator or find_separator(lines, options.decimal)
    plain = without_settings(split_head(lines, separator))
    header = find_header(plain, options.header, "line", notes)
    width = len(header.names)

    samples = [row for row in plain.head if row.number >= header.start]
    decimal = options.decimal or evident_decimal(cell for row in samples for cell in row.cells)
    frame = None if plain.beside else _parse_regular(data, header, samples[0], separator, decimal)
    if frame is None:
        rows = (row for row in split(_lines(data), separator) if row.number >= header.start)
        frame = gather((plain.sample(row, width) for row in rows), width, "line", notes)
        decimal = None
    notes += plain.notes
    return Sheet(
        frame,
        header.names,
        notes,
        "line",
        separator,
        decimal,
        clock=header.clock,
        units=header.units,
        may_have_codes=True,
    )


def _lines(data: bytes) -> Iterator[str]:
    for number, line in enumerate(BytesIO(data), 1):
        if len(line) > MAX_LINE_BYTES:
            raise ValueError(f"line {number} is longer than the limit, {MAX_LINE_BYTES:,} bytes")
        yield line.decode()


def _first_lines(data: bytes) -> list[str]:
    count = min(max(data.count(b"\n", 0, _HEAD_BYTES) + 1, _HEAD_MIN_LINES), HEAD_ROWS)
    return list(islice(_lines(data), count))


def _parse_regular(
    data: bytes, header: Header, first: Row, separator: str, decimal: str | None
) -> pd.DataFrame | None:
    """The body, if each of its lines is one whole sample typed like the first; otherwise None.

    pandas pads short rows and forgets line numbers, so its result is checked against the bytes.
    """
    stream = BytesIO(data)
    start = sum(map(len, islice(stream, header.start - 1)))
    if separator == ";" and decimal is None and data.find(b".", start) >= 0:
        return None  # the points may group thousands
    if _has_remarks(data, start, separator):
        return None

    decimal = decimal or "."
    numeric = [is_missing(cell) or to_number(cell, decimal) is not None for cell in first.cells]
    try:
        frame = pd.read_csv(
            stream,
            engine="c",
            sep=r"\s+" if separator == " " else separator,
            decimal=decimal,
            header=None,
            dtype={k: float if is_number else object for k, is_number in enumerate(numeric)},
            na_values={k: _COMMON_MISSING for k, is_number in enumerate(numeric) if is_number},
            keep_default_na=False,
            skipinitialspace=True,
            **_EXACT_FLOATS,
        )
    except ValueError:
        return None

    width = len(header.names)
    if len(frame) != data.count(b"\n", start) + 1 or frame.shape[1] < width:
        return None
    absent = frame.isna()
    for column in frame.select_dtypes(object):
        absent[column] |= frame[column] == ""
    if absent.all(axis=1).any() or not absent.iloc[:, width:].all(axis=None):
        return None
    if absent.iloc[:, -1].any() and not _rows_are_whole(data, start, separator, frame):
        return None
    frame.index += header.start
    return frame.iloc[:, :width]


def _has_remarks(data: bytes, start: int, separator: str) -> bool:
    """Whether the body has comments or a footer, which a column of labels would hide."""
    for mark in map(str.encode, COMMENT_MARKS):
        # Looking for one byte is many times faster than looking for two.
        if data.find(mark[:1], start) >= 0 and data.find(b"\n" + mark, start) >= 0:
            return True
    last_line = data[data.rfind(b"\n") + 1 :].decode()
    return any(row.is_footer for row in split_head([last_line], separator))


def _rows_are_whole(data: bytes, start: int, separator: str, frame: pd.DataFrame) -> bool:
    if separator == " " or data.find(b'"', start) >= 0:
        return False  # separators cannot simply be counted
    return data.count(separator.encode(), start) == len(frame) * (frame.shape[1] - 1)
