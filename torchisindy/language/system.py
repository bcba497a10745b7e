"""A system of equations as plain data, and how one is read from written equations."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from numbers import Real
from typing import Any, NamedTuple

from torchisindy.language.algebra import Polynomial, multiply_out
from torchisindy.language.expressions import Name, excerpt
from torchisindy.language.parser import parse
from torchisindy.language.signature import MAX_LAGS, Signature
from torchisindy.language.terms import Equation, in_order, used_factors
from torchisindy.language.vocabulary import Vocabulary

Written = Mapping[str, str | float | Mapping[str, float]]
"""For each equation's name: an expression, or a coefficient for each term."""

_LAGGED = re.compile(r"(.+)_(?:lag([1-9][0-9]{0,17})|next)", re.DOTALL)


class System(NamedTuple):
    """Equations, with the names that give them meaning."""

    signature: Signature
    vocabulary: Vocabulary
    equations: list[Equation]

    def coefficients(self) -> dict[str, dict[str, float]]:
        spell = cache(self.vocabulary.spell)
        return {
            name: {spell(term): equation[term] for term in in_order(equation)}
            for name, equation in zip(self.signature.equations, self.equations, strict=True)
        }


def read_system(
    written: Written, discrete: bool, controls: Sequence[str], inputs: Sequence[str] | None
) -> System:
    """Multiply written equations out, and find their functions, order and lags."""
    if not isinstance(written, Mapping) or not written:
        raise ValueError("`equations` must be a dict with an entry for each equation's name")
    used = {name for text in texts_of(written) for name in parse(text).names}
    return read_equations(
        written, _infer_signature(tuple(written), used, discrete, _names(controls), inputs)
    )


def texts_of(written: Written) -> list[str]:
    """Return all the expressions in written equations."""
    return [text for name, side in written.items() for text in _summands(name, side)]


def read_equations(written: Written, signature: Signature) -> System:
    summands = [_summands(name, side) for name, side in written.items()]
    known = set(signature.inputs)
    polynomials = [_polynomial(parts, known) for parts in summands]

    factors = dict.fromkeys(f for polynomial in polynomials for term in polynomial for f in term)
    functions = [str(factor) for factor in factors if not isinstance(factor, Name)]
    vocabulary = Vocabulary(signature.inputs, functions)
    index = {factor: i for i, factor in enumerate(vocabulary.templates)}
    equations = [
        {tuple(sorted(index[factor] for factor in term)): c for term, c in polynomial.items()}
        for polynomial in polynomials
    ]
    for name, equation in zip(written, equations, strict=True):
        if not all(map(math.isfinite, equation.values())):
            raise ValueError(f"the equation for {excerpt(name)} has a non-finite coefficient")
    return System(signature, vocabulary, equations)


def with_lags_of(signature: Signature, used: Iterable[str]) -> Signature:
    """A map with the fewest lags that give it the inputs of these names. Others are ignored."""
    names = (*signature.variables, *signature.controls)
    lags: dict[str, set[int]] = {name: set() for name in names}
    for name in used:
        if name in lags:
            lags[name].add(0)
        elif (match := _LAGGED.fullmatch(name)) and match[1] in lags:
            lags[match[1]].add(int(match[2] or -1))
    if (deepest := 1 + max(max(each, default=0) for each in lags.values())) > MAX_LAGS:
        raise ValueError(f"a map may have {MAX_LAGS:,} lags, but `equations` needs {deepest:,}")
    own = max(max({0, *lags[name]}) for name in signature.variables)
    return replace(signature, lags=1 + own).with_u_lags(lags[c] or {0} for c in signature.controls)


def narrowed(system: System) -> System:
    """The same map, without the lags and functions that it does not use."""
    vocabulary = system.vocabulary
    factors = used_factors(system.equations)
    used = [vocabulary.inputs[i] for f in factors for i in vocabulary.inputs_of(f)]
    signature = with_lags_of(system.signature, used)
    functions = [str(vocabulary.templates[f]) for f in factors if f >= len(vocabulary.inputs)]
    narrow = Vocabulary(signature.inputs, functions)
    return System(signature, narrow, translated(system.equations, vocabulary, narrow))


def without_idle_functions(system: System, given: int) -> System:
    """Return the same system with its first `given` factors, and only those others that it uses."""
    old = system.vocabulary
    kept = sorted({*range(given), *used_factors(system.equations)})[len(old.inputs) :]
    if len(kept) == len(old.functions):
        return system
    new = Vocabulary(old.inputs, [str(old.templates[f]) for f in kept])
    return System(system.signature, new, translated(system.equations, old, new))


def translated(equations: Iterable[Equation], old: Vocabulary, new: Vocabulary) -> list[Equation]:
    """The same equations in another vocabulary, which has all their factors."""
    index = {factor: i for i, factor in enumerate(new.factors)}
    return [
        {tuple(sorted(index[old.factors[f]] for f in term)): c for term, c in equation.items()}
        for equation in equations
    ]


def _names(names: Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def _summands(name: str, side: Any) -> dict[str, float]:
    """A right-hand side as a weight for each of some expressions."""
    if not isinstance(name, str):
        raise ValueError(f"the keys of `equations` must be names, but one is {name!r}")
    if isinstance(side, str):
        return {side: 1.0}
    weights: Mapping[str, Any] = side if isinstance(side, Mapping) else {"1": side}
    if not all(isinstance(weight, Real) for weight in weights.values()):
        raise ValueError(
            f"the equation for {excerpt(name)} must be an expression, a number, or a dict of "
            f"numbers by term, not {excerpt(str(side))}"
        )
    return {text: float(weight) for text, weight in weights.items()}


def _polynomial(summands: dict[str, float], known: set[str]) -> Polynomial:
    total: Polynomial = {}
    for text, weight in summands.items():
        for term, coefficient in multiply_out(parse(text, known)).items():
            total[term] = total.get(term, 0.0) + weight * coefficient
    return total


def _infer_signature(
    names: tuple[str, ...],
    used: set[str],
    discrete: bool,
    controls: tuple[str, ...],
    inputs: Sequence[str] | None,
) -> Signature:
    if inputs is not None:
        if discrete:
            raise ValueError("`inputs` makes a regression, which cannot be `discrete`")
        return Signature("regression", _names(inputs), controls, targets=names)
    if discrete:
        return with_lags_of(Signature("map", names, controls), used)
    second_order = Signature("flow", names[: len(names) // 2], controls, order=2)
    return second_order if second_order.states == names else Signature("flow", names, controls)
