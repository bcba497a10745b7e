import copy

import pytest
import torch

import torchisindy as ti
from torchisindy.nn.head import Slot, SparseLinear

TERMS = [(), *((factor,) for factor in range(499))]
DICTIONARIES = [
    {
        (): (1.0, Slot(2.0, 0.5)),
        (0,): (-2.0, Slot(0.1, 1.0, {(): 3.0})),
        (2,): (4.0, Slot(gain=0.0)),
    },
    {(1,): (3.0, Slot()), (0,): (0.5, Slot(projection={(1,): 5.0}))},
]


def build(n_terms=4):
    head = SparseLinear(1, 1).double()
    head.set_dictionaries(TERMS[:n_terms], DICTIONARIES)
    return head


@pytest.mark.parametrize("n_terms", [4, 500], ids=["dense", "gathered"])
@pytest.mark.parametrize("batch", [(), (0,), (5,), (2, 3)])
def test_the_output_is_the_weighted_sum_that_was_asked_for(n_terms, batch):
    features = torch.randn(*batch, n_terms, generator=torch.Generator().manual_seed(0)).double()
    matrix = torch.tensor([[1.0, -2, 0, 4], [0, 0.5, 3, 0]]).double()
    torch.testing.assert_close(build(n_terms)(features), features[..., :4] @ matrix.T)


@pytest.mark.parametrize("n_terms", [4, 500], ids=["dense", "gathered"])
def test_only_free_entries_get_a_gradient_which_is_that_of_the_projected_column(n_terms):
    head = build(n_terms)
    features = torch.arange(1.0, n_terms + 1).double()
    head(features).sum().backward()
    expected = torch.zeros(2, n_terms).double()
    expected[0, 0], expected[0, 1], expected[1, 2] = 2.0, 0.1 * (2 - 3), 3.0
    expected[1, 1] = 2 - 5 * 3
    torch.testing.assert_close(head.weight.grad, expected)


def test_the_mask_marks_each_dictionary():
    assert build().mask.int().tolist() == [[1, 1, 0, 1], [0, 1, 1, 0]]


def test_resizing_keeps_the_parameter_while_an_old_graph_is_alive():
    head = SparseLinear(1, 2)
    weight, old_loss = head.weight, head(torch.ones(1)).sum()
    old_loss.backward(retain_graph=True)
    head.set_dictionaries(TERMS[:4], DICTIONARIES)
    head(torch.ones(4)).sum().backward()
    assert head.weight is weight
    assert weight.grad[1].tolist() == [0, -4, 1, 0]


def test_loading_adopts_shapes_and_float64_in_the_same_parameter():
    head, saved = SparseLinear(2, 2), build()
    weight = head.weight
    head.load_state_dict(saved.state_dict())
    assert head.weight is weight
    torch.testing.assert_close(head.state_dict(), saved.state_dict(), rtol=0, atol=0)
    head(torch.ones(4).double()).sum().backward()
    assert weight.grad.dtype == torch.float64


def test_a_mapped_weight_is_as_good_as_any(monkeypatch):
    monkeypatch.setattr("torchisindy.tensors.LARGE_BYTES", 0)
    model = ti.ISINDy.from_equations({"x": "2*v", "v": "-x*v"})
    twin = copy.deepcopy(model).share_memory()
    model(torch.ones(2)).sum().backward()
    torch.optim.SGD(model.parameters(), lr=0.5).step()
    assert twin.coefficients() == {"x": {"v": 2.0}, "v": {"x*v": -1.0}}
    assert model.coefficients()["x"]["v"] == 1.5
