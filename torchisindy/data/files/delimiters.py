"""Lines of text to rows of cells, and the choice of the separator that parts them."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain

from torchisindy.data.files.cells import Kind, is_value, kind_of
from torchisindy.data.files.rows import Row, usual_width

SEPARATORS = ("\t", ";", "|", ",", " ")
"""In order of preference. A space stands for any run of spaces and tabs."""
_END = "\0"
"""No text holds this, so it is a row of its own unless an open quote swallows it."""


def split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(chain(lines, [_END]), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                raise ValueError(f"line {number} opens a quote that never closes")
            yield Row(number, [cell.strip() for cell in cells])
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {number} has an open quote or an overlong field: {error}") from None


def split_head(lines: list[str], separator: str) -> list[Row]:
    """The rows that can be split. A file's first lines may well end inside a quoted cell."""
    rows: list[Row] = []
    with suppress(ValueError):
        for row in split(lines, separator):
            rows.append(row)
    return rows


def find_separator(lines: list[str], decimal: str | None) -> str:
    """The separator under which most of the text reads as values in rows of one length."""
    if declared := re.fullmatch(r'"?sep=([!-~\t])"?\s*', lines[0]):  # Excel's convention
        return declared[1]
    present = [mark for mark in SEPARATORS if mark == "\t" or any(mark in line for line in lines)]
    text = [line for line in lines if line.strip()]
    if len(text) == 1 and any(mark in text[0] for mark in SEPARATORS if mark != " "):
        # No other row can show that the numbers in a header like "T at 0 cm" are no column.
        present = [mark for mark in present if mark != " "]
    rows = {separator: split_head(lines, separator) for separator in present}
    best = max(rows, key=lambda separator: _score(rows[separator], separator))
    if best == "," and decimal != "." and (row := _lone_decimal_comma(rows[best])):
        if decimal == ",":
            return "\t"
        raise ValueError(
            f"line {row.number}: {','.join(row.cells)!r} may be one number or two; "
            "pass --decimal , for one or --separator , for two"
        )
    return best


def _score(rows: list[Row], separator: str) -> float:
    width = usual_width(rows)
    explained = sum(
        len(cell) + 1
        for row in rows
        if len(row.cells) == width and not row.is_comment
        for cell in row.filled
        if kind_of(cell) is not Kind.TEXT
    )
    if width == 1:
        return 0.5 * explained  # "100,200" is a number too, but far more often two
    if separator == " ":
        return 0.75 * explained  # spaces also occur inside cells
    has_header = any(len(row.cells) == width and not any(map(is_value, row.cells)) for row in rows)
    return 2 * explained if has_header else explained


def _lone_decimal_comma(rows: list[Row]) -> Row | None:
    """The first row like `1,5`, if all are like it and no header of two names settles the doubt."""
    pairs = [row for row in rows if len(row.cells) > 1]
    if pairs and all(re.fullmatch(r"-?\d+,\d+(?:[eE][+-]?\d+)?", ",".join(r.cells)) for r in pairs):
        return pairs[0]
    return None
