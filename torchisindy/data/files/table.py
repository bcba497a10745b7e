"""From a sheet of any format to the table that a fit takes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchisindy.data.files.columns import Columns
from torchisindy.data.files.limits import MAX_COLUMNS, check_limit
from torchisindy.data.files.names import names_a_saved_index, tidy
from torchisindy.data.files.options import Options
from torchisindy.data.files.sheet import Sheet, counted, quoted
from torchisindy.data.files.timeline import runs_backwards, sample_times, take_time


@dataclass(frozen=True)
class Table:
    """The variables and the sample times in a file."""

    x: pd.DataFrame
    """One float64 column for each variable, oldest sample first. Missing values are NaN."""
    t: np.ndarray | None
    """The sample times, or None without a time column. Timestamps count from the first."""
    time_name: str | None
    summary: str
    """One line: what was read, and whatever was skipped, reversed or assumed."""


def to_table(sheet: Sheet, options: Options, file_name: str) -> Table:
    check_limit(len(sheet.names), MAX_COLUMNS, "columns")
    if sheet.frame.empty:
        raise ValueError("it has no rows of values")
    columns = Columns(sheet, options)
    time = take_time(columns)
    if time is None:
        return _table(columns.variables(), None, None, file_name, ["no time column", *sheet.notes])

    t, unit = sample_times(columns, time)
    if columns.is_picked(time):  # listing time among the columns is natural, and harmless
        name = sheet.names[time].casefold()
        options.columns = [c for c in options.columns or () if c.casefold() != name] or None
    x = columns.variables()
    if untimed := int(t.isna().sum()):
        x, t = x[t.notna()], t.dropna()
        sheet.notes.append(f"left out {counted(untimed, 'row')} with no time")
    if runs_backwards(sheet, time, t):
        x, t = x.iloc[::-1], t.iloc[::-1]
        sheet.notes.append("reversed to put the oldest first")

    name = sheet.names[time]
    is_named = bool(name) and not names_a_saved_index(name)
    source = f"time from {quoted(name) if is_named else f'column {time + 1}'}"
    if unit is not None:
        source += f", in {unit} from the first"
    return _table(x, np.array(t), name if is_named else "t", file_name, [source, *sheet.notes])


def _table(
    x: pd.DataFrame, t: np.ndarray | None, time_name: str | None, file_name: str, notes: list[str]
) -> Table:
    x.index = pd.RangeIndex(len(x))
    shape = f"{counted(len(x), 'row')} x {counted(x.shape[1], 'column')}"
    return Table(x, t, time_name, f"{tidy(file_name)}: {'; '.join([shape, *notes])}")
