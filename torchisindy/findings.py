"""What a fit finds worth saying, as data. `assessment/wording.py` turns it into sentences."""

from typing import Any, NamedTuple


class Finding(NamedTuple):
    """Something that a user should know about a result."""

    kind: str
    """The key of its sentence and its remedy."""
    figures: dict[str, Any]
    """The numbers and names that the sentence quotes."""


def finding(kind: str, **figures: Any) -> Finding:
    """Return a finding of this kind, with the figures that its sentence quotes."""
    return Finding(kind, figures)
