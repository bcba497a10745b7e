"""The flags of `ti.read`."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from torchisindy.cli import lists

if TYPE_CHECKING:
    from torchisindy.data.files import Table
    from torchisindy.data.files.options import Options


@dataclass
class Parsing:
    """The flags that apply to a table of any kind."""

    time: Annotated[str | None, Option(metavar="COLUMN", help="The time column.")] = None
    time_unit: Annotated[
        str,
        Option(metavar="UNIT", help="What timestamps count in: ns, us, ms, s, min, h, d, w, y."),
    ] = "s"
    encoding: Annotated[str | None, Option(metavar="NAME", help="Such as cp1250.")] = None
    separator: Annotated[
        str | None, Option(metavar="MARK", help="One character, 'tab' or 'space'.")
    ] = None
    decimal: Annotated[str | None, Option(metavar="MARK", help="'.' or ','.")] = None
    date_order: Annotated[str | None, Option(metavar="ORDER", help="dmy, mdy or ymd.")] = None
    header: Annotated[
        bool | None, Option("--header/--no-header", help="Whether a row names the columns.")
    ] = None
    key: Annotated[
        str | None,
        Option(metavar="NAME", help="The sheet, array, struct or packed file to read."),
    ] = None

    def options(self) -> "Options":
        from torchisindy.data.files.options import Options

        own = {each.name: getattr(self, each.name) for each in fields(Parsing)}
        return Options(columns=None, **own)


@dataclass
class Reading(Parsing):
    """The flags for a table of variables."""

    no_time: Annotated[bool, Option("--no-time", help="No column is time.")] = False
    runs: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="The column that tells runs apart.")
    ] = None
    no_runs: Annotated[bool, Option("--no-runs", help="All rows are one run.")] = False
    long: Annotated[
        str | None, Option(metavar="COLUMN", help="With one value a row, the variable's column.")
    ] = None

    def read(
        self, path: Path, columns: Sequence[str] | None = None, wants_time: bool = False
    ) -> "Table":
        from torchisindy.data.files.options import Options
        from torchisindy.data.files.reader import read_with

        if self.no_time and self.time is not None:
            raise ValueError("--time and --no-time contradict each other")
        keywords = {**vars(self), "time": False if self.no_time else self.time}
        keywords["runs"] = False if self.no_runs else lists.names(self.runs) or None
        del keywords["no_time"], keywords["no_runs"]
        return read_with(
            path, Options(columns=columns, named_runs=True, wants_time=wants_time, **keywords)
        )


def find(name: str, among: Sequence[str]) -> str | None:
    """`name` as `among` spells it: in any letter case, if none matches exactly."""
    alike = (other for other in among if other.casefold() == name.casefold())
    return name if name in among else next(alike, None)
