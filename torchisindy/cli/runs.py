"""From files to the runs that a fit takes: variables, times, controls and targets."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Option

from torchisindy.cli import lists
from torchisindy.cli.reading import Reading, find
from torchisindy.language.expressions import listing

if TYPE_CHECKING:
    import pandas as pd

    from torchisindy.data.files import Table


@dataclass
class Roles:
    """Which columns play which part."""

    columns: Annotated[
        list[str] | None, Option(metavar="COLUMNS", help="The variables. By default all columns.")
    ] = None
    u: Annotated[
        list[str] | None,
        Option("--u", metavar="COLUMNS", help="Control inputs. The time column may be one."),
    ] = None
    y: Annotated[
        list[str] | None,
        Option("--y", metavar="COLUMNS", help="Targets to regress on the variables."),
    ] = None
    names: Annotated[
        list[str] | None, Option("--names", metavar="NAMES", help="New names for the variables.")
    ] = None
    dt: Annotated[
        float | None,
        Option("--dt", "--t", metavar="STEP", help="The step, for files with no time column."),
    ] = None

    def add_inputs(self, names: Sequence[str]) -> None:
        """Make these columns control inputs, unless --u has named them."""
        unnamed = [f"`{name}`" for name in names if not find(name, lists.names(self.u))]
        self.u = [*(self.u or ()), *unnamed]

    def wanted(self) -> list[str] | None:
        """The columns to read, or None for all."""
        if not (columns := lists.names(self.columns)):
            return None
        for name in lists.names(self.u) + lists.names(self.y):
            if name != "t" and not find(name, columns):  # An unnamed time column goes by `t`.
                columns.append(name)
        return columns


@dataclass
class Runs:
    data: dict[str, Any]
    """`x`, `t`, `u` and `y`: each a list with an entry for each run, or None."""
    summary: str
    impulses: Sequence[str] = ()
    """The controls that the files themselves mark as doses."""


def read_runs(
    files: Sequence[Path],
    roles: Roles,
    reading: Reading,
    known: Sequence[str] = (),
    amounts: Sequence[str] = (),
) -> Runs:
    """The `known` variables stay variables, however little they are measured.

    The `amounts` are controls whose blanks mean that nothing was given.
    """
    whole = [reading.read(file, roles.wanted(), wants_time=roles.dt is None) for file in files]
    summary = " | ".join(table.summary for table in whole)
    files = [file for file, table in zip(files, whole, strict=True) for _ in table.runs()]
    tables = [run for table in whole for run in table.runs()]
    doses = list(dict.fromkeys(name for table in whole for name in table.impulses))
    roles.add_inputs(doses)
    if not roles.columns:
        summary += _assign_settings(tables, roles, known, len(tables) > len(whole), amounts)
    times = _times(files, tables, roles.dt)
    parts = [_split(*each, roles) for each in zip(files, tables, times, strict=True)]
    first = list(parts[0]["x"])
    for file, part in zip(files, parts, strict=True):
        spelled = [find(name, first) or name for name in part["x"]]
        if sorted(spelled) != sorted(first):
            raise ValueError(
                f"{file} has the variables {listing(spelled)}, but {files[0]} has "
                f"{listing(first)}: pick those they share with --columns"
            )
        part["x"] = part["x"].set_axis(spelled, axis=1)[first]
        for role in "uy":
            part[role].columns = parts[0][role].columns
    if names := lists.names(roles.names):
        if len(names) != len(first):
            raise ValueError(f"--names has {len(names)} names, for the variables {listing(first)}")
        for part in parts:
            part["x"].columns = names

    data: dict[str, Any] = {
        role: [part[role] for part in parts] if parts[0][role].shape[1] else None for role in "xuy"
    }
    data["t"] = None if times[0] is None else times
    return Runs(data, summary, doses)


def _assign_settings(
    tables: "list[Table]", roles: Roles, known: Sequence[str], split: bool, amounts: Sequence[str]
) -> str:
    """Leave out single settings and second clocks, and make inputs of each run's settings."""
    from torchisindy.data.files.timeline import tells_the_time

    taken = [*known, *lists.names(roles.u), *lists.names(roles.y)]
    said = ""
    for name in tables[0].x.columns if tables[0].x.shape[1] > 1 else ():
        if find(name, taken) or not all(name in table.x for table in tables):
            continue
        columns = [table.x[name] for table in tables]
        if split and not (known or roles.names) and _is_set_by_run(columns):
            roles.add_inputs([name])
            said += f"; took {name!r} as an input, since it is constant in each run"
        elif all(each.count() <= 1 < len(each) - 1 for each in columns):
            said += _leave_out(tables, name, "holds one setting")
        elif not roles.names and all(tells_the_time(each.x[name], each.t) for each in tables):
            said += _leave_out(tables, name, "is another clock")
    inputs = lists.names(roles.u)
    for table in tables:
        for name in table.x:
            is_merged = table.x[name].count() == 1 and not find(name, amounts)
            if find(name, inputs) and is_merged:
                table.x[name] = table.x[name].min()  # A merged cell fills only its first row.
    return said


def _leave_out(tables: "list[Table]", name: str, reason: str) -> str:
    """Remove a column from every table, and return the clause of the summary that says why."""
    for table in tables:
        del table.x[name]
    return f"; left out {name!r}, which {reason}"


def _is_set_by_run(columns: "list[pd.Series]") -> bool:
    return all(each.nunique() == 1 for each in columns) and len({c.min() for c in columns}) > 1


def _times(
    files: Sequence[Path], tables: "list[Table]", dt: float | None
) -> list[np.ndarray | None]:
    timed = [file for file, table in zip(files, tables, strict=True) if table.t is not None]
    if dt is None:
        if 0 < len(timed) < len(files):
            untimed = next(file for file in files if file not in timed)
            raise ValueError(
                f"{timed[0]} has a time column but {untimed} has none: give its step with --dt"
            )
        return [table.t for table in tables]
    if not 0 < dt < inf:
        raise ValueError(f"--dt must be positive and finite, not {dt:g}")
    if len(timed) == len(files):
        raise ValueError(
            f"--dt is for files with no time column, but {files[0]} has {tables[0].time_name!r}: "
            "leave --dt out, or add --no-time and pick the variables with --columns"
        )
    return [dt * np.arange(len(table.x)) if table.t is None else table.t for table in tables]


def _split(
    file: Path, table: "Table", t: np.ndarray | None, roles: Roles
) -> "dict[str, pd.DataFrame]":
    import pandas as pd

    clock = {} if t is None else {table.time_name or "t": t}
    available = [*table.x, *clock]

    def pick(flag: str, names: list[str] | None) -> "pd.DataFrame":

        picked = {}
        for name in lists.names(names):
            if (column := find(name, available)) is None:
                raise ValueError(
                    f"{file}: {flag} names {name!r}, but the columns are {listing(available)}"
                )
            picked[column] = table.x.get(column, t)
        return pd.DataFrame(picked)

    u, y = pick("--u", roles.u), pick("--y", roles.y)
    if both := [name for name in u if name in y]:
        raise ValueError(f"{both[0]!r} is named by both --u and --y")
    x = table.x.drop(columns=[*u, *y], errors="ignore")
    if x.empty:
        raise ValueError(f"{file}: --u and --y leave no column to be a variable")
    return {"x": x, "u": u, "y": y}
