"""Rows of text cells, as delimited files and workbooks both have, gathered into columns."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from torchisindy.data.files.cells import is_missing, is_value
from torchisindy.data.files.sheet import counted, quoted

COMMENT_MARKS = ("#", "%", "//", "```")
_SUMMARY_LABEL = re.compile(r"(?:grand )?(?:totals?|sum|summe|mean|average|avg):?", re.IGNORECASE)


class Row(NamedTuple):
    number: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def is_comment(self) -> bool:
        first = self.cells[0] if self.cells else ""
        return first.startswith(COMMENT_MARKS) and not is_missing(first)

    @property
    def is_footer(self) -> bool:
        """Whether, at the end of a table, this would be a row of totals or a closing remark."""
        first, *others = self.filled or [""]
        if _SUMMARY_LABEL.fullmatch(first):
            return True
        return first[:1].isalpha() and not (others or is_missing(first) or is_value(first))

    def fits(self, width: int) -> bool:
        return len(self.cells) >= width and not any(self.cells[width:])

    def __str__(self) -> str:
        return quoted(" ".join(self.filled))


def usual_width(rows: Iterable[Row]) -> int:
    """The length of the rows that hold the most values, or zero if none holds any."""
    values: Counter[int] = Counter()
    for row in rows:
        if not row.is_comment:
            values[len(row.cells)] += sum(map(is_value, row.cells))
    return max(+values, key=values.__getitem__, default=0)


def _is_legend(row: Row, width: int) -> bool:
    """Say whether it is a line of prose or a rule, which separators may happen to part."""
    has_values = any(map(is_value, row.cells)) or row.filled[0][0].isdigit()
    return not (has_values or row.fits(width) or is_missing(row.filled[0]))


def gather(rows: Iterable[Row], width: int, row_word: str, notes: list[str]) -> pd.DataFrame:
    """The body of a table, without its empty rows, comments and footer."""
    body: list[Row] = []
    empty = comments = empty_inside = 0
    for row in rows:
        if not any(row.cells):
            empty += 1
        elif row.is_comment:
            comments += 1
        else:
            body.append(row)
            empty_inside = empty
    if empty_inside:
        notes.append(f"skipped {counted(empty_inside, f'empty {row_word}')}")
    if comments:
        notes.append(f"skipped {counted(comments, 'comment')}")
    footers: list[Row] = []
    # In a single column, a closing remark cannot be told from a bad value.
    while width > 1 and body:
        # A legend is shorter than its table, or the file is prose.
        is_legend = len(footers) < len(body) and _is_legend(body[-1], width)
        if not (body[-1].is_footer or is_legend):
            break
        footers.append(body.pop())
    if footers:
        first = footers[-1]
        more = f", and {len(footers) - 1} more" if len(footers) > 1 else ""
        notes.append(f"skipped the footer {first} on {row_word} {first.number}{more}")

    for row in body:
        if not row.fits(width):
            cause = "is the file cut short?" if row is body[-1] else "check it, or --separator"
            raise ValueError(
                f"{row_word} {row.number} has {counted(len(row.cells), 'field')} where the table "
                f"has {width}: {row}; {cause}"
            )
    return pd.DataFrame(
        [row.cells[:width] for row in body],
        index=[row.number for row in body],
        columns=range(width),
        dtype=object,
    )
