"""Numbers to fit inside functions: `?` in an expression, or `?0.5` with a first guess."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache, reduce
from itertools import count
from typing import Any

import numpy as np

from torchisindy.language.expressions import (
    ARRAYS,
    ONE,
    PRODUCT,
    SUM,
    Call,
    Chain,
    Expression,
    Name,
    Negation,
    Number,
    Power,
    Unknown,
    reciprocal,
)

# With it, `x^n * log(x)` is 0 at 0, as its limit is.
TINY = Number(1e-30)

_LONG_NUMBER = re.compile(r"`[^`]*`|(?<![\w.])([0-9][0-9.]{9,}(?:e[-+]?[0-9]+)?)")


def walk(expression: Expression) -> Iterator[Expression]:
    """Every node, from left to right."""
    yield expression
    for part in expression.parts:
        yield from walk(part)


def unknowns(template: Expression) -> list[Unknown]:
    return [node for node in walk(template) if isinstance(node, Unknown)]


def rewritten(expression: Expression, rule: Callable[[Expression], Expression]) -> Expression:
    """With `rule` applied to each node, from the leaves up and from left to right."""
    parts = [rewritten(part, rule) for part in expression.parts]
    match expression:
        case Call(function):
            expression = Call(function, *parts)
        case Chain(_, rest):
            expression = Chain(parts[0], tuple(zip((s for s, _ in rest), parts[1:], strict=True)))
        case Negation() | Power():
            expression = type(expression)(*parts)
    return rule(expression)


def _with_each(template: Expression, nodes: Iterator[Expression]) -> Expression:
    return rewritten(template, lambda node: next(nodes) if isinstance(node, Unknown) else node)


def guessed(template: Expression, numbers: Iterable[float | None]) -> Expression:
    """The same template, with these as its guesses."""
    return _with_each(template, (Unknown(n if n is None else float(n)) for n in numbers))


def blank(template: Expression) -> Expression:
    return guessed(template, [None] * len(unknowns(template)))


def named(template: Expression, first: int = 0) -> Expression:
    """With its numbers as variables, which `number_name` counts from `first`."""
    return _with_each(template, (Name(number_name(k)) for k in count(first)))


def number_name(k: int) -> str:
    return f"?{k}"


def filled(template: Expression) -> Expression:
    """With its guesses as plain numbers."""
    if not (values := [unknown.number for unknown in unknowns(template)]):
        return template
    return rewritten(_with_each(template, map(signed, values)), _without_double_signs)


def signed(value: float) -> Expression:
    return Negation(Number(-value)) if value < 0 else Number(abs(value))


def _without_double_signs(expression: Expression) -> Expression:
    match expression:
        case Negation(Negation(operand)):
            return operand
        case Chain(first, rest) if expression.binding == SUM:
            return Chain(first, tuple(_folded(*summand) for summand in rest))
    return expression


def _folded(symbol: str, summand: Expression) -> tuple[str, Expression]:
    opposite = "+" if symbol == "-" else "-"
    match summand:
        case Negation(operand):
            return opposite, operand
        case Chain(Negation(first), rest) if summand.binding == PRODUCT:
            return opposite, Chain(first, rest)
    return symbol, summand


def shortened(text: str) -> str:
    """For reading: numbers that were fitted have four digits, as coefficients do."""
    return _LONG_NUMBER.sub(lambda m: f"{float(m[1]):.4g}" if m[1] else m[0], text)


def product(*factors: Expression) -> Expression:
    first, *rest = [factor for factor in factors if factor != ONE] or [ONE]
    return Chain(first, tuple(("*", factor) for factor in rest)) if rest else first


def total(summands: Iterable[Expression | None]) -> Expression | None:
    """None stands for zero."""
    parts = list(filter(None, summands))
    if len(parts) < 2:
        return parts[0] if parts else None
    return Chain(parts[0], tuple(("+", part) for part in parts[1:]))


@lru_cache(4096)
def derivative(expression: Expression, name: str) -> Expression | None:
    """By the variable of that name. None stands for zero."""

    def times(slope: Expression, part: Expression) -> Expression | None:
        inner = derivative(part, name)
        return inner and product(slope, inner)

    if name not in expression.names:
        return None
    match expression:
        case Negation(operand):
            return times(signed(-1.0), operand)
        case Call("sign"):
            return None
        case Call(function, argument):
            return times(_slope(function, argument), argument)
        case Power(base, exponent):
            by_base = product(exponent, Power(base, Chain(exponent, (("-", ONE),))))
            by_exponent = product(expression, Call("log", Chain(base, (("+", TINY),))))
            return total([times(by_base, base), times(by_exponent, exponent)])
        case Chain(first, rest) if expression.binding == SUM:
            return total(times(signed(float(s + "1")), part) for s, part in [("+", first), *rest])
        case Chain(first, ((symbol, second),)):
            if symbol == "*":
                return total([times(second, first), times(first, second)])
            by_second = Negation(Chain(expression, (("/", second),)))
            return total([times(reciprocal(second), first), times(by_second, second)])
        case Chain(first, rest):
            return derivative(reduce(lambda left, pair: Chain(left, (pair,)), rest, first), name)
    return ONE


def _slope(function: str, a: Expression) -> Expression:
    return {
        "sin": Call("cos", a),
        "cos": Negation(Call("sin", a)),
        "exp": Call("exp", a),
        "log": reciprocal(a),
        "sqrt": Chain(Number(0.5), (("/", Call("sqrt", a)),)),
        "abs": Call("sign", a),
        "tanh": Chain(ONE, (("-", Power(Call("tanh", a), Number(2.0))),)),
    }[function]


def jumps(formula: Expression) -> Iterator[Expression]:
    """Yield each argument of `sign` that holds a number. The formula jumps where one is zero."""
    for node in walk(formula):
        match node:
            case Call("sign", argument) if any(name.startswith("?") for name in argument.names):
                yield argument


def has_pole(formula: Expression, values: Mapping[str, Any]) -> np.ndarray:
    """Along the last axis of `values`: whether it is not finite, or a denominator changes sign."""
    chains = (node for node in walk(formula) if isinstance(node, Chain))
    divisors = (part for chain in chains for symbol, part in chain.rest if symbol == "/")
    with np.errstate(all="ignore"):
        found = ~np.isfinite(formula.evaluate(values, ARRAYS)).all(-1)
        for part in divisors:
            below = np.atleast_1d(part.evaluate(values, ARRAYS))
            found |= (below.min(-1) <= 0) & (below.max(-1) >= 0)
    return found
