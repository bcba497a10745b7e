"""Equations as text, for a terminal or a notebook."""

from collections import Counter
from collections.abc import Iterable
from functools import partial
from html import escape

from torchisindy.language.expressions import POWER, quote
from torchisindy.language.numbers import shortened
from torchisindy.language.signature import Signature
from torchisindy.language.system import System
from torchisindy.language.terms import Term, in_order
from torchisindy.language.vocabulary import Vocabulary

# A notebook shows this many equations. `print` shows them all.
NOTEBOOK_EQUATIONS = 50

_LEFT_SIDES = {"flow": "{}'", "map": "{}[k+1]", "regression": "{}"}


def signed_sum(summands: Iterable[tuple[float, str]]) -> str:
    """Join the texts with the signs of their numbers: `-a + b - c`, or `0` if there are none."""
    text = " ".join(f"{'-' if value < 0 else '+'} {summand}" for value, summand in summands)
    return "-" + text[2:] if text.startswith("-") else text[2:] or "0"


def left_side(signature: Signature, name: str) -> str:
    return f"{name}_t" if signature.space else _LEFT_SIDES[signature.kind].format(name)


def equation_lines(system: System) -> list[str]:
    """One line for each equation. The right sides can be read back as written equations."""
    signature, vocabulary, equations = system
    summand = partial(_summand, vocabulary)
    return [
        f"{left_side(signature, quote(name))} = "
        + signed_sum((terms[t], summand(abs(terms[t]), t)) for t in in_order(terms))
        for name, terms in zip(signature.equations, equations, strict=True)
    ]


def to_html(system: System) -> str:
    lines = equation_lines(system)
    if (hidden := len(lines) - NOTEBOOK_EQUATIONS) > 0:
        lines[NOTEBOOK_EQUATIONS:] = [f"... and {hidden:,} more: print the model to see them all"]
    # MathJax leaves <pre> alone, so dollar signs in names stay as they are.
    text = escape("\n".join(lines))
    return f'<pre style="white-space: pre-wrap; line-height: 1.6">{text}</pre>'


def _summand(vocabulary: Vocabulary, size: float, term: Term) -> str:
    """A denominator with a fitted number goes below the line."""
    below = vocabulary.denominators
    above = vocabulary.spell(tuple(f for f in term if f not in below))
    if above[0].isdigit() or above[0] == "-":
        above = f"({above})"
    text = "" if above == "(1)" else f"*{above}"
    for f, power in Counter(f for f in term if f in below).items():
        text += f"/{below[f].enclosed(POWER)}" if power == 1 else f"/({below[f]})^{power}"
    return f"{size:.4g}{shortened(text)}"
