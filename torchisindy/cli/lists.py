"""The lists that flags take: names, terms by equation, and numbers."""

import re
from collections.abc import Sequence
from math import isfinite, nan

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
