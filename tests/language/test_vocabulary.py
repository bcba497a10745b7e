import pickle

import pytest
import torch

from torchisindy.language.terms import monomials
from torchisindy.language.vocabulary import Vocabulary

RICH = Vocabulary(
    ["x0", "x1", "odd name"],
    ["sin", "1/x0", "cos(x0 - x1)", "x0/(1+x1)", "x1^0.5", "x0+1", "-x1", "exp(x0)^2"],
)


def test_a_bare_function_applies_to_every_input_and_repeats_are_dropped():
    vocabulary = Vocabulary(["a", "b"], ["sin", "reciprocal", "sin( a )"])
    assert vocabulary.functions == ("sin(a)", "sin(b)", "1/a", "1/b")
    assert len(vocabulary) == 6
    assert Vocabulary(["a"], "cos").functions == ("cos(a)",)


@pytest.mark.parametrize(
    "text", ["1", "x0^2*x1", "x0*sin(x0)", "1/x0", "x1*(1/x0)", "`odd name`^2", "(1/x0)^2"]
)
def test_terms_are_spelled_with_factors_in_order(text):
    assert RICH.spell(RICH.parse(text)) == text


def test_every_term_is_read_back_from_its_spelling():
    for term in monomials(range(len(RICH)), 3):
        assert RICH.parse(RICH.spell(term)) == term


@pytest.mark.parametrize(
    ("text", "spelling"),
    [
        (" x1 * x0**2", "x0^2*x1"),
        ("x1/x0", "x1*(1/x0)"),
        ("x0^-2", "(1/x0)^2"),
        ("(x0*x1)^2", "x0^2*x1^2"),
        ("odd name", "`odd name`"),
    ],
)
def test_a_term_may_be_written_loosely(text, spelling):
    assert RICH.spell(RICH.parse(text)) == spelling


@pytest.mark.parametrize("text", ["2*x0", "x0+x1", "cos(x0)", "x0/x1", "x0^1e9", "(x0^99)^99"])
def test_what_is_not_a_product_of_factors_is_not_a_term(text):
    with pytest.raises(ValueError, match="is not a term"):
        RICH.parse(text)


@pytest.mark.parametrize(
    ("inputs", "functions", "cause"),
    [
        (["a", "a"], (), "duplicate: 'a'"),
        (["a", " "], (), "not empty"),
        (["a"], ["tan"], "'tan', which is neither"),
        (["a"], ["sin(b)"], "no variable named 'b'"),
        (["a"], ["sin(1)"], "not a function"),
        (["a"], ["a*a"], r"it is the term a\^2"),
    ],
)
def test_bad_names_and_functions_are_refused(inputs, functions, cause):
    with pytest.raises(ValueError, match=cause):
        Vocabulary(inputs, functions)


def test_factors_are_the_inputs_then_the_functions_along_any_axis():
    vocabulary = Vocabulary(["a", "b"], ["sin", "cos(pi*a-b)", "1/b", "a*sqrt(4)+b"])
    x = torch.tensor([[0.5, 2.0], [-1.0, 3.0], [0.1, 0.2]])
    a, b = x.T
    expected = torch.stack([a, b, a.sin(), b.sin(), (torch.pi * a - b).cos(), 1 / b, 2 * a + b])
    torch.testing.assert_close(vocabulary.evaluate(x), expected.T)
    torch.testing.assert_close(vocabulary.evaluate(x.T, dim=0), expected)
    assert vocabulary.inputs_of(4) == {0, 1}
    assert Vocabulary(["a", "b"]).evaluate(x) is x


def test_a_value_outside_a_domain_names_the_function_and_the_sample():
    vocabulary = Vocabulary(["a", "b"], ["log(b)"])
    x = torch.tensor([[1.0, torch.nan], [1.0, 2.0], [torch.nan, -3.0]])
    vocabulary.check_domain(x[:2])
    with pytest.raises(ValueError, match=r"log\(b\) .* sample 102, where b = -3"):
        vocabulary.check_domain(x, first_sample=100)


@pytest.mark.parametrize(
    ("functions", "reducible", "reduced"),
    [
        (["sin", "cos"], "b*cos(a)^3", "sin(a)^2*cos(a)"),
        (["cos(a-b)", "sin(b-a)", "cos(a)"], "cos(a-b)^2", "cos(a)^2"),
        (["sin(a-b)", "sin(b-a)"], "sin(b-a)", "sin(a-b)"),
        (["reciprocal"], "a^2/a", "b/a"),
        (["sign"], "sign(a)^2", "a*sign(a)"),
        (["sign", "abs"], "a*sign(a)", "a*abs(a)"),
        (["sign", "abs"], "abs(a)*sign(a)", "abs(a)*sign(b)"),
        (["abs(a-b)", "abs(sin(a))"], "abs(a-b)^2", "abs(sin(a))^2"),
        (["sqrt"], "sqrt(a)^2", "a*sqrt(a)"),
        (["exp", "exp(-a)"], "exp(a)*exp(-a)", "exp(b)*exp(-a)"),
        (["sin", "cos", "sin(2*a)"], "sin(a)*cos(a)", "sin(b)*cos(b)"),
    ],
)
def test_known_identities_make_a_term_reducible(functions, reducible, reduced):
    vocabulary = Vocabulary(["a", "b"], functions)
    assert not vocabulary.is_reduced(vocabulary.parse(reducible))
    assert vocabulary.is_reduced(vocabulary.parse(reduced))


def test_a_vocabulary_pickles_and_cannot_be_changed():
    assert pickle.loads(pickle.dumps(RICH)) == RICH
    with pytest.raises(AttributeError):
        RICH.inputs = ()
