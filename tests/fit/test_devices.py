import numpy as np
import pytest
import torch

from experiments.systems import LORENZ, lorenz96, noisy
from tests.devices import NoFloat64, needs_cuda, strict_placement
from tests.records import assert_recovers, fit
from torchisindy import ISINDy

PATHS = ["flow", "holes", "second order", "many", "map", "lawless", "plain", "regression"]


@pytest.fixture(scope="module")
def problems(noisy_lorenz, henon):
    """Arguments that take `fit` down each of its paths."""
    rng, t = np.random.default_rng(0), np.arange(1000) * 0.05
    x, holes = noisy_lorenz[:1500], noisy_lorenz[:1500].copy()
    holes[100::200] = np.nan
    swing = noisy(np.exp(-0.1 * t) * np.cos(t), 0.001)
    return {
        "flow": {"x": x, "t": 0.01, "bootstrap": 2},
        "holes": {"x": [holes[:900], holes[900:]], "t": 0.01, "u": [t[:900], t[:600]]},
        "second order": {"x": swing, "t": t, "order": 2, "functions": "sin(3*x0)"},
        "many": {"x": noisy(lorenz96(10, 1500)[0], 0.01), "t": 0.01},
        "map": {"x": noisy(henon, 0.01)[:, 0], "lags": 2},
        "lawless": {"x": rng.normal(size=(300, 2)).cumsum(0)},
        "plain": {"x": noisy(henon, 0.01), "beta": 0.01},
        "regression": {"x": x, "y": noisy(x[:, 0] * x[:, 1], 0.01)},
    }


def test_strict_placement_catches_a_tensor_made_without_a_device():
    x = torch.ones(3)
    with strict_placement(), pytest.raises(AssertionError, match="mixes the devices"):
        x * torch.ones(3)


def test_stand_in_for_mps_refuses_float64_on_the_device_only():
    x, on_host = torch.ones(3), torch.from_numpy(np.ones(3))
    with NoFloat64() as mode:
        assert x.cpu().double().dtype == (on_host * 2).dtype == torch.float64
        assert on_host.to(x).dtype == torch.float32
        for misuse in (x.double, lambda: x * on_host, lambda: on_host.to(x.device)):
            with pytest.raises(TypeError):
                misuse()
    assert mode.refused >= 3


@pytest.mark.parametrize("path", PATHS)
def test_every_tensor_is_made_on_the_device(problems, path, monkeypatch):
    expected = fit(**problems[path]).coefficients()
    assemble = ISINDy.assemble

    def assemble_on_the_host(*parts):  # A model is built there and then moved, which `meta` cannot.
        with torch.device("cpu"):
            return assemble(*parts)

    monkeypatch.setattr(ISINDy, "assemble", assemble_on_the_host)
    with strict_placement() as mode:
        model = fit(**problems[path], device="cpu")
    assert mode.checked > 100 and any(expected.values())
    assert_recovers(model, expected, rel=1e-9)


@pytest.mark.parametrize("path", PATHS)
def test_device_without_float64_finds_the_same_terms_in_float32(problems, path):
    expected = fit(**problems[path]).coefficients()
    with NoFloat64() as mode:
        model = fit(**problems[path], device=mode.device)
    assert mode.refused == 1
    assert model.head.weight.dtype == torch.float32
    assert_recovers(model, expected)


def test_device_without_float64_finds_clean_lorenz(lorenz):
    with NoFloat64() as mode:
        model = fit(lorenz, 0.01, device=mode.device)
    assert_recovers(model, LORENZ.equations, rel=1e-3)
    assert model.report.warnings == []


@needs_cuda
@pytest.mark.parametrize("path", PATHS)
def test_cuda_gives_the_model_of_the_cpu(problems, path):
    model = fit(**problems[path], device="cuda")
    assert model.head.weight.is_cuda
    assert_recovers(model, fit(**problems[path]).coefficients())


@needs_cuda
def test_record_may_be_a_cuda_tensor(noisy_lorenz):
    assert_recovers(fit(torch.tensor(noisy_lorenz, device="cuda"), 0.01), LORENZ.equations)
