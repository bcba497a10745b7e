"""A whitelist parser. Expressions come from users and files, so they never reach `eval`."""

import math
import re
from collections.abc import Callable, Container

from torchisindy.language.expressions import (
    FUNCTIONS,
    IDENTIFIER,
    Call,
    Chain,
    Expression,
    Name,
    Negation,
    Number,
    Pi,
    Power,
    Unknown,
    constant_value,
    excerpt,
)

# Both are far above real use, and keep parsing quick and clear of Python's recursion limit.
MAX_LENGTH = 100_000
MAX_NESTING = 32

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<word>{IDENTIFIER.pattern})"
    r"|(?P<quoted>`(?:[^`]|``)++`)"
    r"|(?P<symbol>\*\*|\S)"
)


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
        passed = self.token
        match = next(self.tokens, None)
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
        first = operand()
        rest = []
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
        if self.token == "?":
            return self.unknown()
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

    def unknown(self) -> Expression:
        self.advance()
        if self.kind != "number" and self.token != "(":
            return Unknown()
        if (guess := constant_value(self.atom())) is None:
            raise self.error("what follows `?` is a first guess, and must be a number")
        return Unknown(guess)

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
