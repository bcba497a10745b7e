import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchisindy.language.expressions import FLOATS, Name, quote
from torchisindy.language.parser import MAX_LENGTH, parse

QUICK = settings(max_examples=60, derandomize=True, deadline=None, database=None)

expressions = st.recursive(
    st.sampled_from(["a", "b", "2.5", "3", "pi"]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*"), inner),
        st.builds("{}({})".format, st.sampled_from(["sin", "tanh", "", "-"]), inner),
        st.builds("({})**2".format, inner),
        st.builds("{} / a".format, inner),
    ),
    max_leaves=8,
)


@pytest.mark.parametrize(
    ("text", "canonical"),
    [
        ("sin( x0 - x1 )", "sin(x0-x1)"),
        ("1.0 / (x0)", "1/x0"),
        ("cos(1.20*t)", "cos(1.2*t)"),
        ("x ** -0.5", "x^-0.5"),
        ("a-(b-c)", "a-(b-c)"),
        ("(-a)^2", "(-a)^2"),
        ("--`a`", "a"),
        ("exp(`a b`/1E-7)", "exp(`a b`/1e-07)"),
    ],
)
def test_an_expression_has_one_spelling(text, canonical):
    assert str(parse(text)) == canonical


@QUICK
@given(expressions)
def test_an_expression_means_what_it_means_in_python(text):
    values = {"a": 0.7, "b": -1.3}
    expected = eval(text, {**vars(math), **values})
    assert parse(text).evaluate(values, FLOATS) == pytest.approx(expected)
    assert parse(str(parse(text))) == parse(text)


def test_powers_bind_to_the_right_and_before_a_minus():
    assert parse("-2^3^2").evaluate({}, FLOATS) == -512


@QUICK
@given(st.text(min_size=1))
def test_any_name_can_be_quoted(name):
    assert parse(quote(name), {name}) == Name(name)


@QUICK
@given(st.text("ab01.e+-*/^()` ,", max_size=12))
def test_arbitrary_text_is_parsed_or_refused_with_a_value_error(text):
    try:
        expression = parse(text)
    except ValueError:
        return
    assert parse(str(expression)) == expression


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("open(x)", "'open' is not one of sin"),
        ("x.real", "expected one of"),
        ("x[0]", "expected one of"),
        ("2 x", "expected one of"),
        ("sin(x", r"expected '\)' but found the end"),
        ("", "expected a number"),
        ("y", "no variable named 'y'"),
        ("x/0", "divides by zero"),
        ("x*9^9^9", "not a finite real number"),
        ("x*(-1)^0.5", "not a finite real number"),
        ("1e999*x", "not a finite real number"),
        pytest.param("(" * 5000 + "x" + ")" * 5000, "nested more than", id="deep"),
        pytest.param("x^" * 5000 + "x", "nested more than", id="tower"),
        pytest.param("x+" * MAX_LENGTH, "100,000 characters", id="long"),
    ],
)
def test_anything_outside_the_whitelist_is_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse(text, {"x"})


def test_a_long_sum_needs_no_recursion():
    assert parse("+".join(["x"] * 5000)).evaluate({"x": 1.0}, FLOATS) == 5000
