"""A number inside `sign` has no slope, and is fitted all the same."""

import numpy as np
import pytest
import torch

import torchisindy as ti
from experiments.systems import noisy
from tests.records import fit


@pytest.mark.slow
@pytest.mark.parametrize(("when", "noise", "error"), [(13.37, 0, 1e-5), (3.05, 0.02, 0.06)])
def test_step_between_two_samples_of_a_flow_is_timed(when, noise, error):
    t = np.arange(100) * 0.2
    x = 0.6 + 2 * np.exp(-t / 2) + 4 * (1 - np.exp((when - t) / 2)).clip(0)
    model = fit(noisy(x, noise), t, u={"t": t}, functions=["sign(t-?)"])
    assert model.report.numbers[0].value == pytest.approx(when, abs=error)
    assert len(model.coefficients()["x0"]) == 3


@pytest.mark.slow
def test_boundary_of_a_regression_leaves_every_sample_on_its_side():
    x = np.random.default_rng(0).uniform(-2, 3, (500, 2))
    y = 2 * np.sign(x[:, 0] - 0.7 * x[:, 1]) + x[:, 1]
    model = fit(x, y=y, functions=["sign(x0-?*x1)"])
    np.testing.assert_allclose(model.predict(x)[:, 0], y, atol=1e-9)


@pytest.mark.slow
def test_threshold_of_a_map_is_found():
    u = np.random.default_rng(0).normal(size=400)
    x = np.zeros(400)
    for k in range(399):
        x[k + 1] = 0.8 * x[k] + np.sign(u[k] - 0.4)
    [number] = fit(noisy(x, 0.02), u=u, functions=["sign(u0-?)"]).report.numbers
    assert np.array_equal(u > number.value, u > 0.4)


def test_layer_says_that_gradients_cannot_move_it():
    x = torch.linspace(-2, 3, 200)[:, None]
    layer = ti.ISINDy(1, functions=["sign(x0-?1)"], max_degree=1)
    optimizer = ti.ProximalAdam(layer.parameters(), lr=1e-2, l1=1e-3)
    search = ti.ExpandPrune(stage_steps=25)

    def loss():
        return (layer(x) - 2 * torch.sign(x - 1.5)).square().mean()

    def train():
        while not search.done:
            optimizer.zero_grad()
            (value := loss()).backward()
            optimizer.step()
            search.step(layer, optimizer, loss, value)

    with pytest.warns(ti.FitWarning) as caught:
        train()
    assert any("inside `sign` has no gradient" in str(each.message) for each in caught)
