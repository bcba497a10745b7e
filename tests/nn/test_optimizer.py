import copy

import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso

import torchisindy as ti
from experiments.layer_cost import operations_of_a_step
from torchisindy.nn.optimizer import ProximalAdam

rng = np.random.default_rng(0)
X = torch.tensor(rng.normal(size=(80, 8)) + 0.5 * rng.normal(size=(80, 1)))
Y = X @ torch.tensor([2.0, 0, -1, 0, 0, 0.5, 0, 0]).double() + torch.tensor(rng.normal(0, 0.3, 80))


def weights():
    return torch.zeros(8, dtype=torch.float64, requires_grad=True)


def loss_of(w):
    return (X @ w - Y).square().mean() / 2


def descend(optimizer, w, steps, scheduler=None):
    def closure():
        optimizer.zero_grad()
        loss = loss_of(w)
        loss.backward()
        return loss

    for _ in range(steps):
        loss = optimizer.step(closure)
        if scheduler:
            scheduler.step()
    return loss


@pytest.mark.parametrize("betas", [(0.9, 0.999), (0.0, 0.5)])
def test_without_a_penalty_it_is_adam(betas):
    ours, theirs = weights(), weights()
    loss = descend(ProximalAdam([ours], lr=0.05, betas=betas), ours, 30)
    expected = descend(torch.optim.Adam([theirs], lr=0.05, betas=betas), theirs, 30)
    torch.testing.assert_close((ours, loss), (theirs, expected), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("l1", [0.03, 0.3])
def test_it_reaches_the_lasso_with_the_same_exact_zeros(l1):
    expected = Lasso(l1, fit_intercept=False, tol=1e-12).fit(X.numpy(), Y.numpy()).coef_
    assert 0 < np.count_nonzero(expected) < 8
    w = weights()
    optimizer = ProximalAdam([{"params": [w], "l1": l1}], lr=0.1)
    descend(optimizer, w, 400, torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 400))
    np.testing.assert_allclose(w.detach(), expected, atol=1e-6)
    np.testing.assert_array_equal(w.detach() == 0, expected == 0)


def test_an_entry_whose_state_is_reset_takes_a_first_step_of_the_learning_rate():
    w = weights()
    optimizer = ProximalAdam([w], lr=0.01)
    descend(optimizer, w, 50)
    for values in optimizer.state[w].values():
        values[0] = 0
    before = w[0].item()
    descend(optimizer, w, 1)
    assert w[0].item() - before == pytest.approx(0.01)


def test_a_resumed_run_continues_exactly():
    w = weights()
    optimizer = ProximalAdam([w], lr=0.05, l1=0.1)
    descend(optimizer, w, 5)
    twin = w.detach().clone().requires_grad_()
    resumed = ProximalAdam([twin])
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert descend(resumed, twin, 5) == descend(optimizer, w, 5)


def test_a_gradient_scaler_changes_nothing():
    plain, scaled = weights(), weights()
    descend(ProximalAdam([plain], l1=0.5), plain, 1)
    scaler = torch.amp.GradScaler("cpu")
    scaler.scale(loss_of(scaled)).backward()
    scaler.step(ProximalAdam([scaled], l1=0.5))
    torch.testing.assert_close(scaled, plain)


def test_a_step_never_reads_a_value_on_the_host():
    w = torch.zeros(3, device="meta", requires_grad=True)
    w.grad = torch.ones_like(w)
    ProximalAdam([w], l1=0.1).step()


@pytest.mark.parametrize("option", [{"l1": -1}, {"lr": float("nan")}, {"betas": (0.9, 1)}])
def test_bad_options_are_refused_in_any_group(option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}` must be"):
        ProximalAdam([{"params": [weights()], **option}])


def test_unknown_option_of_a_group_is_refused_by_name():
    with pytest.raises(ValueError, match="no option `amsgrad`"):
        ProximalAdam([{"params": [weights()], "amsgrad": True}])


def test_with_weight_decay_it_is_adamw():
    ours, theirs = weights(), weights()
    descend(ProximalAdam([ours], lr=0.05, weight_decay=0.5), ours, 30)
    descend(torch.optim.AdamW([theirs], lr=0.05, weight_decay=0.5), theirs, 30)
    torch.testing.assert_close(ours, theirs, rtol=1e-10, atol=1e-12)


def test_updating_together_equals_updating_one_at_a_time():
    results = []
    for foreach in (True, False):
        first, second = weights(), torch.ones(3, 2, requires_grad=True)
        optimizer = ProximalAdam([first, second], lr=0.05, l1=0.1, foreach=foreach)
        for _ in range(10):
            optimizer.zero_grad()
            (loss_of(first) + second.cumsum(0).square().sum()).backward()
            optimizer.step()
        results.append((first, second))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("foreach", [True, False])
def test_a_step_takes_no_more_than_twice_the_operations_of_adam(foreach):
    ours = operations_of_a_step(ProximalAdam, foreach=foreach, l1=1e-3 * foreach)
    theirs = operations_of_a_step(torch.optim.Adam, foreach=foreach)
    assert ours.count <= 2 * theirs.count
    assert ours.reads == 0


def test_a_wide_layer_is_stepped_on_its_live_entries_as_it_would_be_on_all():
    law = {f"x{i}": {f"x{i}*x{(i + 1) % 80}": 1.0} for i in range(80)}
    layer, x = ti.ISINDy.from_equations(law), torch.randn(16, 80).double()
    weight = layer.head.weight
    dense = weight.detach().clone().requires_grad_()
    ours, theirs = (ProximalAdam([each], lr=0.1, l1=0.01) for each in (weight, dense))
    for _ in range(5):
        ours.zero_grad()
        layer(x).square().mean().backward()
        dense.grad = weight.grad.clone()
        ours.step()
        theirs.step()
    torch.testing.assert_close(weight, dense)
    assert ours.state[weight]["exp_avg"].numel() < weight.numel() / 10
