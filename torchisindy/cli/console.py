"""Remarks, warnings and errors, as plain sentences on standard error."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from typer import Exit

from torchisindy.errors import FitWarning

# The library's messages quote keywords, such as `max_degree=5`, where a shell user needs flags.
_KEYWORD = re.compile(
    r"`(beta|bootstrap|columns|date_order|decimal|default_root_dir|discrete|exclude|expand|fixed"
    r"|functions|hold|horizon|include|lags|given|max_degree|names|order|resume|separator|time_unit|u"
    r"|boundary|constraints|hidden|impulses|vary|max_derivative|u_lags|warmup|x0|y)"
    r"(?:=\"?(\w+)\"?)?`"
)


def remark(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def in_flags(message: str) -> str:
    def flag(keyword: re.Match[str]) -> str:
        name = keyword[1].replace("_", "-")
        value = keyword[2]
        if value == "False":
            return f"--no-{name}"
        return f"--{name}" if value in (None, "True") else f"--{name} {value}"

    return _KEYWORD.sub(flag, message)


@contextmanager
def plainly() -> Iterator[None]:
    """End a command with each of its warnings once, and with one line for bad input."""
    try:
        with _closing_warnings():
            yield
    except BrokenPipeError:
        raise  # Typer ends quietly on this one.
    except (ValueError, OSError, ImportError, MemoryError) as error:
        remark(f"Error: {explain(error)}")
        raise Exit(1) from None


def explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return in_flags(str(error) or type(error).__name__)


@contextmanager
def _closing_warnings() -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        try:
            yield
        finally:
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                remark(f"Warning: {in_flags(message)}")
