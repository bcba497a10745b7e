"""Terms, equations and screening scores, against the same built explicitly."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

from torchisindy import tensors
from torchisindy.data.rows import alone
from torchisindy.evidence import children, products
from torchisindy.language.terms import monomials, multiply
from torchisindy.search.screening import screen

FACTORS = np.random.default_rng(0).normal(1, 1, (6, 300))

in_blocks_too = pytest.mark.parametrize("block", [tensors.BLOCK_VALUES, 1])


def built(term):
    return FACTORS[list(term)].prod(0)


@dataclass
class Gradients:
    gradient: np.ndarray

    def scores(self, parents):
        chunk = children.Gradients(*map(torch.from_numpy, (FACTORS, self.gradient)))
        return children.Children([chunk], alone).scores(list(parents), list(parents.values()))


@pytest.mark.parametrize("terms", [[()], [(2, 2, 5), ()], list(monomials(range(6), 7))], ids=len)
def test_terms_are_products_of_their_factors(terms):
    values = products.term_values(torch.from_numpy(FACTORS), terms)
    assert values.numpy() == pytest.approx(np.array([built(term) for term in terms]))


@pytest.mark.parametrize("rows", [3, 2 * tensors.STRIP_ROWS + 1, 3 * tensors.STRIP_ROWS])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_tall_product_is_the_same_by_strips(rows, transposed):
    rng = np.random.default_rng(0)
    tall = rng.normal(size=(7, rows)).T if transposed else rng.normal(size=(rows, 7))
    small = rng.normal(size=(5, 7)).T
    found = tensors.product(torch.from_numpy(tall), torch.from_numpy(small))
    np.testing.assert_allclose(found, tall @ small, atol=1e-12)


@in_blocks_too
@pytest.mark.parametrize("compiled", [True, False])
def test_equations_are_weighted_sums_of_their_terms(block, compiled, monkeypatch):
    monkeypatch.setattr(torch.Tensor, "is_cpu", compiled)
    monkeypatch.setattr(tensors, "BLOCK_VALUES", block)
    equations = [{(0, 1): 2.0, (): -1.0}, {}, {(3, 3, 3): 0.5, (0, 1): 1.0, (4,): 3.0}]
    factors = torch.from_numpy(FACTORS).view(6, 10, 30)
    values = products.Polynomials(equations)(factors)
    expected = [sum((c * built(t) for t, c in e.items()), np.zeros(300)) for e in equations]
    assert values.numpy() == pytest.approx(np.reshape(expected, (3, 10, 30)))


@in_blocks_too
def test_screening_ranks_children_as_building_them_does(block, monkeypatch):
    monkeypatch.setattr(tensors, "BLOCK_VALUES", block)
    gradient = np.random.default_rng(1).normal(size=(3, 300))
    parents = {0: [(), (1,), (0, 2), (3, 3, 4)], 2: [(5, 5)]}

    def score(e, parent, factor):
        left = built(parent) - built(parent).mean() if parent else built(parent)
        right = FACTORS[factor] - FACTORS[factor].mean()
        child = left * right / np.linalg.norm(left) / np.linalg.norm(right)
        return abs(child @ (gradient[e] - gradient[e].mean()))

    found = screen(Gradients(gradient), parents, 10)
    assert [len(found[e]) for e in parents] == [10, 6]
    for e, listed in parents.items():
        ranked = sorted((-score(e, p, f), multiply(p, f)) for p in listed for f in range(6))
        assert found[e] == [child for _, child in ranked[:10]]
