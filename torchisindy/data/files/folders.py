"""A folder or a zip archive with one table for each run."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePosixPath

from torchisindy.data.files.sheet import counted, listed, quoted
from torchisindy.data.files.table import Table

_LITTER = ("__macosx", ".", "~$", "readme", "license", "licence", "thumbs.db", "desktop.ini")
_NO_TABLES = re.compile(
    r"\.(?:png|jpe?g|gif|tiff?|svg|pdf|docx?|md|html?|json|ya?ml|xml|py|m|r|ipynb)"
)


def tables_among(names: Iterable[str]) -> list[str]:
    """Return the files that may be tables, with `run2` before `run10`."""

    def may_be_table(name: str) -> bool:
        path = PurePosixPath(name.lower())
        is_litter = any(part.startswith(_LITTER) for part in path.parts)
        return not (name.endswith("/") or is_litter or _NO_TABLES.fullmatch(path.suffix))

    def by_numbers(name: str) -> list:
        return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", name))]

    return sorted(filter(may_be_table, names), key=by_numbers)


def named(names: Sequence[str], key: str | None) -> str | None:
    """Return the file that `key` names, with or without its folders, if there is one."""
    return next((name for name in names if key in (name, PurePosixPath(name).name)), None)


def tables_in(folder: Path) -> list[str]:
    """Return the names of the files, directly in a folder, that may be tables."""
    return tables_among(path.name for path in folder.iterdir() if path.is_file())


def as_runs(name: str, tables: dict[str, Table]) -> Table:
    """Return the runs of all `tables`, which are by file and must have the same columns."""
    (first_name, first), *_ = tables.items()
    columns = list(first.runs()[0].x)
    for other_name, other in tables.items():
        own = list(other.runs()[0].x)
        if set(own) != set(columns) or (other.t is None) != (first.t is None):
            raise ValueError(
                f"{quoted(first_name)} has {listed([*filter(None, [first.time_name]), *columns])}, "
                f"but {quoted(other_name)} has {listed([*filter(None, [other.time_name]), *own])}, "
                "so they are not runs of one system; pick one with --key, or pass --columns"
            )
    runs = [run for table in tables.values() for run in table.runs()]
    notes = dict.fromkeys(
        note for table in tables.values() for note in table.summary.split("; ")[1:]
    )
    rows = counted(sum(len(run.x) for run in runs), "row")
    source = f"{counted(len(runs), 'run')} from {listed(list(tables), 4)}"
    summary = "; ".join([f"{name}: {rows} x {counted(len(columns), 'column')}", source, *notes])
    x = [run.x[columns] for run in runs]
    t = None if first.t is None else [run.t for run in runs]
    return Table(x, t, first.time_name, summary, first.impulses)
