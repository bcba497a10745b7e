"""Lightning validates, tests and predicts under `torch.inference_mode()`."""

import numpy as np
import pytest
import torch

import torchisindy as ti
from tests.fixtures.problems import ENZYME, PREY, PREY_LAW
from tests.records import assert_recovers, fit

TIMES = 0.1 * np.arange(80)
GRID = np.arange(32) * 2 * np.pi / 32


def written(_=None):
    equations = {"x": "v", "v": "-x^3 - sin(?2*v) + 3*u"}
    return ti.ISINDy.from_equations(equations, controls=["u"])


def loaded(folder):
    written().save(folder / "model.json")
    return ti.load(folder / "model.json")


def from_state_dict(_):
    with torch.inference_mode(False):
        model = ti.ISINDy(1)
    model.load_state_dict(written().state_dict())
    return model


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad, torch.enable_grad])
@pytest.mark.parametrize("made_in_inference_mode", [False, True])
@pytest.mark.parametrize("make", [written, loaded, from_state_dict])
def test_linearize_is_right_in_every_mode(make, made_in_inference_mode, mode, tmp_path):
    with torch.inference_mode(made_in_inference_mode):
        model = make(tmp_path)
    weight = model.head.weight
    with mode():
        a, b = model.linearize(torch.tensor([2.0, 0.0]), [1.0])
    np.testing.assert_allclose(a, [[0, 1], [-12, -2]])
    np.testing.assert_allclose(b, [[0], [3]])
    assert model.head.weight is weight
    assert weight.grad is None


@pytest.mark.parametrize(
    "use",
    [
        lambda model: model.predict(ENZYME[0]),
        lambda model: model.simulate([2.0], TIMES).detach(),
        lambda model: model.free_run(ENZYME[0], TIMES, warmup=10),
        lambda model: model.plot(ENZYME[0], TIMES).axes[0].lines[-1].get_ydata(),
        lambda model: ti.refit(model, ENZYME, 0.1).predict(ENZYME[0]),
    ],
    ids=["predict", "simulate", "free_run", "plot", "refit"],
)
def test_a_model_gives_the_same_in_inference_mode(use):
    equations = {"x0": "-1.2*x0/(?0.5+x0)"}
    with torch.inference_mode():
        found = use(ti.ISINDy.from_equations(equations))
    np.testing.assert_allclose(found, use(ti.ISINDy.from_equations(equations)), rtol=1e-6)


def test_fit_works_in_inference_mode():
    with torch.inference_mode():
        assert_recovers(fit(PREY, 0.1), PREY_LAW)


def test_a_pde_is_simulated_and_fitted_in_inference_mode():
    law = {"u": {"u_xx": 0.3, "u*u_x": -1}}
    start = np.sin(GRID) + 0.5 * np.cos(2 * GRID)
    with torch.inference_mode():
        u = ti.PDE.from_equations(law, {"x": GRID}).simulate(start, TIMES / 4).numpy()
        u += 1e-3 * np.random.default_rng(0).standard_normal(u.shape)
        assert_recovers(ti.fit_pde(u, TIMES / 4, {"x": GRID}), law)
