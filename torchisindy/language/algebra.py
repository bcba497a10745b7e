"""Multiplying expressions out, and the identities that make two terms the same."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from torchisindy.language.expressions import (
    ONE,
    Call,
    Chain,
    Expression,
    Negation,
    Power,
    constant_value,
    excerpt,
    reciprocal,
)
from torchisindy.language.numbers import unknowns
from torchisindy.language.terms import Term

Polynomial = dict[tuple[Expression, ...], float]
"""The coefficient of each product of factors that cannot be multiplied out any further."""

# Exponents are stored as int8.
MAX_DEGREE = 127
# One multiplication may make this many terms: enough for any written equation, and quick.
MAX_PRODUCTS = 20_000

# For these, f(-a) is f(a) or -f(a).
_SYMMETRIC = ("sin", "cos", "tanh", "abs", "sign", "reciprocal")


def multiply_out(expression: Expression) -> Polynomial:
    """Write `expression` as a weighted sum of products of names and functions."""
    try:
        return _expand(expression)
    except ArithmeticError as error:
        raise ValueError(f"cannot multiply out {excerpt(str(expression))}: {error}") from None


def whole_exponent(power: Power) -> int | None:
    exponent = None if unknowns(power.exponent) else constant_value(power.exponent)
    return int(exponent) if exponent is not None and exponent.is_integer() else None


def denominator(expression: Expression) -> Expression | None:
    """`a` if the expression is `1/a`, else None."""
    match expression:
        case Chain(first, (("/", below),)) if first == ONE:
            return below
    return None


def _expand(expression: Expression) -> Polynomial:
    if (value := constant_value(expression)) is not None:
        return {(): value} if value else {}
    match expression:
        case Negation(operand):
            return _scaled(_expand(operand), -1)
        case Power(base) if (exponent := whole_exponent(expression)) is not None:
            if abs(exponent) > MAX_DEGREE:
                raise OverflowError(f"its degree is above {MAX_DEGREE}")
            factor = _inverse(base) if exponent < 0 else _expand(base)
            result: Polynomial = {(): 1.0}
            for _ in range(abs(exponent)):
                result = _product(result, factor)
            return result
        case Chain(first, rest):
            result = _expand(first)
            for symbol, operand in rest:
                if symbol in "+-":
                    for term, weight in _expand(operand).items():
                        result[term] = result.get(term, 0) + (weight if symbol == "+" else -weight)
                elif symbol == "*":
                    result = _product(result, _expand(operand))
                else:
                    result = _product(result, _inverse(operand))
            return {term: weight for term, weight in result.items() if weight}
    return {(expression,): 1.0}


def _scaled(polynomial: Polynomial, scale: float) -> Polynomial:
    return {term: scale * weight for term, weight in polynomial.items()}


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    if len(left) * len(right) > MAX_PRODUCTS:
        raise OverflowError(f"it has more than {MAX_PRODUCTS:,} terms")
    result: Polynomial = {}
    for a, weight_a in left.items():
        for b, weight_b in right.items():
            if len(a) + len(b) > MAX_DEGREE:
                raise OverflowError(f"its degree is above {MAX_DEGREE}")
            term = tuple(sorted(a + b, key=str))
            result[term] = result.get(term, 0) + weight_a * weight_b
    return {term: weight for term, weight in result.items() if weight}


def _inverse(expression: Expression) -> Polynomial:
    polynomial = _expand(expression)
    if not polynomial:
        raise ZeroDivisionError("it divides by zero")
    if len(polynomial) > 1:
        return {(reciprocal(expression),): 1.0}
    [(term, weight)] = polynomial.items()
    result: Polynomial = {(): 1 / weight}
    for factor in term:
        below = denominator(factor)
        result = _product(result, _expand(below) if below else {(reciprocal(factor),): 1.0})
    return result


def reducible_products(factors: Sequence[Expression]) -> frozenset[Term]:
    """The single factors and pairs that a known identity rewrites in other terms."""
    calls = {i: call for i, factor in enumerate(factors) if (call := _as_call(factor))}
    position = {factor: i for i, factor in enumerate(factors)}
    by_call: dict[tuple[str, frozenset], list[int]] = defaultdict(list)
    for i, (function, argument) in calls.items():
        for sign in (1, -1) if function in _SYMMETRIC else (1,):
            by_call[function, frozenset(_scaled(argument, sign).items())].append(i)

    def identities(i: int, function: str, a: Polynomial) -> Iterator[Term]:
        def find(other: str, scale: float = 1) -> list[int]:
            return by_call.get((other, frozenset(_scaled(a, scale).items())), [])

        spanned = all(factor in position for term in a for factor in term)
        itself = [position[f] for term in a for f in term] if spanned and len(a) == 1 else None
        if find(function)[0] != i:
            yield (i,)
        if function == "sign" or (function in ("abs", "sqrt") and spanned):
            yield (i, i)
        if function == "cos" and find("sin"):
            yield (i, i)
        if function in ("sin", "cos") and find("cos", 2):
            yield (i, i)
        if function == "sin" and find("sin", 2):
            yield from ((i, j) for j in find("cos"))
        if function == "exp":
            yield from ((i, j) for j in find("exp", -1))
            yield from ((i, i) for _ in find("exp", 2))
        if function == "abs" and spanned:
            yield from ((i, j) for j in find("sign"))
        if function == "abs" and find("sign"):
            yield from ((i, j) for j in find("reciprocal"))
        if itself and (function == "reciprocal" or (function == "sign" and find("abs"))):
            yield (i, *itself)

    found = (term for i, call in calls.items() for term in identities(i, *call))
    return frozenset(tuple(sorted(term)) for term in found if len(term) <= 2)


def _as_call(factor: Expression) -> tuple[str, Polynomial] | None:
    try:
        if isinstance(factor, Call):
            return factor.function, _expand(factor.argument)
        if below := denominator(factor):
            return "reciprocal", _expand(below)
    except ArithmeticError:
        pass  # An argument too large to multiply out takes part in no identity.
    return None
