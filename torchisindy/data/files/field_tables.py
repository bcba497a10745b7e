"""Reads a table of fields from any format that `read` takes."""

from pathlib import Path

import pandas as pd

from torchisindy.data.files.columns import Columns
from torchisindy.data.files.options import Options
from torchisindy.data.files.reader import load_sheet
from torchisindy.data.files.timeline import sample_times, take_time


def read_field_table(path: Path, options: Options) -> tuple[pd.DataFrame, list[str]]:
    """Return its columns of numbers, with any time first and named `t`, and what was assumed."""
    sheet = load_sheet(path, options)
    if sheet.frame.empty:
        raise ValueError("it has no rows of values")
    columns = Columns(sheet, options)
    time = take_time(columns)
    columns.drop_row_numbers()
    table = columns.variables()
    if time is None:
        return table.reset_index(drop=True), sheet.notes
    times, unit = sample_times(columns, time)
    source = f"time from {sheet.title(time)}" + (f", in {unit} from the first" if unit else "")
    table = pd.concat([times.rename("t"), table], axis=1)
    return table.reset_index(drop=True), [source, *sheet.notes]
