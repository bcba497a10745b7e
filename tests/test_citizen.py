"""The model behaves as PyTorch's tools expect of any module."""

import copy
import pickle

import pytest
import torch

from torchisindy.model import ISINDy
from torchisindy.nn import head

X = torch.tensor([[0.0, 0.0], [0.5, -1.5], [60.0, 2.0]])


def truth(x):
    a, b = x.unbind(-1)
    return torch.stack([2 * b - a**3 + 1, a * a.sin() - (a - b).cos()], -1)


@pytest.fixture(params=[head.DENSE_ADVANTAGE, 0], ids=["dense", "gathered"])
def model(request, monkeypatch):
    monkeypatch.setattr(head, "DENSE_ADVANTAGE", request.param)
    return ISINDy.from_equations({"a": "2*b - a^3 + 1", "b": "a*sin(a) - cos(a - b)"})


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_is_equal_and_independent(model, clone):
    twin = clone(model)
    torch.testing.assert_close(twin(X), truth(X))
    twin.load_state_dict(ISINDy(2).state_dict())
    assert not twin(X).any()
    torch.testing.assert_close(model(X), truth(X))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_cast_changes_the_weight_and_keeps_the_terms(model, dtype):
    model.to(dtype)
    assert (model.head.weight.dtype, model.library.exponents.dtype) == (dtype, torch.int8)
    torch.testing.assert_close(model(X), truth(X))


@pytest.mark.slow
def test_it_compiles_to_one_graph_before_and_after_a_resize(model):
    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(X), truth(X))
    model.rebuild([{(0, 1): 1.0}, {}])
    torch.testing.assert_close(compiled(X)[:, 0], X.prod(1))


def test_it_exports_with_a_free_batch_size(model):
    shapes = {"x": {0: torch.export.Dim("samples")}}
    exported = torch.export.export(model, (X,), dynamic_shapes=shapes).module()
    torch.testing.assert_close(exported(X[:2]), truth(X[:2]))


def test_function_transforms_give_the_true_derivatives(model):
    def transforms(f):
        jacobians = torch.func.vmap(torch.func.jacrev(f))(X)
        return torch.func.vmap(f)(X), jacobians, torch.func.jvp(f, (X,), (X + 1,))

    torch.testing.assert_close(transforms(model), transforms(truth))


def test_gradients_are_right_at_inputs_of_zero(model):
    def call(x, weight):
        return torch.func.functional_call(model, {"head.weight": weight}, x)

    arguments = torch.zeros(1, 2).double().requires_grad_(), model.head.weight
    assert torch.autograd.gradcheck(call, arguments)
    assert torch.autograd.gradgradcheck(call, arguments)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_costs_no_precision(model, dtype):
    with torch.autocast("cpu", dtype):
        output = model(X)
    torch.testing.assert_close(output, truth(X))


def test_a_layer_built_on_the_meta_device_takes_assigned_weights(model):
    with torch.device("meta"):
        fresh = ISINDy(2)
    fresh.load_state_dict(model.state_dict(), assign=True)
    torch.testing.assert_close(fresh(X), truth(X))


def test_a_training_step_never_reads_a_value_on_the_host(model):
    model.to("meta")
    model(X.to("meta")).sum().backward()
    assert model.head.weight.grad.is_meta
