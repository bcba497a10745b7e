import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchisindy.language.expressions import ARRAYS
from torchisindy.language.numbers import derivative, filled, guessed, has_pole, shortened
from torchisindy.language.parser import parse
from torchisindy.language.vocabulary import Vocabulary

TEMPLATES = ["1/(?+x)", "exp(-?*x)", "x^?", "sin(?*x-?)", "1/(1+?*x-?/x)", "tanh(x/?+-?)"]
numbers = st.floats(-1e6, 1e6).filter(lambda n: abs(n) > 1e-9)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.sampled_from(TEMPLATES), numbers, numbers)
def test_a_template_and_its_factor_both_read_back(text, a, b):
    template = guessed(parse(text), [a, b])
    assert parse(str(template)) == template
    assert parse(str(filled(template))) == filled(template)
    with np.errstate(all="ignore"):
        values = [
            each.evaluate({"x": np.array(0.7)}, ARRAYS) for each in (template, filled(template))
        ]
    np.testing.assert_equal(*values)


def test_signs_of_fitted_numbers_are_folded():
    assert str(filled(parse("exp(-?(-2)*x)/(x+?(-3))"))) == "exp(2*x)/(x-3)"


@pytest.mark.parametrize(
    "text", ["x^a", "1/(a+x)/a*x", "exp(-a/x)*sin(a*x)", "sqrt(a)-log(a*x)", "tanh(a)*abs(x-a)"]
)
def test_derivatives_agree_with_differences(text):
    expression, x = parse(text), np.array([0.3, 1.7])
    above, below = (
        expression.evaluate({"x": x, "a": np.array(a)}, ARRAYS) for a in (0.90001, 0.89999)
    )
    slope = derivative(expression, "a").evaluate({"x": x, "a": np.array(0.9)}, ARRAYS)
    np.testing.assert_allclose(slope, (above - below) / 2e-5, rtol=1e-7)


def test_a_tangent_is_the_derivative_of_its_whole_equation():
    vocabulary = Vocabulary(["x"], ["exp(?0.5*x)"])
    wide, tangents = vocabulary.with_tangents([{(0,): 4.0}, {(0, 1): 2.0, (1, 1): 3.0}])
    assert tangents == {(1, 0): (2,)}
    value = wide.evaluate(torch.tensor([2.0], dtype=torch.float64))[2]
    assert value == pytest.approx(2 * 4 * np.e + 3 * 4 * np.e**2)


def test_a_pole_between_samples_is_seen():
    x = {"x": np.array([0.0, 1.0])}
    assert has_pole(parse("1/(x-0.4)"), x)
    assert not has_pole(parse("1/(x+0.4)"), x)


def test_only_long_numbers_are_shortened():
    assert shortened("`0.123456789012`*sin(1.23456*x+0.123456789012)") == (
        "`0.123456789012`*sin(1.23456*x+0.1235)"
    )


def test_a_guess_must_be_a_number():
    with pytest.raises(ValueError, match="first guess"):
        parse("1/(?(x)+x)")
