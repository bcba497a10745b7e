"""A table with one value a row, such as (time, variable, value), made wide."""

from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from torchisindy.data.files.cells import Kind
from torchisindy.data.files.columns import Columns
from torchisindy.data.files.names import names_a_value, names_a_variable, spelled_alike
from torchisindy.data.files.runs import SHARED
from torchisindy.data.files.sheet import Sheet, counted, listed, quoted


class _Layout(NamedTuple):
    keys: list[int]
    """The columns of time and of the runs."""
    label: int
    value: int


def widened(columns: Columns, time: int) -> Sheet | None:
    """With a column for each variable, after those of time and of the runs. None if it is wide."""
    if (layout := _layout(columns, time)) is None:
        return None
    sheet, names, keys = columns.sheet, columns.sheet.names, layout.keys
    label = spelled_alike(sheet.frame[layout.label])
    if pd.api.types.is_numeric_dtype(label):
        label = label.map(lambda code: f"{names[layout.label]}_{code:.15g}", na_action="ignore")
    _check_units(sheet, label)
    rows = sheet.frame[keys].assign(label=label, value=columns.floats(layout.value))
    rows[keys[1:]] = rows[keys[1:]].apply(spelled_alike)
    if columns.kinds[time] is Kind.NUMBER:
        rows[time] = columns.floats(time)
    rows = rows[label.notna() & (label != "")]
    notes = list(sheet.notes)
    if (twice := rows.duplicated()).any() and rows.duplicated([*keys, "label"]).mean() < SHARED:
        rows = rows[~twice]
        notes.append(f"dropped {counted(int(twice.sum()), 'row')} logged twice")
    # A label that comes again at one time is a replicate, or belongs to the next run.
    rows = rows.assign(row=rows.index, copy=rows.groupby([*keys, "label"], dropna=False).cumcount())
    rows["row"] = rows.groupby([*keys, "copy"], dropna=False).row.transform("min")
    wide = rows.pivot(index="row", columns="label", values="value")[rows.label.unique()]
    notes.append(
        f"made {counted(wide.shape[1], 'column')} of the values by {quoted(names[layout.label])}"
    )

    # Another column stays if it varies, but not between the variables: an input, or a setting.
    others = [k for k in columns.left if k not in (*keys, layout.label, layout.value)]
    spread = sheet.frame.loc[rows.index, others].groupby(rows.row).nunique().max()
    shared = [k for k in others if spread[k] == 1 < sheet.frame[k].nunique()]
    kept = keys + (shared if len(wide) < len(rows) or wide.shape[1] == 1 else [])
    if lost := [names[k] for k in others if k not in kept]:
        notes.append(f"left out {listed(lost)}")
    frame = pd.concat([sheet.frame.loc[wide.index, kept], wide], axis=1, ignore_index=True)
    return replace(sheet, frame=frame, names=[*(names[k] for k in kept), *wide], notes=notes)


def _layout(columns: Columns, time: int) -> _Layout | None:
    sheet, options, names = columns.sheet, columns.options, columns.sheet.names
    runs = sheet.run_columns(columns.left) if options.runs is None else columns.of_runs(time)
    chosen = [columns.find(options.long, "long")] if isinstance(options.long, str) else []
    keys = [time, *(k for k in runs if k not in (time, *chosen))]
    texts, numbers = (
        [k for k in columns.left if columns.kinds[k] is kind and k not in keys + chosen]
        for kind in (Kind.TEXT, Kind.NUMBER)
    )
    valued = [k for k in numbers if names_a_value(names[k])]
    values = valued or numbers
    if chosen:
        if len(values) != 1:
            raise ValueError("--long needs one column of values, or one that is named `value`")
        return _Layout(keys, chosen[0], values[0])

    repeats = sheet.frame.duplicated(keys).mean() > SHARED
    codes = [k for k in numbers if repeats and valued and sheet.frame[k].duplicated().mean() > 0.5]
    named = [k for k in texts + codes if names_a_variable(names[k])]
    labels = named or [k for k in texts if repeats and sheet.frame[k].nunique() > 1]
    if (
        not labels
        or len(values) != 1
        or not ((len(numbers) == 1 and repeats) or (named and (repeats or valued)))
    ):
        return None
    if not (named or valued):
        raise ValueError(
            f"{sheet.title(labels[0])} may name variables or runs; "
            f"pass --long {names[labels[0]]} or --runs {names[labels[0]]}"
        )
    return _Layout(keys, labels[0], values[0])


def _check_units(sheet: Sheet, label: pd.Series) -> None:
    for k, name in enumerate(sheet.names):
        if name.lower() in ("unit", "units"):
            counts = sheet.frame[k].groupby(label).nunique()
            if counts.max() > 1:
                raise ValueError(f"{quoted(counts.idxmax())} has several units; convert it to one")
