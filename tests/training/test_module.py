"""`ISINDyModule` does what Lightning's users expect of a module."""

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from torch.utils.data import DataLoader

import torchisindy as ti
from tests.records import LOGISTIC, assert_recovers
from tests.training.support import (
    CUBIC,
    QUIET,
    UNLOGGED,
    batches,
    cubic,
    grow,
    train,
    trainer,
    whole,
)


@pytest.mark.slow
def test_it_learns_and_reloads():
    module = ti.ISINDyModule(ti.ISINDy(2), period=25)
    grow(module).save_checkpoint("end.ckpt")
    assert_recovers(module.model, CUBIC)
    loaded = ti.ISINDyModule.load_from_checkpoint("end.ckpt")
    assert (loaded.period, loaded.model.coefficients()) == (25, module.model.coefficients())


def test_it_validates_tests_and_predicts():
    (x, y), module = cubic(1500, noise=0.1), ti.ISINDyModule(ti.ISINDy.from_equations(CUBIC))
    running, outputs = pl.Trainer(**QUIET, **UNLOGGED), module(x).detach()
    error = pytest.approx(float((outputs - y).square().mean()), rel=1e-4)
    assert running.validate(module, batches(x, y), verbose=False) == [{"val_loss": error}]
    assert running.test(module, batches(x, y), verbose=False) == [{"test_loss": error}]
    for loader in (batches(x, y), batches(x), DataLoader(x, 1024)):
        torch.testing.assert_close(torch.cat(running.predict(module, loader)), outputs)


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["train_loss", "val_loss"])
def test_callbacks_can_monitor_its_metrics(metric):
    module = ti.ISINDyModule(ti.ISINDy(2, max_degree=3))
    best, stopping = ModelCheckpoint("saved", monitor=metric), EarlyStopping(metric, 1e-5)
    running = trainer(best, stopping, stop=False, enable_checkpointing=True)
    running.fit(module, whole(), whole(steps=1))
    assert running.callbacks[0].done
    assert stopping.stopped_epoch
    assert best.best_model_score == pytest.approx(1e-4, rel=0.1)


def test_train_has_a_metric_to_monitor(logistic):
    best = ModelCheckpoint("saved", monitor="train_loss")
    callbacks = [best, EarlyStopping("train_loss")]
    assert_recovers(train(logistic, callbacks=callbacks, enable_checkpointing=True), LOGISTIC)
    assert best.best_model_score < 1e-10


@pytest.mark.slow
def test_it_grows_when_compiled_whole():
    torch.compiler.reset()
    module = ti.ISINDyModule(ti.ISINDy(2, max_degree=3))
    grow(torch.compile(module, backend="eager"))
    assert_recovers(module.model, CUBIC)
