"""The lists that flags take: names, terms by equation, and numbers."""

import re
from collections.abc import Sequence
from math import isfinite, nan

from torchisindy.language.signature import MAX_LAGS

_ITEM = re.compile(r"(?:`[^`]*`|\([^()]*\)|[^,])+")
_EQUATION = re.compile(r"(`[^`]*`|[^`:]*):(.*)")


def items(values: Sequence[str] | None) -> list[str]:
    """The entries of a repeated flag, split at commas outside back quotes and parentheses."""
    found = (item.strip() for value in values or () for item in _ITEM.findall(value))
    return [item for item in found if item]


def names(values: Sequence[str] | None) -> list[str]:
    return [item.strip("`") for item in items(values)]


def number(flag: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = nan
    if not isfinite(value):
        raise ValueError(f"{flag} needs a finite number, not {text!r}")
    return value


def whole(flag: str, text: str) -> int:
    if not re.fullmatch(r"-?[0-9]{1,9}", text.strip()):
        raise ValueError(f"{flag} needs a whole number, not {text!r}")
    return int(text)


def lags(values: Sequence[str] | None, controls: Sequence[str]) -> dict[str, list[int]] | int:
    """Entries are a count `3` or a range `2..5`, for all controls or after the name of one."""
    if values and not controls:
        raise ValueError("--u-lags is for controls: name them with --u")
    found: dict[str, list[int]] = {}
    for name, entries in by_equation(values, controls).items():
        for entry in entries:
            first, dots, last = entry.rpartition("..")
            end = min(whole("--u-lags", last), MAX_LAGS) + bool(dots)
            begin = max(whole("--u-lags", first), -2) if dots else 0
            found.setdefault(name, []).extend(range(begin, end))
    return found or 1


def assignments(flag: str, entries: Sequence[str]) -> dict[str, float]:
    """`name=value` entries."""
    assigned = {}
    for entry in entries:
        name, _, value = entry.rpartition("=")
        if not name:
            raise ValueError(f"{flag} needs the form NAME=VALUE, not {entry!r}")
        assigned[name.strip()] = number(flag, value)
    return assigned


def by_equation(values: Sequence[str] | None, equations: Sequence[str]) -> dict[str, list[str]]:
    """An entry is `equation:term`, or a bare `term` for each of `equations`."""
    terms: dict[str, list[str]] = {}
    for item in items(values):
        prefixed = _EQUATION.fullmatch(item)
        owners, term = ([prefixed[1].strip(" `")], prefixed[2]) if prefixed else (equations, item)
        for owner in owners:
            terms.setdefault(owner, []).append(term.strip())
    return terms
