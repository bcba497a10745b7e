"""Arithmetic expressions: a whitelist parser, one spelling, and evaluation.

Expressions come from users and from model files, so they are never handed to `eval` or `sympify`.
"""

import math
import operator
import re
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from typing import Any

FUNCTIONS = ("sin", "cos", "exp", "log", "sqrt", "abs", "tanh", "sign")

# Both are far above real use, and keep parsing quick and clear of Python's recursion limit.
MAX_LENGTH = 100_000
MAX_NESTING = 32

Backend = Mapping[str, Callable[..., Any]]
"""An implementation of each of `FUNCTIONS`, of `number(value)` and of `pi()`."""

FLOATS: Backend = {
    **{name: getattr(math, name) for name in FUNCTIONS if hasattr(math, name)},
    "abs": abs,
    "sign": lambda value: float((value > 0) - (value < 0)),
    "number": float,
    "pi": lambda: math.pi,
}

# How tightly each kind of expression binds.
SUM, PRODUCT, NEGATION, POWER, ATOM = range(5)

_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_IDENTIFIER = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<word>{_IDENTIFIER.pattern})"
    r"|(?P<quoted>`(?:[^`]|``)++`)"
    r"|(?P<symbol>\*\*|\S)"
)


def quote(name: str) -> str:
    """A name as it stands inside an expression: in back quotes unless it is an identifier."""
    if name.isidentifier() and _IDENTIFIER.fullmatch(name):
        return name
    return "`" + name.replace("`", "``") + "`"


def excerpt(text: str) -> str:
    """`text` in quotes, cut to a length that suits an error message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


class Expression:
    """A node of a parsed expression. `str` gives its canonical spelling."""

    @property
    def binding(self) -> int:
        return ATOM

    @property
    def names(self) -> frozenset[str]:
        return frozenset()

    def evaluate(self, values: Mapping[str, Any], backend: Backend) -> Any:
        raise NotImplementedError

    def enclosed(self, binding: int) -> str:
        """The spelling, in parentheses unless it binds at least as tightly as `binding`."""
        return str(self) if self.binding >= binding else f"({self})"


@dataclass(frozen=True)
class Number(Expression):
    value: float

    def evaluate(self, values: Mapping[str, Any], backend: Backend) -> Any:
        return backend["number"](self.value)

    def __str__(self) -> str:
        return repr(self.value).removesuffix(".0")


@dataclass(frozen=True)
class Pi(Expression):
    def evaluate(self, values: Mapping[str, Any], backend: Backend) -> Any:
        return backend["pi"]()

    def __str__(self) -> str:
        return "pi"


@dataclass(frozen=True)
class Name(Expression):
    name: str

    @property
    def names(self) -> frozenset[str]:
        return frozenset([self.name])

    def evaluate(self, values: Mapping[str, Any], backend: Backend) -> Any:
        return values[self.name]

    def __str__(self) -> str:
        return quote(self.name)


@dataclass(frozen=True)
class Call(Expression):
    function: str
    argument: Expression

    @property
    def names(self) -> frozenset[str]:
        return self.argument.names

    def evaluate(self, values: Mapping[str, Any], backend: Backend) -> Any:
        argument = self.argument.evaluate(values, backend)
        return (FLOATS if type(argument) is float else backend)[self.function](argument)

    def __str__(self) -> str:
        return f"{self.function}({self.argument})"


@dataclass(frozen=True)
class Negation(Expression):
    operand: Expression

    @property
    def binding(self) -> int:
        return NEGATION

    @property
    def names(self) -> frozenset[str]:
        return self.operand.names

    def evaluate(self, values: Mapping[str, Any], backend: Backend) -> Any:
        return -self.operand.evaluate(values, backend)

    def __str__(self) -> str:
        return "-" + self.operand.enclosed(POWER)


@dataclass(frozen=True)
class Power(Expression):
    base: Expression
    exponent: Expression

    @property
    def binding(self) -> int:
        return POWER

    @property
    def names(self) -> frozenset[str]:
        return self.base.names | self.exponent.names

    def evaluate(self, values: Mapping[str, Any], backend: Backend) -> Any:
        return self.base.evaluate(values, backend) ** self.exponent.evaluate(values, backend)

    def __str__(self) -> str:
        return f"{self.base.enclosed(ATOM)}^{self.exponent.enclosed(NEGATION)}"


@dataclass(frozen=True)
class Chain(Expression):
    """A sum or a product, read from left to right. It is flat, so length adds no depth."""

    first: Expression
    rest: tuple[tuple[str, Expression], ...]

    @property
    def binding(self) -> int:
        return SUM if self.rest[0][0] in "+-" else PRODUCT

    @property
    def names(self) -> frozenset[str]:
        return self.first.names.union(*(operand.names for _, operand in self.rest))

    def evaluate(self, values: Mapping[str, Any], backend: Backend) -> Any:
        result = self.first.evaluate(values, backend)
        for symbol, operand in self.rest:
            result = _OPERATORS[symbol](result, operand.evaluate(values, backend))
        return result

    def __str__(self) -> str:
        tighter = self.binding + 1
        rest = "".join(symbol + operand.enclosed(tighter) for symbol, operand in self.rest)
        return self.first.enclosed(tighter) + rest


ONE = Number(1.0)


def reciprocal(expression: Expression) -> Expression:
    return Chain(ONE, (("/", expression),))


def constant_value(expression: Expression) -> float | None:
    """The value of an expression without names, else None."""
    return None if expression.names else expression.evaluate({}, FLOATS)


def parse(text: str, names: Container[str] | None = None) -> Expression:
    """Parse `text`, which may use only `names` if they are given. A name shadows `pi`."""
    if not isinstance(text, str):
        raise TypeError(f"an expression must be a string, not {type(text).__name__}")
    if len(text) > MAX_LENGTH:
        raise ValueError(
            f"an expression may have {MAX_LENGTH:,} characters, "
            f"but {excerpt(text)} has {len(text):,}"
        )
    return _Parser(text, names).whole()


class _Parser:
    """Recursive descent, with one method for each level of binding."""

    def __init__(self, text: str, names: Container[str] | None) -> None:
        self.text = text
        self.names = names
        self.tokens = _TOKEN.finditer(text)
        self.depth = 0
        self.kind, self.token = "start", ""
        self.advance()

    def advance(self) -> str:
        passed, match = self.token, next(self.tokens, None)
        self.kind, self.token = (str(match.lastgroup), match.group()) if match else ("end", "")
        return passed

    def error(self, problem: str) -> ValueError:
        return ValueError(f"cannot read {excerpt(self.text)}: {problem}")

    def expected(self, what: str) -> ValueError:
        found = "the end" if self.kind == "end" else excerpt(self.token)
        return self.error(f"expected {what} but found {found}")

    def whole(self) -> Expression:
        expression = self.sum()
        if self.kind != "end":
            raise self.expected("one of + - * / ^")
        return expression

    def sum(self) -> Expression:
        return self.chain(("+", "-"), self.product)

    def product(self) -> Expression:
        return self.chain(("*", "/"), self.signed)

    def chain(self, symbols: tuple[str, str], operand: Callable[[], Expression]) -> Expression:
        first, rest = operand(), []
        while self.token in symbols:
            rest.append((self.advance(), operand()))
            if rest[-1][0] == "/" and constant_value(rest[-1][1]) == 0:
                raise self.error("it divides by zero")
        return self.finite(Chain(first, tuple(rest))) if rest else first

    def signed(self) -> Expression:
        negative = False
        while self.token in ("+", "-"):
            negative ^= self.advance() == "-"
        return Negation(self.power()) if negative else self.power()

    def power(self) -> Expression:
        base = self.atom()
        if self.token not in ("^", "**"):
            return base
        self.advance()
        return self.finite(Power(base, self.nested(self.signed)))

    def atom(self) -> Expression:
        if self.token == "(":
            return self.parenthesised()
        if self.kind == "number":
            return self.finite(Number(float(self.advance())))
        if self.kind == "quoted":
            return self.name(self.advance()[1:-1].replace("``", "`"))
        if self.kind != "word":
            raise self.expected("a number, a name or '('")
        word = self.advance()
        if self.token == "(":
            if word not in FUNCTIONS:
                raise self.error(f"{excerpt(word)} is not one of {', '.join(FUNCTIONS)}")
            return self.finite(Call(word, self.parenthesised()))
        if word == "pi" and word not in (self.names or ()):
            return Pi()
        return self.name(word)

    def name(self, name: str) -> Expression:
        if self.names is not None and name not in self.names:
            raise self.error(f"there is no variable named {excerpt(name)}")
        return Name(name)

    def parenthesised(self) -> Expression:
        self.advance()
        inside = self.nested(self.sum)
        if self.token != ")":
            raise self.expected("')'")
        self.advance()
        return inside

    def nested(self, rule: Callable[[], Expression]) -> Expression:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.error(f"it is nested more than {MAX_NESTING} deep")
        expression = rule()
        self.depth -= 1
        return expression

    def finite(self, expression: Expression) -> Expression:
        """Refuse arithmetic on numbers alone that fails, so that evaluation never raises."""
        try:
            if math.isfinite(constant_value(expression) or 0):
                return expression
        except (ArithmeticError, TypeError, ValueError):
            pass
        raise self.error(f"{excerpt(str(expression))} is not a finite real number")
