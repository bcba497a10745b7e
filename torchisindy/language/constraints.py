"""Linear conditions on coefficients: how they are written, and the rows that they make."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import isfinite
from typing import NamedTuple

from torchisindy.language.expressions import excerpt
from torchisindy.language.signature import Signature
from torchisindy.language.terms import CONSTANT, Column, Equation, Term, multiply
from torchisindy.language.vocabulary import Vocabulary

BOUNDED = "bounded"
# A term of a sum over more equations than this is offered only to those of its own factors.
FEW_EQUATIONS = 12

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_PIECE = re.compile(rf"`[^`]*`|[^\W\d]\w*|{_NUMBER}|[*/^]\s*[-+]|[<>=]=|.", re.DOTALL)
_SUMMAND = re.compile(rf"(?:({_NUMBER})\s*\*\s*)?(`[^`]*`|[^`:*']+?)\s*(?:'|:(.+))", re.DOTALL)
_FORMS = """"x:x*y + y:x*y = 0", "x:x <= 0", "S' + I' = 0" or "bounded\""""


class Condition(NamedTuple):
    """The weighted sum of these coefficients is `bound`, or if not `equal`, at most that."""

    weights: dict[Column, float]
    bound: float
    equal: bool = True


class Balance(NamedTuple):
    """The weighted sum of these equations is `total`, term by term."""

    weights: dict[int, float]
    total: Equation


@dataclass(eq=False)
class Constraints:
    n_equations: int
    fixed: dict[Column, float]
    texts: list[str] = field(default_factory=list)
    conditions: list[Condition] = field(default_factory=list)
    balances: list[Balance] = field(default_factory=list)
    bounded: bool = False
    """Then the quadratic terms Q conserve energy: the sum of x_i * Q_i(x) is zero."""

    @cached_property
    def equations(self) -> list[int]:
        """Those that they bear on."""
        named = {e for condition in self.conditions for e, _ in condition.weights}
        named.update(*(balance.weights for balance in self.balances))
        return list(range(self.n_equations)) if self.bounded else sorted(named)

    def rows(self, columns: Iterable[Column]) -> list[Condition]:
        """On these free coefficients, if all others are zero or fixed. `conditions` come first."""
        held = {*columns}
        sums: dict[tuple[int, Term], dict[Column, float]] = defaultdict(dict)
        totals = {(b, t): c for b, each in enumerate(self.balances) for t, c in each.total.items()}
        for e, term in sorted(held | self.fixed.keys()):
            for b, balance in enumerate(self.balances):
                if e in balance.weights:
                    sums[b, term][e, term] = balance.weights[e]
            if self.bounded and len(term) == 2:
                sums[-1, multiply(term, e)][e, term] = 1.0
        implied = (Condition(sums[key], totals.get(key, 0.0)) for key in sorted({*sums, *totals}))
        return [
            Condition(
                {column: w for column, w in weights.items() if column in held},
                bound - sum(w * self.fixed.get(column, 0.0) for column, w in weights.items()),
                equal,
            )
            for weights, bound, equal in [*self.conditions, *implied]
        ]

    def tied(self, columns: Iterable[Column]) -> set[Column]:
        """Return those of the `columns` of which a constraint says more than their sign."""
        return {
            column
            for weights, bound, equal in self.rows(columns)
            for column in weights
            if equal or bound or len(weights) > 1
        }

    def partners(self, columns: Iterable[Column], all_of_them: bool = False) -> set[Column]:
        """The coefficients that could make up for these, and those that a constraint needs."""
        found = {column for condition in self.conditions for column in condition.weights}
        found.update(
            (e, t)
            for each in self.balances
            for t in each.total
            for e in each.weights
            if all_of_them or e in t or not t
        )
        for e, term in {*columns, *found, *self.fixed}:
            for weights, _ in self.balances:
                many = len(weights) > FEW_EQUATIONS and not all_of_them
                others = weights.keys() & term if many else weights
                found.update((other, term) for other in others if e in weights)
            if self.bounded and len(term) == 2:
                found.update({(term[0], multiply(term[1:], e)), (term[1], multiply(term[:1], e))})
        return found - self.fixed.keys()


def read_constraints(
    texts: Sequence[str],
    signature: Signature,
    vocabulary: Vocabulary,
    fixed: Mapping[int, Equation],
) -> Constraints:
    known = {(e, term): c for e, equation in fixed.items() for term, c in equation.items()}
    constraints = Constraints(len(signature.equations), known, list(texts))
    for text in texts:
        try:
            _add(constraints, text, signature, vocabulary)
        except ValueError as error:
            raise ValueError(f"cannot use the constraint {excerpt(text)}: {error}") from None
    return constraints


def _add(constraints: Constraints, text: str, signature: Signature, vocabulary: Vocabulary) -> None:
    if text.strip() == BOUNDED:
        if signature.kind != "flow" or signature.controls or vocabulary.functions:
            raise ValueError("it is for a flow with no controls and no `functions`")
        constraints.bounded = True
        return
    relation, summands = _sides(text)
    weights: dict[Column, float] = defaultdict(float)
    whole: dict[int, float] = defaultdict(float)
    bound = 0.0
    for sign, summand in summands:
        if re.fullmatch(_NUMBER, summand):
            bound -= sign * float(summand)
        elif not (match := _SUMMAND.fullmatch(summand)):
            raise ValueError(f"{excerpt(summand)} is neither a number, EQUATION:TERM nor EQUATION'")
        elif (name := match[2].strip("`")) not in signature.equations:
            raise ValueError(f"there is no equation {excerpt(name)}")
        elif match[3] is None:
            whole[signature.equations.index(name)] += sign * float(match[1] or 1)
        else:
            column = signature.equations.index(name), vocabulary.parse(match[3].strip())
            weights[column] += sign * float(match[1] or 1)
    if not all(map(isfinite, [bound, *weights.values(), *whole.values()])):
        raise ValueError("its numbers must be finite")
    if bool(weights) == bool(whole) or (whole and relation != "="):
        raise ValueError(f"it must be on coefficients, or equate whole equations, as in {_FORMS}")
    if weights:
        constraints.conditions.append(Condition(_nonzero(weights), bound, relation == "="))
    else:  # For a map, x' is the change in a step.
        kept = {(e,): w for e, w in whole.items() if signature.kind == "map"}
        constraints.balances.append(Balance(_nonzero(whole), _nonzero({CONSTANT: bound, **kept})))


def _nonzero(weights: Mapping) -> dict:
    return {key: weight for key, weight in weights.items() if weight}


def _sides(text: str) -> tuple[str, list[tuple[float, str]]]:
    """`=` or `<=`, and the signed summands of what stands in that relation to zero."""
    parts = list(_split(text))
    relations = [part for part in parts if part in ("=", "==", "<=", ">=", "<", ">")]
    if len(relations) != 1 or relations[0] in "<>" or relations[0] in (parts[0], parts[-1]):
        raise ValueError(f"it needs one of =, <= and >= between two sides, as in {_FORMS}")
    side = -1.0 if relations == [">="] else 1.0
    sign = 1.0
    summands = []
    for part in parts:
        if part in relations:
            side = -side
        elif part in ("+", "-"):
            sign *= float(part + "1")
        else:
            summands.append((side * sign, part))
            sign = 1.0
    if parts[-1] in ("+", "-"):
        raise ValueError("it ends with a sign")
    return "=" if relations[0] in ("=", "==") else "<=", summands


def _split(text: str) -> Iterator[str]:
    """At each sign and relation that stands outside parentheses."""
    depth, summand = 0, ""
    for piece in [*_PIECE.findall(text), ""]:
        depth += (piece == "(") - (piece == ")")
        if not piece or (not depth and piece[0] in "+-<>="):
            yield from filter(None, [summand.strip(), piece])
            summand = ""
        else:
            summand += piece
