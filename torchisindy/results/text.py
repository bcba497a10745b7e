"""Equations as text, for a terminal or a notebook."""

from collections.abc import Iterable
from html import escape

from torchisindy.language.expressions import quote
from torchisindy.language.signature import Signature
from torchisindy.language.system import System

# A notebook shows this many equations. `print` shows them all.
NOTEBOOK_EQUATIONS = 50

_LEFT_SIDES = {"flow": "{}'", "map": "{}[k+1]", "regression": "{}"}


def signed_sum(summands: Iterable[tuple[float, str]]) -> str:
    """Join the texts with the signs of their numbers: `-a + b - c`, or `0` if there are none."""
    text = " ".join(f"{'-' if value < 0 else '+'} {summand}" for value, summand in summands)
    return "-" + text[2:] if text.startswith("-") else text[2:] or "0"


def left_side(signature: Signature, name: str) -> str:
    return _LEFT_SIDES[signature.kind].format(name)


def equation_lines(system: System) -> list[str]:
    """One line for each equation. The right sides can be read back as written equations."""
    return [
        f"{left_side(system.signature, quote(name))} = "
        + signed_sum((value, _summand(abs(value), term)) for term, value in terms.items())
        for name, terms in system.coefficients().items()
    ]


def to_html(system: System) -> str:
    lines = equation_lines(system)
    if (hidden := len(lines) - NOTEBOOK_EQUATIONS) > 0:
        lines[NOTEBOOK_EQUATIONS:] = [f"... and {hidden:,} more: print the model to see them all"]
    # MathJax leaves <pre> alone, so dollar signs in names stay as they are.
    text = escape("\n".join(lines))
    return f'<pre style="white-space: pre-wrap; line-height: 1.6">{text}</pre>'


def _summand(size: float, term: str) -> str:
    if term == "1":
        return f"{size:.4g}"
    return f"{size:.4g}*({term})" if term[0].isdigit() or term[0] == "-" else f"{size:.4g}*{term}"
