"""Takes the product down each of its paths on the second device.

`python cases.py` writes each case's traceback, or null if it passed, to `outcomes.json`. The
device is passed in, so that importing this registers nothing.
"""

import json
import traceback
from contextlib import nullcontext
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

import torchisindy as ti
from experiments.systems import LORENZ, lorenz96, noisy
from tests.fixtures.problems import GROWTH_LAW, PROBLEMS, X, Y
from tests.records import assert_recovers, fit, iterate
from tests.training.support import CUBIC, Mine, grow, train, whole

PATHS = [
    "flow",
    "holes",
    "second order",
    "many",
    "map",
    "lawless",
    "plain",
    "regression",
    "numbers",
    "bounded",
]


@cache
def arguments():
    """Those that take `fit` down each path."""
    rng, t = np.random.default_rng(0), np.arange(1000) * 0.05
    x = noisy(LORENZ.record(1500), 0.005, seed=1)
    holes = np.where(np.arange(1500)[:, None] % 200 == 100, np.nan, x)
    henon = noisy(iterate(lambda x, y: [1 - 1.4 * x**2 + y, 0.3 * x], [0.1, 0.1]), 0.01)
    swing = noisy(np.exp(-0.1 * t) * np.cos(t), 0.001)
    return {
        "flow": {"x": x, "t": 0.01, "bootstrap": 2},
        "holes": {"x": [holes[:900], holes[900:]], "t": 0.01, "u": [t[:900], t[:600]]},
        "second order": {"x": swing, "t": t, "order": 2, "functions": "sin(3*x0)"},
        "many": {"x": noisy(lorenz96(10, 1500)[0], 0.01), "t": 0.01},
        "map": {"x": henon[:, 0], "lags": 2},
        "lawless": {"x": rng.normal(size=(300, 2)).cumsum(0)},
        "plain": {"x": henon, "beta": 0.01},
        "numbers": {"x": t, "y": noisy(t / (7 + t), 0.01), "functions": "1/(?+x0)"},
        "bounded": {"x": x, "t": 0.01, "constraints": "bounded"},
        "regression": {"x": x, "y": noisy(x[:, 0] * x[:, 1], 0.01)},
    }


def assert_placed(model, backend):
    wanted = torch.float64 if backend.RUNTIME.float64 else torch.float32
    assert (model.head.weight.device, model.head.weight.dtype) == (backend.DEVICE, wanted)


def the_device_is_strict(backend):
    x = torch.ones(3, device=backend.DEVICE)
    assert (x + x).cpu().tolist() == [2, 2, 2]
    with pytest.raises(RuntimeError, match="same device"):
        x * torch.ones(3)
    with pytest.raises(TypeError):
        x.numpy()
    with nullcontext() if backend.RUNTIME.float64 else pytest.raises(TypeError, match="float64"):
        x.double()


def fit_gives_the_hosts_model(path, backend):
    on_host, model = fit(**arguments()[path]), fit(**arguments()[path], device=backend.DEVICE)
    expected = on_host.coefficients()
    assert any(expected.values())
    assert_placed(model, backend)
    if model.vocabulary.numbers:  # They are part of the terms' names.
        model.library.adopt(on_host.vocabulary)
    assert_recovers(model, expected, rel=1e-6 if backend.RUNTIME.float64 else 0.01)


def records_may_lie_on_the_device(backend):
    runs = [
        torch.tensor(run, dtype=torch.float32).to(backend.DEVICE) for run in PROBLEMS["flow"]["x"]
    ]
    times = (0.05 * torch.arange(len(runs[0]))).to(backend.DEVICE)
    model = fit(runs, times, device=backend.DEVICE)
    assert_recovers(model, GROWTH_LAW)
    assert_placed(again := ti.refit(model, runs, times), backend)
    assert_recovers(again, GROWTH_LAW)


def a_model_predicts_simulates_plots_and_saves(backend):
    flow = ti.ISINDy.from_equations({"x": "v", "v": "u - sin(x)"}, controls=["u"])
    lagged = ti.ISINDy.from_equations({"x": "1 - 1.4*x^2 + 0.3*x_lag1"}, discrete=True)
    t, x = np.linspace(0, 0.5, 4), np.linspace(0, 1, 8).reshape(4, 2)

    def results(put):
        with torch.no_grad():
            paths = [flow.simulate(x[1], put(t), t), lagged.simulate(put(x[:2, :1]), 5)]
        assert all(path.device == flow.head.weight.device for path in paths)
        return [flow.predict(put(x), t), flow.to_numpy(np.cos)(0, x[1]), *(p.cpu() for p in paths)]

    expected = results(np.asarray)
    for model in (flow, lagged):
        model.to(backend.DEVICE, torch.float32)
    on_device = results(lambda values: torch.tensor(values).float().to(backend.DEVICE))
    for found, wanted in zip(on_device, expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-4)
    assert flow.plot(x, t, t).axes
    flow.save("model.json")
    assert ti.load("model.json").coefficients() == flow.coefficients()
    fresh = ti.ISINDy(1).to(backend.DEVICE)
    fresh.load_state_dict(ti.ISINDy.from_equations(CUBIC).state_dict())
    assert_placed(fresh, backend)


def a_pde_is_fitted_and_runs(backend):
    t, x = np.arange(20)[:, None] * 0.05, np.arange(24) * np.pi / 12
    u = sum(np.exp(-0.2 * k**2 * t) * np.sin(k * x + k) for k in (1, 2, 3))
    model = ti.fit_pde(noisy(u, 0.001), 0.05, x, max_derivative=2, device=backend.DEVICE)
    assert_placed(model, backend)
    assert_recovers(model, {"u": {"u_xx": 0.2}})
    np.testing.assert_allclose(model.predict(u[0]), (u[1] - u[0]) / 0.05, atol=0.15)
    np.testing.assert_allclose(model.simulate(u[0], t).detach().cpu(), u, atol=0.01)


def the_weak_form_loss_has_the_hosts_gradient(backend):
    def gradient(device):
        x = torch.linspace(0, 1, 40).view(20, 2).to(device).requires_grad_()
        ti.weak_form_loss(torch.sin, x, 0.1).backward()
        return x.grad.cpu()

    torch.testing.assert_close(gradient(backend.DEVICE), gradient("cpu"))


def train_finds_the_law(name, backend):
    problem = PROBLEMS[name] | ({"horizon": 1} if name == "horizon" else {})
    found = train(**problem, **backend.trainer_options())
    assert found.head.weight.dtype == (torch.float64 if backend.RUNTIME.float64 else torch.float32)
    assert_recovers(found, GROWTH_LAW)


def a_users_module_grows(backend):
    module = Mine()
    grow(module, whole(X, Y, steps=1), logger=True, **backend.trainer_options())
    assert_recovers(module.dynamics, CUBIC)


def float64_checkpoints_resume(backend):
    saver = ModelCheckpoint("saved", "train", every_n_train_steps=25, enable_version_counter=False)
    train(**PROBLEMS["flow"], callbacks=saver, enable_checkpointing=True, max_steps=25)
    resumed = train(**PROBLEMS["flow"], resume="saved/train.ckpt", **backend.trainer_options())
    assert_recovers(resumed, GROWTH_LAW)

    saver = ModelCheckpoint("saved", "{step}", every_n_train_steps=40, save_top_k=-1)
    grow(Mine(), whole(X, Y, steps=1), saver, enable_checkpointing=True, precision="64-true")
    module, options = Mine(), backend.trainer_options()
    grow(module, whole(X, Y, steps=1), ckpt_path="saved/step=40.ckpt", **options)
    assert_recovers(module.dynamics, CUBIC)


EITHER = {
    **{f"fit: {path}": partial(fit_gives_the_hosts_model, path) for path in PATHS},
    **{
        case.__name__: case
        for case in [
            the_device_is_strict,
            records_may_lie_on_the_device,
            the_weak_form_loss_has_the_hosts_gradient,
            a_pde_is_fitted_and_runs,
            a_model_predicts_simulates_plots_and_saves,
        ]
    },
}
# Training is slow here, and a device without float64 is the harder one.
TRAINING = {
    **{f"train: {name}": partial(train_finds_the_law, name) for name in ("flow", "horizon")},
    **{case.__name__: case for case in [a_users_module_grows, float64_checkpoints_resume]},
}
CASES = EITHER | {f"{name}, without float64": case for name, case in (EITHER | TRAINING).items()}


def main():
    from tests.devices import backend

    outcomes = dict.fromkeys(CASES)
    for name, case in CASES.items():
        before = backend.RUNTIME.kernels
        try:
            with backend.like_mps() if name.endswith("without float64") else nullcontext():
                case(backend)
            assert backend.RUNTIME.kernels > before, "nothing ran on the device"
        except (Exception, pytest.fail.Exception):
            outcomes[name] = traceback.format_exc()
    Path("outcomes.json").write_text(json.dumps(outcomes))


if __name__ == "__main__":
    main()
