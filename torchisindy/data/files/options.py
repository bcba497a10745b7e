"""What the caller says about a file, checked once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

SECONDS_IN = {
    "ns": 1e-9,
    "us": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": 3600.0,
    "d": 86400.0,
    "w": 7 * 86400.0,
    "y": 365.25 * 86400.0,
}
UNIT_WORDS = {"second": "s", "minute": "min", "hour": "h", "day": "d", "week": "w", "year": "y"}
SEPARATOR_WORDS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass
class Options:
    """The keywords of `read`, each in its one canonical spelling."""

    time: str | bool | None
    columns: Sequence[str] | None
    time_unit: str
    encoding: str | None
    separator: str | None
    decimal: str | None
    date_order: str | None
    header: bool | None
    key: str | None
    runs: Sequence[str] | Literal[False] | None = None
    long: str | None = None
    named_runs: bool = False
    """Whether a column such as `subject` splits even a file whose times run one way."""
    wants_time: bool = False
    """Whether weaker signs will do for time, such as a stored scalar `dt`, since none was given."""

    def __post_init__(self) -> None:
        if isinstance(self.columns, str):
            self.columns = [self.columns]
        if isinstance(self.runs, str):
            self.runs = [self.runs]
        if self.columns is not None and len(self.columns) == 0:
            raise ValueError("`columns` is empty: name at least one, or leave it out")
        if self.separator is not None:
            self.separator = SEPARATOR_WORDS.get(self.separator, self.separator)
            if len(self.separator.encode()) != 1 or self.separator in '"\r\n':
                raise ValueError(
                    "`separator` must be one ASCII character, 'tab' or 'space', "
                    f"not {self.separator!r}"
                )
        self.time_unit = UNIT_WORDS.get(self.time_unit.lower().removesuffix("s"), self.time_unit)
        _check_choice("time_unit", self.time_unit, tuple(SECONDS_IN))
        _check_choice("decimal", self.decimal, (".", ","))
        _check_choice("date_order", self.date_order, DATE_ORDERS)


def _check_choice(keyword: str, value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"`{keyword}` must be one of {listed}, not {value!r}")
