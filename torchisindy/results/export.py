"""Equations for other tools: SymPy, LaTeX and NumPy."""

import re
from collections.abc import Callable, Mapping
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchisindy.language.calculus import raised
from torchisindy.language.expressions import ARRAYS, FUNCTIONS, Call, Expression, Name
from torchisindy.language.numbers import shortened
from torchisindy.language.parser import parse
from torchisindy.language.signature import Jet, Signature
from torchisindy.language.system import System
from torchisindy.language.terms import Term, in_order
from torchisindy.results.arguments import check_controls
from torchisindy.results.text import signed_sum

# These are all valid in math mode, for LaTeX and for MathJax.
_LATEX_ESCAPES = str.maketrans(
    {
        **{character: "\\" + character for character in "_%$#&{} "},
        **dict.fromkeys("\n\r\t", "\\ "),
        **{character: rf"\text{{{character}}}" for character in "-'"},
        "\\": r"\backslash{}",
        "^": r"\hat{\ }",
        "~": r"{\sim}",
        "<": "{<}",
        ">": "{>}",
    }
)


def to_sympy(system: System, real: bool) -> dict[str, Any]:
    """An expression for each equation's name, in symbols that are `real` or else plain."""
    import sympy

    # To SymPy, `real=False` would say that a symbol is known not to be real.
    assumptions = {"real": True} if real else {}
    fields = _fields(system.signature, **assumptions)
    factor = cache(lambda i: _symbolic(system.vocabulary.factors[i], **assumptions).subs(fields))
    return {
        name: sympy.Add(*(sympy.Mul(value, *map(factor, term)) for term, value in terms.items()))
        for name, terms in zip(system.signature.equations, system.equations, strict=True)
    }


def _fields(signature: Signature, **assumptions: bool) -> dict[Any, Any]:
    """For a PDE: each input's symbol as a function of time and space, or a derivative of one."""
    import sympy

    names = signature.variables + signature.controls
    axis_names = ["t", *(axis.name for axis in signature.space)]
    axes = [sympy.Symbol(name, **assumptions) for name in axis_names]
    fields = [sympy.Function(name, **assumptions)(*axes) for name in names]
    return {
        sympy.Symbol(name, **assumptions): fields[source].diff(*zip(axes, orders, strict=True))
        for name, (source, orders) in zip(
            signature.inputs, signature.jets if signature.space else (), strict=False
        )
    }


def _latex_derivatives(signature: Signature) -> dict[str, str]:
    """For a PDE: the inputs that are derivatives, and its left sides, as `u'`."""
    names = signature.variables + signature.controls
    axes = ["t", *(a.name for a in signature.space)]
    jets = dict(zip(signature.inputs, signature.jets if signature.space else (), strict=False))
    jets |= {
        f"{name}'": Jet(jets[name].source, raised(jets[name].orders, 0))
        for name in signature.states
        if jets
    }

    def power(text: str, n: int) -> str:
        return text if n == 1 else f"{text}^{{{n}}}"

    found = {}
    for name, (source, orders) in jets.items():
        above = power(r"\partial", sum(orders)) + " " + _latex_name(names[source])
        below = (
            r"\partial " + power(_latex_name(a), n) for a, n in zip(axes, orders, strict=True) if n
        )
        if any(orders):
            found[name] = r"\frac{" + above + "}{" + r"\,".join(below) + "}"
    return found


def _symbolic(expression: Expression, **assumptions: bool) -> Any:
    import sympy

    def number(value: float) -> Any:
        # SymPy works out powers of integers exactly, however long that takes.
        return sympy.Integer(value) if value.is_integer() and value <= 100 else sympy.Float(value)

    backend = {name: getattr(sympy, "Abs" if name == "abs" else name) for name in FUNCTIONS}
    symbols = {name: sympy.Symbol(name, **assumptions) for name in expression.names}
    return expression.evaluate(symbols, {**backend, "number": number, "pi": lambda: sympy.pi})


def to_latex(system: System, limit: int | None = None) -> str:
    """An `aligned` environment for math mode, with the first `limit` equations if one is given."""
    signature, vocabulary, equations = system
    left = {"flow": r"\frac{{d{}}}{{dt}}", "map": "{}[k+1]", "regression": "{}"}[signature.kind]
    derivatives = _latex_derivatives(signature)

    @cache
    def spell(term: Term) -> str:
        powers = [(vocabulary.factors[i], len(list(copies))) for i, copies in groupby(term)]
        return "".join(r"\," + _latex_power(factor, power, derivatives) for factor, power in powers)

    lines = [
        derivatives.get(f"{name}'", left.format(_latex_name(name)))
        + " &= "
        + signed_sum((terms[t], _latex_number(abs(terms[t])) + spell(t)) for t in in_order(terms))
        for name, terms in zip(signature.equations[:limit], equations, strict=False)
    ]
    if len(lines) < len(equations):
        lines.append(rf"&\text{{and {len(equations) - len(lines)} more}}")
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


def _latex_name(name: str) -> str:
    if match := re.fullmatch(r"([A-Za-z])([0-9]*)", name):
        return f"{match[1]}_{{{match[2]}}}" if match[2] else name
    return rf"\mathrm{{{name.translate(_LATEX_ESCAPES)}}}"


def _latex_number(value: float) -> str:
    digits, _, exponent = f"{value:.4g}".partition("e")
    return rf"{digits} \times 10^{{{int(exponent)}}}" if exponent else digits


def _latex_power(factor: Expression, power: int, derivatives: Mapping[str, str]) -> str:
    if isinstance(factor, Name):
        text = derivatives.get(factor.name) or _latex_name(factor.name)
        enclose = power > 1 and factor.name in derivatives
    else:
        import sympy

        names = {
            sympy.Symbol(name): derivatives.get(name) or _latex_name(name) for name in factor.names
        }
        symbolic = _symbolic(parse(shortened(str(factor)), factor.names))
        text = sympy.latex(symbolic, symbol_names=names)
        enclose = power > 1 or not (isinstance(factor, Call) or text.startswith(r"\frac"))
        enclose = enclose or symbolic.is_Add or text.startswith("-")
    text = rf"\left({text}\right)" if enclose else text
    return text if power == 1 else f"{text}^{{{power}}}"


def to_numpy(
    system: System, u: Callable[[float], Any] | None
) -> Callable[[float, ArrayLike], NDArray]:
    """`f(t, x)`, where `x` has shape (states,) or (states, points) as in `solve_ivp`."""
    signature, vocabulary, equations = system
    check_controls(signature, u)
    if u is not None and not callable(u):
        raise TypeError(f"`u` must be a function of time, not {type(u).__name__}")
    n_states = len(signature.states)
    n_inputs = len(vocabulary.inputs)
    terms = [term for equation in equations for term in equation]
    owners = np.repeat(np.arange(len(equations)), [len(equation) for equation in equations])
    weights = np.array([value for equation in equations for value in equation.values()])
    functions = {i: vocabulary.factors[i] for term in terms for i in term if i >= n_inputs}
    # Index -1 pads the shorter terms, and is a row of ones.
    index = np.full((len(terms), max(map(len, terms), default=0)), -1)
    for row, term in zip(index, terms, strict=True):
        row[: len(term)] = term

    def controls_at(t: float) -> NDArray:
        given = u(t) if u is not None else ()
        if isinstance(given, Mapping):
            given = [given[name] for name in signature.tap_names]
        values = np.asarray(given, float).reshape(-1, 1)
        if len(values) != n_inputs - n_states:
            raise ValueError(f"`u` must return {n_inputs - n_states} values, not {len(values)}")
        return values

    def f(t: float, x: ArrayLike) -> NDArray:
        x = np.atleast_1d(np.asarray(x, float))
        if len(x) != n_states:
            raise ValueError(f"`x` must have {n_states} states along axis 0, not shape {x.shape}")
        factors = np.ones((len(vocabulary) + 1, x[0].size))
        factors[:n_states] = x.reshape(n_states, -1)
        factors[n_states:n_inputs] = controls_at(t)
        values = dict(zip(vocabulary.inputs, factors, strict=False)) if functions else {}
        for i, function in functions.items():
            factors[i] = function.evaluate(values, ARRAYS)
        result = np.zeros((len(equations), factors.shape[1]))
        np.add.at(result, owners, weights[:, None] * factors[index].prod(1))
        return result.reshape(len(equations), *x.shape[1:])

    return f
