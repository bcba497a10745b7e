"""A DataFrame whose columns `t`, `u`, `y` and `runs` name, as the runs that they make."""

from typing import Any, NamedTuple

from torchisindy.data.times import in_seconds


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
    if runs is not None:
        if any(role not in named and getattr(value, "ndim", 0) for role, value in roles.items()):
            raise ValueError("with `runs`, give `t`, `u` and `y` as names of columns too")
        frames = [
            rows for f in frames for _, rows in f.groupby(named["runs"], sort=False, dropna=False)
        ]
    taken = [name for names in named.values() for name in names]
    variables = list(frames[0].drop(columns=taken).select_dtypes(["number", "bool"]))
    kept = list(dict.fromkeys([*variables, *named.get("y", ()), *named.get("u", ())]))
    if "t" in named:
        [clock] = named["t"]
        frames = [frame.dropna(subset=clock).reset_index(drop=True) for frame in frames]
        seconds = [pd.Series(in_seconds(frame[clock])) for frame in frames]
        if any(each.dtype.kind not in "iuf" for each in seconds):
            raise ValueError(f"the column {clock!r} must hold numbers or datetimes")
        for frame, times in zip(frames, seconds, strict=True):
            if runs is None and times.duplicated().mean() > 0.3 > frame.duplicated().mean():
                raise ValueError(
                    f"the times in {clock!r} repeat: name the column of runs in `runs`"
                )
            frame[clock] = times
        ordered = [
            in_order(frame[kept].astype(float), frame[clock], 0 * frame[clock], [])[0]
            for frame in frames
        ]
        frames, t = [rows for rows, _ in ordered], [times for _, times in ordered]
    y, u = ([f[named[role]] for f in frames] if role in named else roles[role] for role in "yu")
    return Arguments([frame[variables] for frame in frames], t, y, u)


def _names(value: Any) -> list[str]:
    listed = [value] if isinstance(value, str) else value
    named = isinstance(listed, list | tuple) and all(isinstance(each, str) for each in listed)
    return list(listed) if named else []
