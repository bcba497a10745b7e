"""What the text of one cell spells: nothing, a number, a timestamp or words."""

import re
import unicodedata
from enum import Enum, auto

SPREADSHEET_ERRORS = frozenset({"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"})
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none", "nil"}
    | {"missing", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", ".", "?"}
)


class Kind(Enum):
    MISSING = auto()
    NUMBER = auto()
    STAMP = auto()
    TEXT = auto()


class StoredNumber(str):
    """A number that a workbook stores as such, so that no decimal mark applies to it."""


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '\u2019]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d+)?|[{decimal}]\d+)(?:[eEdD][+-]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_AS_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '\u2019"),
    ",": str.maketrans("dD,", "ee.", ". '\u2019"),
}
_NEGATIVE = re.compile(r"\(([\d.,].*)\)|([\d.,].*)-")

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]{{0,6}}"
_DATE = "|".join(
    [
        r"\d{4}[-/.]\d\d?[-/.]\d\d?",
        r"\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)",
        rf"\d\d?[-/. ]{{0,2}}{_MONTH}[-/., ]{{0,2}}(?:\d{{4}}|\d\d)",
        rf"{_MONTH}[-/. ]{{1,2}}(?:\d\d?[-/, ]{{1,2}})?\d{{4}}",
        r"\d{4}[-/]\d\d|\d\d?/\d{4}",
    ]
)
ZONE = r"UTC|[A-Z]{2,3}T"
_STAMP = re.compile(
    rf"(?=.)(?:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>{_DATE})(?:$|T|,? +|_))?"
    r"(?:(?P<clock>\d+:\d\d(?::\d\d)?(?:[.,]\d+)?)\s?(?P<half>[ap]m)?"
    rf" ?(?:Z|(?P<zone>UTC|GMT|(?-i:{ZONE})))?(?P<offset>[+-]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
# ISO 8601's basic format, as in 20240131T0600, and milliseconds after a colon.
_COMPACT = re.compile(r"^((?:19|20)\d\d)([01]\d)([0-3]\d)[T _:-]([0-2]\d):?([0-5]\d)(?::?(\d\d))?")
_FRACTION_AFTER_COLON = re.compile(r"(\d:\d\d:\d\d):(?=\d{3})")
# An elapsed time as Python and pandas write it, such as 2 days 06:00:00.
_DAYS = re.compile(r"^(\d+) days?,? (\d\d?)(?=:)")


def match_stamp(cell: str) -> re.Match[str] | None:
    """Return the cell's date, clock, half of the day, zone and offset, if it is a timestamp."""
    cell = _COMPACT.sub(lambda match: "{}-{}-{}T{}:{}:{}".format(*match.groups("00")), cell)
    cell = _DAYS.sub(lambda match: str(24 * int(match[1]) + int(match[2])), cell)
    return _STAMP.fullmatch(_FRACTION_AFTER_COLON.sub(r"\1.", cell))


def is_missing(cell: str) -> bool:
    lowered = cell.lower()
    return (lowered in MISSING and cell != "Na") or lowered in SPREADSHEET_ERRORS  # Na is sodium


def to_number(cell: str, decimal: str) -> float | None:
    """The value of a cell under one decimal mark, or None if it spells no number."""
    if "_" in cell:  # Python reads 1_2 as twelve
        return None
    if decimal == "." or "." not in cell or isinstance(cell, StoredNumber):
        try:
            return float(cell)
        except ValueError:
            pass
    if not cell.isascii():
        cell = "".join(map(_plain, cell))
    if negative := _NEGATIVE.fullmatch(cell):
        cell = "-" + (negative[1] or negative[2])
    if _NUMBER[decimal].fullmatch(cell):
        return float(cell.translate(_AS_PYTHON[decimal]))
    return None


def _plain(character: str) -> str:
    """ASCII for typographic minus signs and spaces, and for full-width forms."""
    if character in "\N{MINUS SIGN}\N{EN DASH}":
        return "-"
    if character.isspace() or unicodedata.east_asian_width(character) == "F":
        return unicodedata.normalize("NFKC", character)
    return character


def kind_of(cell: str) -> Kind:
    if is_missing(cell):
        return Kind.MISSING
    if to_number(cell, ".") is not None or to_number(cell, ",") is not None:
        return Kind.NUMBER
    return Kind.STAMP if match_stamp(cell) else Kind.TEXT


def is_value(cell: str) -> bool:
    return kind_of(cell) in (Kind.NUMBER, Kind.STAMP)
