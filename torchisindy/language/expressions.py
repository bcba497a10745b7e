"""Arithmetic expressions: their nodes, one spelling, and evaluation."""

import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

FUNCTIONS = ("sin", "cos", "exp", "log", "sqrt", "abs", "tanh", "sign")

Backend = Mapping[str, Callable[..., Any]]
"""An implementation of each of `FUNCTIONS`, of `number(value)` and of `pi()`."""

FLOATS: Backend = {
    **{name: getattr(math, name) for name in FUNCTIONS if hasattr(math, name)},
    "abs": abs,
    "sign": lambda value: float((value > 0) - (value < 0)),
    "number": float,
    "pi": lambda: math.pi,
}

ARRAYS: Backend = {**FLOATS, **{name: getattr(np, name) for name in FUNCTIONS}}

# How tightly each kind of expression binds.
SUM, PRODUCT, NEGATION, POWER, ATOM = range(5)

_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
IDENTIFIER = re.compile(r"[^\W\d]\w*")


def quote(name: str) -> str:
    """A name as it stands inside an expression: in back quotes unless it is an identifier."""
    if name.isidentifier() and IDENTIFIER.fullmatch(name):
        return name
    return "`" + name.replace("`", "``") + "`"


def excerpt(text: str) -> str:
    """`text` in quotes, cut to a length that suits an error message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= 8 else f"{', '.join(names[:6])}, ..., {names[-1]}"


class Expression:
    """A node of a parsed expression. `str` gives its canonical spelling."""

    @property
    def binding(self) -> int:
        return ATOM

    @property
    def parts(self) -> tuple["Expression", ...]:
        return ()

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(part.names for part in self.parts))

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
class Unknown(Expression):
    """A number to fit."""

    guess: float | None = None

    @property
    def number(self) -> float:
        return 1.0 if self.guess is None else self.guess

    def evaluate(self, values: Mapping[str, Any], backend: Backend) -> Any:
        return backend["number"](self.number)

    def __str__(self) -> str:
        if self.guess is None:
            return "?"
        return f"?({Number(self.guess)})" if self.guess < 0 else f"?{Number(abs(self.guess))}"


@dataclass(frozen=True)
class Pi(Expression):
    def evaluate(self, values: Mapping[str, Any], backend: Backend) -> Any:
        return backend["pi"]()

    def __str__(self) -> str:
        return "pi"


@dataclass(frozen=True)
class Name(Expression):
    name: str

    @cached_property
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
    def parts(self) -> tuple[Expression, ...]:
        return (self.argument,)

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
    def parts(self) -> tuple[Expression, ...]:
        return (self.operand,)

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
    def parts(self) -> tuple[Expression, ...]:
        return self.base, self.exponent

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
    def parts(self) -> tuple[Expression, ...]:
        return self.first, *(operand for _, operand in self.rest)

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
