import pytest
import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from torch.overrides import TorchFunctionMode

import torchisindy as ti
from experiments.systems import LORENZ
from tests.devices import NoFloat64, needs_cuda, strict_placement
from tests.records import HENON, assert_recovers
from tests.training.support import CUBIC, Mine, cubic, grow, train
from torchisindy.training.plateau import WINDOW

READS = {"item", "tolist", "cpu", "numpy", "nonzero", "__bool__", "__float__", "__int__"}
UPLOADS = {"new_tensor", "tensor", "as_tensor"}


class Transfers(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += func.__name__ in READS | UPLOADS
        return func(*args, **(kwargs or {}))


class WaitingSteps(pl.Callback):
    """The steps in which a value moved between host and device, callbacks included."""

    def __init__(self, transfers):
        self.transfers, self.steps = transfers, set()

    def on_train_batch_end(self, trainer, *_):
        if self.transfers.count:
            self.steps.add(trainer.global_step)
        self.transfers.count = 0


@pytest.mark.parametrize("way", ["rows", "rollouts", "module"])
def test_host_waits_only_between_stages_and_once_a_window(way, henon, noisy_lorenz):
    with Transfers() as transfers:
        waiting = WaitingSteps(transfers)
        if way == "rows":
            train(noisy_lorenz[:1000], 0.01, callbacks=waiting, max_steps=150)
        elif way == "rollouts":
            train(henon[:200], max_degree=2, horizon=1, callbacks=waiting, max_steps=50)
        else:
            grow(Mine(), None, waiting, steps=50)
    assert len(waiting.steps) > 2
    assert {step % WINDOW for step in waiting.steps} <= {0, 1}


def loop(model, x, y):
    search, optimizer = ti.ExpandPrune(25), ti.ProximalAdam(model.parameters(), lr=1e-2, l1=1e-3)
    while not search.done:
        optimizer.zero_grad()
        (loss := F.mse_loss(model(x), y)).backward()
        optimizer.step()
        search.step(model, optimizer, lambda: F.mse_loss(model(x), y), loss)


def test_search_under_a_loss_makes_its_tensors_on_the_layers_device():
    model, (x, y) = ti.ISINDy(2), cubic()
    with strict_placement() as mode:
        loop(model, x, y)
    assert mode.checked > 1000
    assert_recovers(model, CUBIC)


def test_search_under_a_loss_works_on_a_device_without_float64():
    model, (x, y) = ti.ISINDy(2), cubic()
    with NoFloat64() as mode:
        loop(model, x, y)
    assert mode.refused
    assert_recovers(model, CUBIC)


class During(pl.Callback):
    """Holds a context open while the Trainer's loop runs."""

    def __init__(self, context):
        self.context = context

    def on_fit_start(self, *_):
        self.mode = self.context.__enter__()

    def on_fit_end(self, *_):
        self.context.__exit__(None, None, None)

    on_exception = on_fit_end


@pytest.mark.parametrize("horizon", [None, 1])
def test_train_works_on_a_device_without_float64(horizon, henon):
    guard = During(NoFloat64())
    model = train(henon[:300], max_degree=2, horizon=horizon, precision="32-true", callbacks=guard)
    assert model.head.weight.dtype == torch.float32
    assert_recovers(model, HENON)


@pytest.mark.parametrize("horizon", [None, 1])
def test_train_makes_its_tensors_on_the_device(horizon, henon, monkeypatch):
    # Lightning's loader draws a seed on the default device, so a plain list stands in for it.
    monkeypatch.setattr(
        "torchisindy.training.record.modules.ProblemModule.train_dataloader",
        lambda module: range(module.steps),
    )
    guard = During(strict_placement())
    assert_recovers(train(henon[:300], max_degree=2, horizon=horizon, callbacks=guard), HENON)
    assert guard.mode.checked > 1000


def test_train_is_exact_under_mixed_precision(noisy_lorenz):
    assert_recovers(train(noisy_lorenz[:2000], 0.01, precision="bf16-mixed"), LORENZ.equations)


@needs_cuda
@pytest.mark.parametrize("horizon", [None, 2])
def test_train_on_cuda(horizon, noisy_lorenz):
    assert_recovers(
        train(noisy_lorenz, 0.01, horizon=horizon, accelerator="cuda"), LORENZ.equations
    )


@needs_cuda
@pytest.mark.parametrize("precision", ["32-true", "16-mixed"])
def test_users_module_on_cuda(precision):
    module = Mine()
    grow(module, accelerator="cuda", devices=1, precision=precision)
    assert_recovers(module.dynamics, CUBIC)
