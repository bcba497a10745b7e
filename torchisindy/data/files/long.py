"""A table with one value a row, such as (time, variable, value), made wide."""

import pandas as pd

from torchisindy.data.files.cells import Kind
from torchisindy.data.files.columns import Columns
from torchisindy.data.files.names import names_a_run, names_a_value, names_a_variable, spelled_alike
from torchisindy.data.files.sheet import Sheet, counted, quoted


def widened(columns: Columns, time: int) -> Sheet | None:
    """With a column for each variable, after those of time and of the runs. None if it is wide."""
    sheet, options, names = columns.sheet, columns.options, columns.sheet.names
    runs = (
        [k for k in columns.left if names_a_run(names[k])]
        if options.runs is None
        else columns.of_runs(time)
    )
    if isinstance(options.long, str):
        labels = [columns.find(options.long, "long")]
        runs = [k for k in runs if k not in labels]
    else:
        labels = [k for k in columns.left if columns.kinds[k] is Kind.TEXT and k not in runs]
    values = [
        k for k in columns.left if columns.kinds[k] is Kind.NUMBER and k not in [*runs, *labels]
    ]
    values = [k for k in values if names_a_value(names[k])] or values
    if options.long is None:
        named = [k for k in labels if names_a_variable(names[k])]
        repeats = sheet.frame.duplicated([time, *runs]).mean() > 0.3
        labels = named or [k for k in labels if repeats and sheet.frame[k].nunique() > 1][:1]
        alone = sum(columns.kinds[k] is Kind.NUMBER for k in columns.left if k not in runs) == 1
        if (
            not labels
            or len(values) != 1
            or not ((repeats and (alone or named)) or (named and names_a_value(names[values[0]])))
        ):
            return None
        if not named and not names_a_value(names[values[0]]):
            raise ValueError(
                f"{sheet.title(labels[0])} may name variables or runs; "
                f"pass --long {names[labels[0]]} or --runs {names[labels[0]]}"
            )
    if len(values) != 1:
        raise ValueError("--long needs one column of values, or one that is named `value`")

    keys, label = [time, *(k for k in runs if k != time)], spelled_alike(sheet.frame[labels[0]])
    rows = sheet.frame[keys].assign(label=label, value=columns.floats(values[0]), row=label.index)
    rows[keys[1:]] = rows[keys[1:]].apply(spelled_alike)
    if columns.kinds[time] is Kind.NUMBER:
        rows[time] = columns.floats(time)
    rows = rows[label.notna() & (label != "")]
    # A label that comes again at one time is a replicate, or belongs to the next run.
    rows["copy"] = rows.groupby([*keys, "label"], dropna=False).cumcount()
    rows["row"] = rows.groupby([*keys, "copy"], dropna=False).row.transform("min")
    wide = rows.pivot(index="row", columns="label", values="value")[rows.label.unique()]
    frame = pd.concat([sheet.frame.loc[wide.index, keys], wide], axis=1, ignore_index=True)
    note = f"made {counted(wide.shape[1], 'column')} of the values by {quoted(names[labels[0]])}"
    return Sheet(
        frame,
        [*(names[k] for k in keys), *wide],
        [*sheet.notes, note],
        sheet.row_word,
        sheet.separator,
        sheet.decimal,
    )
