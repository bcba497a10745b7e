"""The ways in which other libraries train a module."""

import pytest
import torch
import torch.nn.functional as F
from accelerate import Accelerator
from accelerate.state import AcceleratorState
from lightning_fabric import Fabric
from pytorch_lightning.callbacks import EarlyStopping
from torch.utils.checkpoint import checkpoint

import torchisindy as ti
from tests.records import assert_recovers
from tests.training.support import CUBIC, Mine, batches, cubic, grow, plain_loop, trainer, whole

pytestmark = pytest.mark.slow


def layer_and_optimizer():
    layer = ti.ISINDy(2, max_degree=3)
    return layer, ti.ProximalAdam(layer.parameters(), lr=1e-2, l1=1e-3)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_fabric(precision):
    (x, y), fabric = cubic(), Fabric(accelerator="cpu", precision=precision)
    layer, optimizer = layer_and_optimizer()
    model, optimizer = fabric.setup(layer, optimizer)
    plain_loop(model, optimizer, lambda: F.mse_loss(model(x), y), fabric.backward)
    assert_recovers(layer, CUBIC)


@pytest.mark.parametrize("precision", ["no", "bf16"])
def test_accelerate(precision):
    AcceleratorState._reset_state(reset_partial_state=True)
    (x, y), accelerator = cubic(), Accelerator(cpu=True, mixed_precision=precision)
    layer, optimizer = layer_and_optimizer()
    model, optimizer = accelerator.prepare(layer, optimizer)
    plain_loop(model, optimizer, lambda: F.mse_loss(model(x), y), accelerator.backward)
    assert_recovers(layer, CUBIC)


@pytest.mark.parametrize("reentrant", [True, False])
def test_activation_checkpointing(reentrant):
    (x, y), (layer, optimizer) = cubic(), layer_and_optimizer()

    def loss():
        return F.mse_loss(checkpoint(layer, x.clone().requires_grad_(), use_reentrant=reentrant), y)

    plain_loop(layer, optimizer, loss)
    assert_recovers(layer, CUBIC)


def test_functional_call_takes_the_terms_of_a_state_dict():
    one, other = (ti.ISINDy.from_equations({"x": "v", "v": law}) for law in ("-x^3", "x*v - v^2"))
    x = torch.randn(5, 2)
    before = one(x)
    torch.testing.assert_close(torch.func.functional_call(one, other.state_dict(), x), other(x))
    torch.testing.assert_close(one(x), before)


class TakesTheLoader(Mine):
    def training_step(self, dataloader_iter):
        batch, index, _ = next(dataloader_iter)
        return super().training_step(batch, index)


class TakesKeywords(Mine):
    def training_step(self, batch, *arguments, **keywords):
        return super().training_step(batch, 0)


class TakesNoIndex(Mine):
    def training_step(self, batch):
        return super().training_step(batch, 0)


@pytest.mark.filterwarnings("ignore:Found `dataloader_iter`")
@pytest.mark.parametrize("kind", [TakesTheLoader, TakesKeywords, TakesNoIndex])
def test_any_signature_of_training_step(kind):
    grow(module := kind(), batches())
    assert_recovers(module.dynamics, CUBIC)


def test_early_stopping_can_watch_the_loss_of_the_search():
    stopping = EarlyStopping("search/loss", min_delta=1e-5, patience=2)
    running = trainer(stopping, stop=False)
    running.fit(module := Mine(), whole())
    assert running.callbacks[0].done
    assert stopping.stopped_epoch > 0
    assert_recovers(module.dynamics, CUBIC, rel=0.05)
