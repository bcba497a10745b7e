"""A file's columns as stored, before any of them is given a meaning."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from torchisindy.data.files.names import names_a_run


class Clock(NamedTuple):
    """The times of the samples, as settings state them."""

    start: float
    step: float


@dataclass
class Sheet:
    """What every loader returns."""

    frame: pd.DataFrame
    """Columns are labelled by position, and rows by their number in the file, for messages."""
    names: list[str]
    """One for each column: empty where the file gives none."""
    notes: list[str] = field(default_factory=list)
    """What was skipped or assumed so far. Later steps add to it, and it ends in the summary."""
    row_word: str = "row"
    separator: str | None = None
    decimal: str | None = None
    """The decimal mark of the columns that the loader has already turned into numbers."""
    stacked: bool = False
    """Whether the loader has put runs end to end, and numbered them in the last column."""
    is_wide: bool = False
    """Whether it is known to have a column for each variable."""
    clock: Clock | None = None
    """The times, if the file's settings state them."""
    units: Sequence[str] = ()
    """Of the columns, if a row gives them."""
    may_have_codes: bool = False
    """Whether the format has no NaN, so that a number such as -9999 may stand for one."""

    @classmethod
    def of(cls, frame: pd.DataFrame, names: Sequence[str], notes: Sequence[str] = ()) -> "Sheet":
        """Wrap typed columns, counting their rows from one."""
        frame.index = pd.RangeIndex(1, len(frame) + 1)
        frame.columns = pd.RangeIndex(len(names))
        return cls(frame, list(names), list(notes))

    def run_columns(self, among: Iterable[int]) -> list[int]:
        """Those with a name such as `subject`, unless they number single rows."""
        named = (k for k in among if names_a_run(self.names[k]) and self.holds_labels(k))
        return [k for k in named if self.frame[k].value_counts().median() > 1]

    def holds_labels(self, column: int) -> bool:
        """Text or whole numbers. A current may be named `Id` too."""
        cells = self.frame[column].dropna()
        return cells.dtype.kind != "f" or bool((cells % 1 == 0).all())

    def unit(self, column: int) -> str:
        return self.units[column] if column < len(self.units) else ""

    def title(self, column: int) -> str:
        name = self.names[column]
        return f"column {quoted(name)}" if name else f"column {column + 1}"

    def cite(self, column: int, row: int) -> str:
        """The start of a message about one cell: "line 7, column 'x': 'abc'"."""
        value = quoted(self.frame.at[row, column])
        return f"{self.row_word} {row}, {self.title(column)}: {value}"


def quoted(value: object, limit: int = 40) -> str:
    """A file's text, short and safe to print."""
    text = str(value)
    return repr(text if len(text) <= limit else text[:limit] + "...")


def listed(names: Sequence[str], limit: int = 12) -> str:
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(map(quoted, names[:limit])) + rest


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


@contextmanager
def parsing(form: str) -> Iterator[None]:
    """Report a library's failure on a damaged file, which can be of any type, as a ValueError."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise ValueError(f"it is damaged, cut short, or not {form} ({cause})") from error
