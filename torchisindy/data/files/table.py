"""From a sheet of any format to the table that a fit takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchisindy.data.files.columns import Columns
from torchisindy.data.files.limits import MAX_COLUMNS, check_limit
from torchisindy.data.files.long import widened
from torchisindy.data.files.names import (
    names_a_counter,
    names_a_run,
    names_a_saved_index,
    names_an_identifier,
    tidy,
)
from torchisindy.data.files.options import Options
from torchisindy.data.files.pharmacometric import event_columns, read_events
from torchisindy.data.files.runs import (
    Split,
    by_columns,
    by_restarts,
    find_split,
    in_order,
    named_split,
)
from torchisindy.data.files.sheet import Clock, Sheet, counted, listed, quoted
from torchisindy.data.files.timeline import sample_times, take_time


@dataclass(frozen=True)
class Table:
    """The variables and the sample times that `read` found in a file.

    Fit them with `fit(table.x, table.t)`.

    Attributes:
        x: A DataFrame of shape `(samples, variables)` in float64, with the oldest sample first,
            and NaN for what is missing. For a file of several runs it is a list of them.
        t: The sample times as an array of shape `(samples,)`, or a list of them for several runs.
            Timestamps count from the first. It is None if the file has no times.
        time_name: The name of the time column. It is "t" if that has none, and None if the file
            has no times.
        summary: One line that says what was read, and what was skipped, reversed or assumed.
        impulses: The columns of `x` that hold doses, if the file is a pharmacometric table. Give
            them to `fit` as both `u` and `impulses`.
    """

    x: Any
    t: Any
    time_name: str | None
    summary: str
    impulses: tuple[str, ...] = ()

    def runs(self) -> list["Table"]:
        """Split the table by run.

        Returns:
            A `Table` for each run, whose `x` and `t` are not lists. A table of one run gives a
            list of itself.
        """
        if not isinstance(self.x, list):
            return [self]
        times = self.t or [None] * len(self.x)
        return [replace(self, x=x, t=t) for x, t in zip(self.x, times, strict=True)]


def to_table(sheet: Sheet, options: Options, file_name: str) -> Table:
    check_limit(len(sheet.names), MAX_COLUMNS, "columns")
    if sheet.frame.empty:
        raise ValueError("it has no rows of values")
    _drop_repeated_headers(sheet)
    columns = Columns(sheet, options)
    if places := event_columns(columns):
        subjects, doses = read_events(columns, places)
        table = _table(subjects, sheet.names[places["TIME"]], file_name, sheet.notes)
        return replace(table, impulses=doses)
    clock = columns.take_clock()
    time = take_time(columns)
    if time is None:
        return _untimed(columns, clock, file_name)
    if not sheet.is_wide and (wide := widened(columns, time)):
        wide.is_wide = True
        wide.names[0] = wide.names[0] or "t"
        return to_table(wide, replace(options, time=wide.names[0]), file_name)

    t, unit = sample_times(columns, time)
    columns.drop_counters(time)
    if columns.is_picked(time):  # listing time among the columns is natural, and harmless
        name = sheet.names[time].casefold()
        options.columns = [c for c in options.columns or () if c.casefold() != name] or None
    untimed = int(t.isna().sum())
    t = t.dropna()
    steps = np.diff(t)
    one_way = bool((steps > 0).all() or (steps < 0).all())
    split = _split(columns, time, t, one_way)
    x = columns.variables()
    if untimed:
        x = x.loc[t.index]
        sheet.notes.append(f"left out {counted(untimed, 'row')} with no time")
    if split or not one_way:
        runs = in_order(x, t, split.run if split else 0 * t, sheet.notes)
    elif len(steps) and steps[0] < 0:
        runs = [(x.iloc[::-1], np.array(t)[::-1].copy())]
        sheet.notes.append("reversed to put the oldest first")
    else:
        runs = [(x, np.array(t))]

    name = sheet.names[time]
    is_named = bool(name) and not names_a_saved_index(name)
    source = f"time from {quoted(name) if is_named else f'column {time + 1}'}"
    if unit is not None:
        source += f", in {unit} from the first"
    return _table(runs, name if is_named else "t", file_name, [source, *sheet.notes])


def _drop_repeated_headers(sheet: Sheet) -> None:
    """They are left by joining files end to end."""
    if any(sheet.names) and all(dtype.kind == "O" for dtype in sheet.frame.dtypes):
        repeated = sheet.frame.fillna("").eq(sheet.names).all(axis=1)
        if 0 < repeated.sum() < len(repeated):
            sheet.frame = sheet.frame[~repeated].copy()
            sheet.notes.append(f"skipped {counted(int(repeated.sum()), 'repeated header')}")


def _untimed(columns: Columns, clock: Clock | None, file_name: str) -> Table:
    if columns.options.long:
        raise ValueError("--long needs a time column; name it with --time")
    clock = None if columns.options.time is False else clock
    if clock:
        columns.drop_counters(None)
    split = _split(columns, None, None, one_way=True)
    x = columns.variables()
    parts = [rows for _, rows in x.groupby(split.run)] if split else [x]
    notes = columns.sheet.notes
    if clock is None:
        return _table([(rows, None) for rows in parts], None, file_name, ["no time column", *notes])
    runs = [(rows, clock.start + clock.step * np.arange(len(rows))) for rows in parts]
    return _table(runs, "t", file_name, [f"a step of {clock.step:g}", *notes])


def _split(columns: Columns, time: int | None, t: pd.Series | None, one_way: bool) -> Split | None:
    """A column that only names the runs is then no variable."""
    sheet, options = columns.sheet, columns.options
    if options.runs is False or (
        one_way and not (options.runs or options.named_runs or sheet.stacked)
    ):
        return None
    frame = sheet.frame[columns.left] if t is None else sheet.frame.loc[t.index, columns.left]
    split: Split | None
    if options.runs:
        chosen = columns.of_runs(time)
        split = by_restarts(t) if t is not None and time in chosen else by_columns(frame, chosen)
    elif sheet.stacked:
        split = by_columns(frame, [len(sheet.names) - 1])
    elif one_way or t is None or time is None:
        split = named_split(sheet, frame[[k for k in frame if not columns.is_picked(k)]])
    else:
        split = find_split(sheet, frame, time, t)
    if split is None:
        return None
    by = (
        listed([sheet.names[k] or f"column {k + 1}" for k in split.columns])
        or "time starting again"
    )
    sheet.notes.append(f"{counted(split.run.nunique(), 'run')}, told apart by {by}")
    for k in [k for k in columns.left if not columns.is_picked(k)]:
        name = sheet.names[k]
        if k in split.columns:
            if not name or names_a_run(name) or not columns.numbers(k).size:  # Else a setting.
                columns.left.remove(k)
        elif names_an_identifier(name) and columns.numbers(k).size and sheet.holds_labels(k):
            columns.left.remove(k)
            sheet.notes.append(f"left out {quoted(name)} (identifiers)")
        elif names_a_counter(name) and columns.numbers(k).size and len(columns.left) > 1:
            steps = columns.floats(k).groupby(split.run).diff().dropna()
            if set(steps) == {1}:
                columns.drop_as_row_numbers(k)
    return split


def _table(
    runs: Sequence[tuple[pd.DataFrame, np.ndarray | None]],
    time_name: str | None,
    file_name: str,
    notes: list[str],
) -> Table:
    x, t = map(list, zip(*runs, strict=True))
    for rows in x:
        rows.index = pd.RangeIndex(len(rows))
    shape = f"{counted(sum(map(len, x)), 'row')} x {counted(x[0].shape[1], 'column')}"
    summary = f"{tidy(file_name)}: {'; '.join([shape, *notes])}"
    if len(runs) == 1:
        return Table(x[0], t[0], time_name, summary)
    return Table(x, None if time_name is None else t, time_name, summary)
