"""Transfers and precision. Placement is tested in `tests/devices`."""

import pytest
import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from pytorch_lightning.accelerators import MPSAccelerator
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.plugins import MixedPrecision
from torch.overrides import TorchFunctionMode

import torchisindy as ti
from experiments.systems import LORENZ
from tests.fixtures.problems import GROWTH_LAW, PROBLEMS
from tests.records import assert_recovers
from tests.training.support import CUBIC, ROOT, Each, Mine, cubic, grow, train, whole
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


@pytest.mark.slow
@pytest.mark.parametrize("way", ["rows", "module"])
def test_host_waits_only_between_stages_and_once_a_window(way, noisy_lorenz):
    with Transfers() as transfers:
        waiting = WaitingSteps(transfers)
        if way == "rows":
            train(noisy_lorenz[:1000], 0.01, callbacks=waiting, max_steps=150)
        else:
            grow(Mine(), None, waiting, steps=50)
    assert len(waiting.steps) > 2
    assert {step % WINDOW for step in waiting.steps} <= {0, 1}


def test_train_does_not_pick_mps_unasked(logistic, monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    for options in ({}, {"accelerator": "auto"}):
        assert ti.train(logistic, barebones=True, **options).head.weight.dtype == torch.float64


def test_float64_checkpoint_of_train_resumes_in_float32():
    path, dtypes = ROOT / "tests/fixtures/checkpoint_v1_flow.ckpt", set()
    watch = Each(lambda _, module: dtypes.add(module.model.head.weight.dtype))
    model = train(**PROBLEMS["flow"], resume=path, precision="32-true", callbacks=watch)
    assert dtypes == {torch.float32}
    assert_recovers(model, GROWTH_LAW)


@pytest.mark.slow
def test_float64_checkpoint_of_a_users_module_resumes_in_float32():
    saver = ModelCheckpoint("saved", "{step}", every_n_train_steps=40, save_top_k=-1)
    grow(Mine(), None, saver, enable_checkpointing=True, precision="64-true")
    grow(module := Mine(), ckpt_path="saved/step=40.ckpt", precision="32-true")
    assert module.dynamics.head.weight.dtype == torch.float32
    assert_recovers(module.dynamics, CUBIC)


@pytest.mark.slow
@pytest.mark.parametrize(("half", "size"), [(torch.bfloat16, 1.0), (torch.float16, 0.001)])
def test_layer_behind_a_half_precision_decoder_is_exact(half, size):
    """In float16 these gradients underflow, unless they are scaled between stages too."""
    (x, y), decoder, dtypes = cubic(2048), (size * torch.randn(2, 16)).to(half).float(), set()

    def loss(rates, target):
        dtypes.add((decoded := rates @ decoder).dtype)
        return F.mse_loss(decoded, target)

    scaler = torch.amp.GradScaler("cpu", 2.0**26) if half == torch.float16 else None
    plugin = MixedPrecision("16-mixed" if scaler else "bf16-mixed", "cpu", scaler)
    module = Mine(loss, l1=1e-3 * size**2)
    grow(module, whole(x, y @ decoder), steps=50, plugins=[plugin])
    assert dtypes == {half}
    assert_recovers(module.dynamics, CUBIC, rel=0.02)


@pytest.mark.slow
def test_train_keeps_out_of_half_precision_under_autocast(noisy_lorenz):
    """A row's residual is far smaller than the rounding of bfloat16."""
    mixed, plain = (
        train(noisy_lorenz[:2000], 0.01, precision=p) for p in ("bf16-mixed", "32-true")
    )
    assert_recovers(mixed, LORENZ.equations)
    assert mixed.report.stages == plain.report.stages
