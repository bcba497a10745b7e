"""A DataFrame whose columns `t`, `u`, `y` and `runs` name, as the runs that they make."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torchisindy.data.times import apart, in_seconds


class Arguments(NamedTuple):
    x: Any
    t: Any
    y: Any
    u: Any


def by_name(x: Any, t: Any, y: Any, u: Any, runs: Any) -> Arguments:
    """The variables are its other numeric columns. With no names, all pass through."""
    roles = {"t": t, "y": y, "u": u, "runs": runs}
    named = {role: _names(value) for role, value in roles.items() if _names(value)}
    frames = list(x) if isinstance(x, list | tuple) else [x]
    if not (
        named
        and frames
        and all(hasattr(each, "groupby") and hasattr(each, "columns") for each in frames)
    ):
        if runs is not None:
            raise ValueError("`runs` must name a column of `x`, which must be a DataFrame")
        return Arguments(x, t, y, u)
    import pandas as pd

    from torchisindy.data.files.runs import in_order

    frames = [
        f.reset_index([n for n in f.index.names if any(n in each for each in named.values())])
        for f in frames
    ]
    for role, names in named.items():
        if missing := [name for name in names if any(name not in frame for frame in frames)]:
            raise ValueError(
                f"`{role}` names {missing[0]!r}, but `x` has {list(frames[0].columns)}"
            )
        if role == "t" and len(names) > 1:
            raise ValueError(f"`t` must name one column, not {names}")
    taken = [name for names in named.values() for name in names]
    labels = [*named.get("t", ()), *named.get("runs", ())]
    frames = [_with_numbers(frame, labels) for frame in frames]
    if runs is not None:
        if any(role not in named and getattr(value, "ndim", 0) for role, value in roles.items()):
            raise ValueError("with `runs`, give `t`, `u` and `y` as names of columns too")
        if any(f[named["runs"]].isna().any(axis=None) for f in frames):
            raise ValueError(f"some rows have no label in {named['runs']}: fill them, or drop them")
        frames = [rows for f in frames for _, rows in f.groupby(named["runs"], sort=False)]
    variables = list(frames[0].drop(columns=taken).select_dtypes(["number", "bool"]))
    kept = list(dict.fromkeys([*variables, *named.get("y", ()), *named.get("u", ())]))
    if "t" in named:
        [clock] = named["t"]
        frames = [frame.dropna(subset=clock).reset_index(drop=True) for frame in frames]
        seconds = [pd.Series(in_seconds(frame[clock])) for frame in frames]
        if any(each.dtype.kind not in "iuf" for each in seconds):
            raise ValueError(f"the column {clock!r} must hold numbers or datetimes")
        for frame, times in zip(frames, seconds, strict=True):
            if runs is None and _has_runs(frame.drop(columns=clock), times):
                raise ValueError(
                    f"the times in {clock!r} repeat: name the column of runs in `runs`, "
                    "or give one run"
                )
            frame[clock] = _with_doses_apart(times, frame[named.get("u", [])])
        ordered = [
            in_order(frame[kept].astype(float), frame[clock], 0 * frame[clock], [])[0]
            for frame in frames
        ]
        frames = [rows for rows, _ in ordered]
        t = [times for _, times in ordered]
    y, u = ([f[named[role]] for f in frames] if role in named else roles[role] for role in "yu")
    return Arguments([frame[variables] for frame in frames], t, y, u)


def naming_controls(x: Any, t: Any, u: Any, controls: Sequence[str]) -> Any:
    """Return `u`, or else the names of these `controls` in `x`, whose rows may not be averaged."""
    is_among = set(controls) <= set(getattr(x, "columns", ()))
    return list(controls) if u is None and controls and is_among and _names(t) else u


def one_run_by_name(x: Any, t: Any, y: Any, u: Any, controls: Sequence[str] = ()) -> Arguments:
    """The same for a single run, which is not put in a list."""
    u = naming_controls(x, t, u, controls)
    pairs = zip((x, t, y, u), by_name(x, t, y, u, None), strict=True)
    return Arguments(*(given if found is given else found[0] for given, found in pairs))


def _with_numbers(frame: Any, labels: list[str]) -> Any:
    """A column that holds mostly numbers is a measurement, even if pandas keeps it as objects."""
    import pandas as pd

    frame = frame.copy(deep=False)
    for name in frame.columns.difference(labels, sort=False):
        if frame[name].dtype.kind == "O" and frame[name].dtype != "category":
            numbers = pd.to_numeric(frame[name], errors="coerce")
            if 2 * numbers.count() > frame[name].count():
                if len(words := frame[name][numbers.isna()].dropna()):
                    raise ValueError(f"{words.iloc[0]!r} in the column {name!r} is not a number")
                frame[name] = numbers
    return frame


def _with_doses_apart(times: Any, controls: Any) -> Any:
    """Return times that part each dose from a measurement, lest they be taken for replicates."""
    is_given = controls.astype(float).fillna(0).ne(0).any(axis=1)
    is_event = is_given & ~is_given.groupby(times).transform("all")
    if not is_event.any():
        return times
    order = times.sort_values(kind="stable").index
    parted = times.astype(float)
    parted[order] = apart(parted[order].to_numpy(), is_event[order].to_numpy())
    return parted


def _has_runs(frame: Any, times: Any) -> bool:
    """Whether repeated times belong to several runs, rather than to replicates."""
    from torchisindy.data.files.runs import SHARED, find_split
    from torchisindy.data.files.sheet import Sheet

    if times.duplicated().mean() < SHARED:
        return False
    sheet = Sheet.of(frame.assign(**{"": times}), [*map(str, frame), ""])
    last = frame.shape[1]
    try:
        return bool(find_split(sheet, sheet.frame.iloc[:, :last], last, sheet.frame[last]))
    except ValueError:  # It could be either.
        return True


def _names(value: Any) -> list[str]:
    listed = [value] if isinstance(value, str) else value
    named = isinstance(listed, list | tuple) and all(isinstance(each, str) for each in listed)
    return list(listed) if named else []
