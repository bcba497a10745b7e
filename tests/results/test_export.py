import numpy as np
import pytest
import sympy
from matplotlib.mathtext import MathTextParser
from scipy.integrate import solve_ivp

from torchisindy.model import ISINDy
from torchisindy.pde import PDE

MODEL = ISINDy.from_equations(
    {"x": "v", "v": "0.3*u - sin(x - pi) - 0.1*v*abs(v) + 1/(3 + x^2)"}, controls=["u"]
)


def test_sympy_expressions_agree_with_the_model():
    f = sympy.lambdify(sympy.symbols("x v u"), list(MODEL.to_sympy().values()))
    np.testing.assert_allclose(f(0.3, -0.7, 2.0), MODEL.predict([0.3, -0.7, 2.0]))


@pytest.mark.parametrize("name", ["E", "lambda", "pi", "sin", "a_b%", "$x$", "a, b"])
def test_a_name_is_a_plain_symbol_in_sympy(name):
    model = ISINDy.from_equations({name: f"2*`{name}`^2"})
    assert model.to_sympy() == {name: 2.0 * sympy.Symbol(name) ** 2}


def test_real_symbols_give_the_slopes_of_the_model():
    symbols = sympy.symbols("x v u", real=True)
    jacobian = sympy.Matrix(list(MODEL.to_sympy(real=True).values())).jacobian(symbols)
    slopes = sympy.lambdify(symbols, jacobian)(0.3, -0.7, 2.0)
    np.testing.assert_allclose(slopes, np.hstack(MODEL.linearize([0.3, -0.7], [2.0])))


def test_the_sign_of_a_real_symbol_differentiates():
    v = sympy.Symbol("v", real=True)
    friction = ISINDy.from_equations({"v": "-sign(v)"}).to_sympy(real=True)["v"]
    assert friction.diff(v) == -2.0 * sympy.DiracDelta(v)


@pytest.mark.parametrize("options", [{}, {"real": False}])
def test_symbols_are_plain_unless_real_ones_are_asked_for(options):
    assert MODEL.to_sympy(**options)["v"].free_symbols == set(sympy.symbols("x v u"))


def test_a_pde_has_real_fields_of_real_axes_if_asked():
    t, x = sympy.symbols("t x", real=True)
    u = sympy.Function("u", real=True)(t, x)
    rate = PDE.from_equations({"u": "u_xx - abs(u)"}, {"x": 0.1}).to_sympy(real=True)["u"]
    assert rate == 1.0 * u.diff(x, 2) - 1.0 * abs(u)
    assert rate.diff(x) == 1.0 * u.diff(x, 3) - 1.0 * sympy.sign(u) * u.diff(x)


def test_latex_is_an_aligned_block():
    model = ISINDy.from_equations({"x0": "2e-7*x0^2 - 3*sin(y)^2", "y": "1.5 + y/x0"})
    assert model.to_latex().splitlines() == [
        r"\begin{aligned}",
        r"\frac{dx_{0}}{dt} &= 2 \times 10^{-7}\,x_{0}^{2}"
        r" - 3\,\left(\sin{\left(y \right)}\right)^{2} \\",
        r"\frac{dy}{dt} &= 1.5 + 1\,y\,\frac{1}{x_{0}}",
        r"\end{aligned}",
    ]
    assert model._repr_latex_() == f"$${model.to_latex()}$$"


@pytest.mark.parametrize(
    ("name", "escaped"),
    [("a_b%", r"a\_b\%"), ("$x$", r"\$x\$"), (r"\b{", r"\backslash{}b\{"), ("lambda", "lambda")],
)
def test_a_name_is_plain_text_in_latex(name, escaped):
    line = ISINDy.from_equations({name: f"`{name}`*cos(`{name}`)"}).to_latex().splitlines()[1]
    assert line.count(rf"\mathrm{{{escaped}}}") == 3
    MathTextParser("path").parse(f"${line.replace('&=', '=')}$")


def test_the_numpy_function_suits_solve_ivp():
    f, t = MODEL.to_numpy(u=np.cos), np.linspace(0, 1, 5)
    solution = solve_ivp(f, (0, 1), [1, 1], "Radau", t, vectorized=True, rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(solution.y.T, MODEL.simulate([1, 1], t, np.cos).detach(), rtol=1e-6)
    assert f(0, [1, 1]).shape == (2,)


def test_a_model_without_terms_exports_zeros():
    assert ISINDy(2).to_numpy()(0, [1, 2]).tolist() == [0, 0]
    assert ISINDy(1).to_sympy() == {"x0": 0}


def test_controls_must_be_given_to_the_numpy_function():
    with pytest.raises(ValueError, match="`u` is needed"):
        MODEL.to_numpy()
