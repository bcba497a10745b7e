"""Rows in any order as sorted runs, told apart by a column or by time starting again."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchisindy.data.files.names import spelled_alike
from torchisindy.data.files.sheet import Sheet, counted, listed
from torchisindy.data.files.timeline import is_even

# A run has at least this many rows.
SHORTEST = 3
# Runs share their times if this share of the rows repeats one.
SHARED = 0.3


class Split(NamedTuple):
    run: pd.Series
    """Each row's number."""
    columns: Sequence[int]
    """Those that tell the runs apart, if any."""


def by_columns(frame: pd.DataFrame, columns: Sequence[int]) -> Split:
    labels = frame[list(columns)].apply(spelled_alike)
    return Split(labels.groupby(list(columns), sort=False, dropna=False).ngroup(), columns)


def by_restarts(t: pd.Series) -> Split:
    steps = t.diff()
    back = steps > 0 if (steps < 0).sum() > (steps > 0).sum() else steps < 0
    return Split(back.cumsum(), ())


def named_split(sheet: Sheet, frame: pd.DataFrame) -> Split | None:
    """By the columns of `frame` that have a name such as `subject`."""
    if not (columns := sheet.run_columns(frame)):
        return None
    split = by_columns(frame, columns)
    return split if split.run.any() and split.run.value_counts().median() >= SHORTEST else None


def find_split(sheet: Sheet, frame: pd.DataFrame, time: int, t: pd.Series) -> Split | None:
    """For times that do not run one way. None if the rows are one run that needs sorting."""
    if len(t) >= SHORTEST and t.nunique() == 1:
        raise ValueError(
            f"all rows have one time in {sheet.title(time)}; pass another --time, or --no-time"
        )
    if named := named_split(sheet, frame):
        return named
    distinct = frame.assign(t=t).drop_duplicates()
    repeats = distinct.t.duplicated().mean()
    restarts = by_restarts(t)
    values = frame.select_dtypes("number")
    is_shuffled = is_even(np.sort(distinct.t)) and not _goes_on(values, t, restarts)
    if not repeats and (is_shuffled or _listed_in_turn(values, restarts)):
        return None
    spans = t.groupby(restarts.run).agg(["min", "max", "size"])
    sizes = spans["size"]
    long = len(spans) > 1 and (sizes.median() if len(spans) > SHORTEST else sizes.max()) >= SHORTEST
    middle = (spans["min"] + spans["max"]).quantile(0.5, interpolation="lower") / 2
    overlap = long and (spans["min"] <= middle).all()

    found: dict[bytes, Split] = {}
    for k in frame if repeats >= SHARED or overlap else ():
        if 1 < frame[k].nunique() <= 2 * max(t.value_counts().max(), len(spans) * overlap):
            split = by_columns(frame, [k])
            if split.run.value_counts().median() == 1:  # A measurement tells every row apart.
                continue
            separates = repeats >= SHARED and not distinct.duplicated([k, "t"]).any()
            if separates or np.array_equal(split.run, restarts.run):
                found.setdefault(split.run.to_numpy().tobytes(), split)
    if overlap and (same := found.get(restarts.run.to_numpy().tobytes())):
        return same
    if len(found) > 1:
        names = listed([sheet.names[split.columns[0]] for split in found.values()])
        raise ValueError(f"each of {names} may tell the runs apart; name one with --runs")
    if found:
        return next(iter(found.values()))
    if overlap and repeats:
        return restarts
    if long and (overlap or repeats or len(spans) <= SHORTEST):
        row = restarts.run.ne(0).idxmax()
        raise ValueError(
            f"{sheet.cite(time, row)} is out of order; pass --runs with the time column if a new "
            "run starts there, or with the column that names the runs, or --no-runs to sort them"
        )
    if (
        repeats >= SHARED
        and (values.groupby(t).var().mean() > values.var() / 2).all()
        and values.size
    ):
        raise ValueError(
            "rows at one time differ more than replicates do; name the column that tells their "
            "runs apart with --runs, or pass --no-runs to average them"
        )
    return None


def _goes_on(values: pd.DataFrame, t: pd.Series, restarts: Split) -> bool:
    """Say whether a few long stretches join more smoothly as they stand than sorted.

    Their clock has then started again, as an hour of the day or a counter that overflows does.
    """
    if restarts.run.max() >= SHORTEST or len(t) < SHORTEST * (1 + restarts.run.max()):
        return False
    scaled = values / values.std()
    as_stored, by_time = (
        np.nansum(rows.diff() ** 2) for rows in (scaled, scaled.loc[t.sort_values().index])
    )
    return bool(as_stored < by_time)


def _listed_in_turn(values: pd.DataFrame, restarts: Split) -> bool:
    """Whether time starts again only because each variable is listed after the other."""
    return bool(values.size and (values.notna().groupby(restarts.run).any().sum() == 1).all())


def in_order(
    x: pd.DataFrame, t: pd.Series, run: pd.Series, notes: list[str]
) -> list[tuple[pd.DataFrame, np.ndarray]]:
    """Each run sorted by time, with one row for each time."""
    keys = pd.DataFrame({"run": run.to_numpy(), "t": t.to_numpy()}, x.index)
    twice = pd.concat([keys, x], axis=1, ignore_index=True).duplicated()
    x = x[~twice]
    keys = keys[~twice]
    if twice.any():
        notes.append(f"dropped {counted(int(twice.sum()), 'row')} logged twice")
    if (keys.groupby("run").t.diff() < 0).any():
        notes.append("sorted the rows by time")
    means = x.groupby([keys.run, keys.t]).mean()
    if len(means) < len(x):
        notes.append(f"averaged {counted(len(x) - len(means), 'replicate')} at repeated times")
    return [
        (rows.reset_index(drop=True), rows.index.get_level_values(1).to_numpy())
        for _, rows in means.groupby(level=0)
    ]
