import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchisindy.language.terms import monomials
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.nn.library import MonomialLibrary


def test_the_default_terms_are_the_unity_set():
    library = MonomialLibrary(2)
    assert library.terms == [(), (0,), (1,)]
    assert library.exponents.dtype == torch.int8
    assert library(torch.tensor([2, 3])).tolist() == [1, 2, 3]


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.lists(st.integers(0, 2), max_size=5), min_size=1, max_size=6),
    st.lists(st.integers(0, 3), max_size=3),
)
def test_a_term_is_the_product_of_powers_of_the_inputs(terms, batch):
    library = MonomialLibrary(3, terms)
    x = torch.randn(*batch, 3, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(library(x), (x[..., None, :] ** library.exponents).prod(-1))


def test_first_and_second_derivatives_are_right_at_zero():
    library = MonomialLibrary(2, monomials(range(2), 3))
    x = torch.tensor([[0.0, 0.0], [0.0, 1.5]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(library, x)
    assert torch.autograd.gradgradcheck(library, x)


def test_an_unused_function_spreads_no_nan():
    vocabulary = Vocabulary(["a"], ["sqrt", "log", "sin", "reciprocal"])
    library = MonomialLibrary(vocabulary, [(), (0, 3)])
    x = torch.tensor([[-1.0], [0.0]], requires_grad=True)
    features = library(x)
    features.sum().backward()
    torch.testing.assert_close(features[:, 1:], x * x.sin())
    assert x.grad.isfinite().all()


def test_loading_adopts_the_saved_terms():
    library, saved = MonomialLibrary(2), MonomialLibrary(2, [(), (0, 0, 1)])
    library.load_state_dict(saved.state_dict())
    assert library.terms == saved.terms
    assert library(torch.tensor([2.0, 3.0])).tolist() == [1, 12]


def test_a_wrong_width_or_factor_is_refused():
    with pytest.raises(ValueError, match=r"\(\.\.\., 2\), not \(4, 3\)"):
        MonomialLibrary(2)(torch.zeros(4, 3))
    with pytest.raises(ValueError, match="from 0 to 1"):
        MonomialLibrary(2, [(2,)])
