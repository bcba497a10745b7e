import pytest

from torchisindy.language.signature import Signature
from torchisindy.language.system import read_system


def read(written, discrete=False, controls=(), inputs=None):
    return read_system(written, discrete, controls, inputs)


def test_written_equations_are_multiplied_out():
    system = read({"x": "10*(y - x)", "y": "(x + 1)^2 - x*x - y/4"})
    assert system.signature == Signature("flow", ("x", "y"))
    assert system.coefficients() == {"x": {"x": -10, "y": 10}, "y": {"1": 1, "x": 2, "y": -0.25}}


def test_functions_become_factors():
    system = read({"x": "2*sin(x - y)*y + y/(2*x^2)", "y": "x/(1 + x) - x^0.5"})
    assert system.coefficients() == {
        "x": {"y*sin(x-y)": 2, "y*(1/x)^2": 0.5},
        "y": {"x^0.5": -1, "x*(1/(1+x))": 1},
    }


def test_coefficients_are_read_back_as_they_are_given():
    written = {"a b": {"1": 0.1, "`a b`*sin(c)": -3.0, "c*(1/c)": 2.0}, "c": {}}
    assert read(written).coefficients() == written


def test_lags_order_controls_and_targets_are_found():
    assert read({"x": "x - x_lag2"}, discrete=True).signature.inputs == ("x", "x_lag1", "x_lag2")
    assert read({"x": "x_dot", "x_dot": "-x"}).signature == Signature("flow", ("x",), order=2)
    assert read({"x": "force"}, controls="force").signature.inputs == ("x", "force")
    assert read({"y": "a*b"}, inputs=["a", "b"]).signature.targets == ("y",)


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        ({}, "must be a dict"),
        ({"x": "x + u"}, "no variable named 'u'"),
        ({"x": ["x"]}, "must be an expression"),
        ({"x": {"x": float("nan")}}, "non-finite"),
        ({"x": "1/(x - x)"}, "divides by zero"),
        ({"x": "x^1000"}, "degree is above 127"),
        ({"x": "x_lag99999999"}, "10,000 lags"),
    ],
)
def test_bad_equations_are_refused(written, cause):
    with pytest.raises(ValueError, match=cause):
        read(written, discrete=True)
