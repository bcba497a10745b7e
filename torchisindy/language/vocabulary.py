"""The factors that terms are made of, and how terms are spelled."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchisindy.language.algebra import MAX_DEGREE, denominator, reducible_products, whole_exponent
from torchisindy.language.expressions import (
    ATOM,
    FLOATS,
    FUNCTIONS,
    ONE,
    POWER,
    PRODUCT,
    Backend,
    Call,
    Chain,
    Expression,
    Name,
    Power,
    excerpt,
    reciprocal,
)
from torchisindy.language.numbers import (
    blank,
    derivative,
    filled,
    guessed,
    has_pole,
    jumps,
    named,
    number_name,
    product,
    rewritten,
    signed,
    total,
    unknowns,
)
from torchisindy.language.parser import parse
from torchisindy.language.terms import Equation, Term


def _sign(x: Tensor) -> Tensor:
    # torch.sign would turn a missing value into 0.
    return torch.where(x.isnan(), x, x.sign())


TENSORS: Backend = {
    **FLOATS,
    **{name: getattr(torch, name) for name in (*FUNCTIONS, "reciprocal")},
    "sign": _sign,
}


@dataclass(frozen=True)
class _Run:
    """One function of consecutive inputs, which a single tensor operation evaluates."""

    function: str
    start: int
    length: int


class Vocabulary:
    """A model's factors: its inputs, then functions of them. It does not change once made.

    A function is an expression such as `"sin(x0-x1)"` or `"1/x0"`. The bare name of a function,
    such as `"sin"` or `"reciprocal"`, stands for that function of every input. A function with
    numbers to fit, such as `"1/(?0.5+x0)"`, is the *template* of the factor `1/(0.5+x0)`.
    """

    def __init__(self, inputs: Sequence[str], functions: Sequence[str] = ()) -> None:
        self._inputs = _checked_names([inputs] if isinstance(inputs, str) else inputs)
        self._position = {name: i for i, name in enumerate(self._inputs)}
        texts = [functions] if isinstance(functions, str) else functions
        parsed = tuple(dict.fromkeys(f for text in texts for f in self._read_function(text)))
        self._functions = tuple(map(str, parsed))
        self._templates = (*map(Name, self._inputs), *parsed)
        self._factors = (*self._templates[: len(self._inputs)], *map(filled, parsed))
        blanks = (*self._templates[: len(self._inputs)], *map(blank, parsed))
        spellings = (blanks, self._factors, self._templates)
        self._factor_index = {factor: i for each in spellings for i, factor in enumerate(each)}
        found = [(f, u) for f, each in enumerate(parsed, len(self._inputs)) for u in unknowns(each)]
        self.owners = tuple(factor for factor, _ in found)
        """The factor that each of the `numbers` is in."""
        self.numbers = tuple(unknown.number for _, unknown in found)
        for function in parsed:
            if not unknowns(function) and (term := self._split(function)) is not None:
                raise ValueError(
                    f"`functions` has {excerpt(str(function))}, which needs no function of its "
                    f"own: it is the term {self.spell(tuple(sorted(term)))} of degree {len(term)}"
                )
        self._steps = self._plan(map(self.formula, range(len(self._inputs), len(self))))

    @property
    def inputs(self) -> tuple[str, ...]:
        return self._inputs

    @property
    def functions(self) -> tuple[str, ...]:
        """The functions in their canonical spelling, one for each factor after the inputs."""
        return self._functions

    @property
    def factors(self) -> tuple[Expression, ...]:
        return self._factors

    @property
    def templates(self) -> tuple[Expression, ...]:
        return self._templates

    @cached_property
    def denominators(self) -> dict[int, Expression]:
        """The `a` of each factor `1/a` that holds a number."""
        return {f: below for f in self.owners if (below := denominator(self._factors[f]))}

    @property
    def fits_a_jump(self) -> bool:
        """Whether one of the numbers is inside a `sign`."""
        return any(any(jumps(self.formula(f))) for f in self.owners)

    def formula(self, factor: int) -> Expression:
        """A factor with its numbers as variables, whose values `named_numbers` gives."""
        if factor not in self.owners:
            return self._factors[factor]
        return named(self._templates[factor], self.owners.index(factor))

    def named_numbers(self, numbers: Iterable[Any] | None = None) -> dict[str, Any]:
        values = self.numbers if numbers is None else numbers
        return {number_name(k): value for k, value in enumerate(values)}

    def with_numbers(self, numbers: Iterable[float]) -> "Vocabulary":
        if not self.numbers:
            return self
        values = iter(numbers)
        templates = self._templates[len(self._inputs) :]
        return Vocabulary(self._inputs, [str(guessed(each, values)) for each in templates])

    def with_tangents(
        self, equations: Sequence[Equation]
    ) -> tuple["Vocabulary", dict[tuple[int, int], Term]]:
        """With more factors: the derivative of each equation by each number that it holds.

        Also gives each as a term, by equation and number. Its coefficient is a Gauss-Newton step.
        """
        if not self.numbers:
            return self, {}
        values: dict[Expression, Expression] = {
            Name(name): signed(value) for name, value in self.named_numbers().items()
        }
        texts = {}
        for e, equation in enumerate(equations):
            terms = (product(signed(c), *map(self.formula, t)) for t, c in equation.items() if c)
            side = total(terms) or ONE
            for k in range(len(self.numbers)):
                if slope := derivative(side, number_name(k)):
                    # The zero makes a function of its own, even of a product of other factors.
                    texts[e, k] = f"{rewritten(slope, lambda n: values.get(n, n))}+0*{e}*{k}"
        wide = Vocabulary(self._inputs, [*self._functions, *texts.values()])
        return wide, {key: (f,) for f, key in enumerate(texts, len(self))}

    def __len__(self) -> int:
        return len(self._factors)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Vocabulary) and self._templates == other._templates

    def __hash__(self) -> int:
        return hash((self.inputs, self.functions))

    def __reduce__(self) -> tuple[Any, ...]:
        return Vocabulary, (self.inputs, self.functions)

    def __repr__(self) -> str:
        return f"Vocabulary({self.inputs}, {self.functions})"

    def evaluate(self, x: Tensor, dim: int = -1, numbers: Tensor | None = None) -> Tensor:
        """From the inputs along `dim` to the factors along `dim`, with its own or these numbers."""
        if not self._steps:
            return x
        blocks = [x]
        columns = None
        for step in self._steps:
            if isinstance(step, _Run):
                blocks.append(TENSORS[step.function](x.narrow(dim, step.start, step.length)))
            else:
                columns = columns or {
                    **dict(zip(self._inputs, x.split(1, dim), strict=True)),
                    **self.named_numbers(None if numbers is None else numbers.unbind()),
                }
                blocks.append(step.evaluate(columns, TENSORS))
        return torch.cat(blocks, dim)

    def check_domain(self, x: Tensor, first_sample: int = 0) -> None:
        """Raise if a function is not finite at a row of `x` where its own inputs are."""
        if not self.functions:
            return
        broken = ~self.evaluate(x.detach()).isfinite()
        broken[:, [*range(len(self.inputs)), *self.owners]] = False  # Numbers may yet move.
        for factor in broken.any(0).nonzero().flatten().tolist():
            used = sorted(self.inputs_of(factor))
            samples = (broken[:, factor] & x[:, used].isfinite().all(1)).nonzero()
            if len(samples):
                sample = int(samples[0])
                values = ", ".join(f"{self.inputs[i]} = {x[sample, i].item():.6g}" for i in used)
                raise ValueError(
                    f"the function {self._factors[factor]} has no finite value at sample "
                    f"{first_sample + sample}, where {values}"
                )

    def has_pole(self, x: np.ndarray, numbers: Iterable[float] | None = None) -> bool:
        """Whether a function with numbers has one in the range of `x` (inputs, samples)."""
        values = dict(zip(self._inputs, x, strict=True)) | self.named_numbers(numbers)
        return any(has_pole(self.formula(f), values) for f in set(self.owners))

    def inputs_of(self, factor: int) -> frozenset[int]:
        return frozenset(self._position[name] for name in self._factors[factor].names)

    def spell(self, term: Term) -> str:
        if len(term) <= 1:
            return self._factors[term[0]].enclosed(PRODUCT) if term else "1"
        powers = [(self._factors[i], len(list(copies))) for i, copies in groupby(term)]
        return "*".join(
            factor.enclosed(POWER) if power == 1 else f"{factor.enclosed(ATOM)}^{power}"
            for factor, power in powers
        )

    def spell_blank(self, term: Term) -> str:
        """Spell a term with a `?` for each fitted number, so that it parses however they move."""
        if not set(term) & set(self.owners):
            return self.spell(term)
        return "*".join(f"({blank(self.templates[factor])})" for factor in term)

    def parse(self, text: str) -> Term:
        """The term that `text` spells, with its factors in any order."""
        if isinstance(text, str) and text != "1" and text in self._position:
            try:
                return self._parse(text)
            except ValueError:
                return (self._position[text],)  # An odd name on its own needs no back quotes.
        return self._parse(text)

    def is_reduced(self, term: Term) -> bool:
        """False where a known identity makes `term` another term, or a sum of others."""
        if not self._functions or not self._reducible:
            return True
        return all(self._reducible.isdisjoint(combinations(term, size)) for size in (1, 2))

    @cached_property
    def _reducible(self) -> frozenset[Term]:
        return reducible_products(self._factors)

    def _read_function(self, text: str) -> Iterator[Expression]:
        if text == "reciprocal":
            yield from (reciprocal(Name(name)) for name in self._inputs)
        elif text in FUNCTIONS:
            yield from (Call(text, Name(name)) for name in self._inputs)
        else:
            if text == "auto":
                raise ValueError('`functions="auto"` is for `fit` and `train`: name the functions')
            if isinstance(text, str) and text.isidentifier():
                raise ValueError(
                    f"`functions` has {excerpt(text)}, which is neither an expression such as "
                    f"'sin(x0)' nor one of {', '.join(FUNCTIONS)}, reciprocal"
                )
            function = parse(text, self._position)
            if isinstance(function, Name) or not function.names:
                raise ValueError(f"`functions` has {excerpt(text)}, which is not a function")
            yield function

    def _plan(self, functions: Iterable[Expression]) -> tuple[_Run | Expression, ...]:
        steps: list[_Run | Expression] = []
        for function in functions:
            name = "reciprocal"
            argument = denominator(function)
            if isinstance(function, Call):
                name, argument = function.function, function.argument
            if not isinstance(argument, Name) or argument.name not in self._position:
                steps.append(function)
                continue
            i = self._position[argument.name]
            last = steps[-1] if steps else None
            if isinstance(last, _Run) and (last.function, last.start + last.length) == (name, i):
                steps[-1] = _Run(name, last.start, last.length + 1)
            else:
                steps.append(_Run(name, i, 1))
        return tuple(steps)

    def _parse(self, text: str) -> Term:
        factors = self._find(expression := parse(text, self._position))
        if factors is None:  # Its guesses may have been fitted since.
            factors = self._find(blank(expression))
        if factors is None:
            raise ValueError(
                f"{excerpt(text)} is not a term: a term is a product of variables and of the "
                f"`functions` given, with no coefficient and a degree of at most {MAX_DEGREE}"
            )
        return tuple(sorted(factors))

    def _find(self, expression: Expression, inverted: bool = False) -> list[int] | None:
        """The factors whose product is `expression`, or its reciprocal, if there are such."""
        index = self._factor_index.get(reciprocal(expression) if inverted else expression)
        return self._split(expression, inverted) if index is None else [index]

    def _split(self, expression: Expression, inverted: bool = False) -> list[int] | None:
        """Like `_find`, but from the parts of `expression` only."""
        parts: list[list[int] | None]
        match expression:
            case Power(base) if (n := whole_exponent(expression)) and abs(n) <= MAX_DEGREE:
                parts = [self._find(base, inverted != (n < 0))] * abs(n)
            case Chain(first, rest) if expression.binding == PRODUCT:
                parts = [self._find(first, inverted)]
                parts += [self._find(part, inverted != (symbol == "/")) for symbol, part in rest]
            case _:
                return [] if expression == ONE else None
        factors = [factor for part in parts for factor in part or ()]
        whole = [self._factor_index.get(expression)]
        if None in parts or len(factors) > MAX_DEGREE or factors == whole:
            return None
        return factors


def _checked_names(names: Sequence[str]) -> tuple[str, ...]:
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"`names` must be strings that are not empty, but one is {name!r}")
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"`names` has a duplicate: {excerpt(name)} appears {count} times")
    return tuple(map(str, names))
