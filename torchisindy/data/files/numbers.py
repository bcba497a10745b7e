"""Columns to float64, with the decimal mark that their cells bear out."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandas.api import types

from torchisindy.data.files.cells import (
    SPREADSHEET_ERRORS,
    Kind,
    StoredNumber,
    is_missing,
    kind_of,
    to_number,
)
from torchisindy.data.files.names import names_a_remark
from torchisindy.data.files.sheet import Sheet, quoted

_SAMPLE_CELLS = 100


def texts(column: pd.Series) -> pd.Series:
    """A column's cells as trimmed text, without the missing ones."""
    column = column.dropna()
    cells = [c if isinstance(c, StoredNumber) else str(c).strip() for c in column.tolist()]
    present = np.array([not is_missing(cell) for cell in cells], dtype=bool)
    return pd.Series(cells, index=column.index, dtype=object)[present]


def column_kind(column: pd.Series, name: str = "") -> Kind:
    """What a column is meant to hold. Words among numbers are errors, unless they are remarks."""
    if column.iloc[:1].isna().all() and column.isna().all():
        return Kind.MISSING
    if column.dtype.kind in "mM":
        return Kind.STAMP
    if types.is_numeric_dtype(column):
        return Kind.NUMBER
    sample = texts(column.iloc[:_SAMPLE_CELLS])
    if sample.empty:
        sample = texts(column).iloc[:_SAMPLE_CELLS]
    kinds = [kind_of(cell) for cell in sample]
    if not kinds:
        return Kind.MISSING
    if kinds.count(Kind.STAMP) > kinds.count(Kind.NUMBER) and 2 * kinds.count(Kind.STAMP) >= len(
        kinds
    ):
        return Kind.STAMP
    words = [cell for cell, kind in zip(sample, kinds, strict=True) if kind is Kind.TEXT]
    prose = sum(
        bool(re.search(r"[^\W\d]{3}.*\s|\s.*[^\W\d]{4}|\d(?:st|nd|rd|th)", w)) for w in words
    )
    sparse = 2 * len(texts(column)) < len(column) if words else False
    if words and (
        names_a_remark(name)
        or ((sparse or prose > len(words) / 2) and len(words) >= len(kinds) / 2 and prose)
    ):
        return Kind.TEXT
    # Cells such as "1.5 V" or "$3" are measurements: better refused than left out as labels.
    if Kind.NUMBER in kinds or all(re.match(r"\W{0,2}\d", cell) for cell in sample):
        return Kind.NUMBER
    has_number = any(kind_of(cell) is Kind.NUMBER for cell in texts(column).unique())
    return Kind.NUMBER if has_number else Kind.TEXT


def evident_decimal(cells: Iterable[str]) -> str | None:
    """The mark of the first cell that is a number under one mark alone, such as 1,5 or 0.125."""
    for cell in cells:
        if ("." in cell or "," in cell) and not isinstance(cell, StoredNumber):
            marks = [mark for mark in ".," if to_number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None


def to_floats(sheet: Sheet, column: int, decimal: str | None) -> pd.Series:
    stored = sheet.frame[column]
    if types.is_complex_dtype(stored):
        raise ValueError(f"{sheet.title(column)} is complex; store its two parts as two columns")
    if types.is_numeric_dtype(stored):
        return stored.astype(float)

    cells = texts(stored)
    decimal = decimal or evident_decimal(cells) or _decimal_from_context(sheet, column, cells)
    values = [to_number(cell, decimal) for cell in cells.tolist()]
    if None in values:
        raise ValueError(_not_a_number(sheet, column, cells.index[values.index(None)], decimal))
    for cell in stored.drop(cells.index).unique():
        if str(cell).lower() in SPREADSHEET_ERRORS:
            sheet.notes.append(f"took {quoted(cell)} in {sheet.title(column)} as missing")
    return pd.Series(values, index=cells.index, dtype=float).reindex(stored.index)


def _decimal_from_context(sheet: Sheet, column: int, cells: pd.Series) -> str:
    """The mark for a column in which every cell, like 1,234 or 12, is a number under both."""
    doubtful = [
        (row, cell)
        for row, cell in cells.items()
        if ("." in cell or "," in cell) and to_number(cell, ".") != to_number(cell, ",")
    ]
    if not doubtful:
        return "."
    others = (
        evident_decimal(texts(other)) for _, other in sheet.frame.select_dtypes(object).items()
    )
    evident = set(filter(None, [sheet.decimal, *others]))
    if len(evident) == 1:
        return evident.pop()
    commas = [(row, cell) for row, cell in doubtful if "," in cell]
    # Semicolons come from the countries that write 987 beside 1.234.
    if not (commas or evident) and not (sheet.separator == ";" and len(doubtful) < len(cells)):
        return "."
    row, cell = (commas or doubtful)[0]
    raise ValueError(
        f"{sheet.cite(column, row)} is {to_number(cell, '.'):g} with --decimal . "
        f"but {to_number(cell, ','):g} with --decimal , so pass one of the two"
    )


def _not_a_number(sheet: Sheet, column: int, row: int, decimal: str) -> str:
    message = f"{sheet.cite(column, row)} is not a number"
    if kind_of(str(sheet.frame.at[row, column])) is Kind.NUMBER:
        return f"{message} with the decimal mark {decimal!r}; correct it, or set --decimal"
    if row == sheet.frame.index[0] and not any(sheet.names):
        return f"{message}; if this {sheet.row_word} names the columns, pass --header"
    return f"{message}; correct it, or leave the column out with --columns"
