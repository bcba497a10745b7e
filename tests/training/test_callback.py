"""`ExpandPrune` in a user's own module."""

import lightning.pytorch as other
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from packaging.version import Version
from pytorch_lightning.callbacks import EarlyStopping, StochasticWeightAveraging
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

import torchisindy as ti
from experiments.systems import LORENZ
from tests.records import assert_recovers, fit
from tests.training.support import (
    CUBIC,
    QUIET,
    Each,
    Mine,
    Widths,
    batches,
    cubic,
    grow,
    plain_loop,
    trainer,
    whole,
)


class Snippet(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.dynamics = ti.ISINDy(3)

    def training_step(self, batch, _):
        return F.mse_loss(self.dynamics(batch[0]), batch[1])

    def configure_optimizers(self):
        return ti.ProximalAdam([{"params": self.dynamics.parameters(), "l1": 1e-3}], lr=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "truth",
    [
        LORENZ.equations,
        {"x0": {"x1": -1, "x0^3": 1}, "x1": {"x0*x1*x2": 0.5}, "x2": {"1": 1, "x0^2*x2": 0.05}},
    ],
    ids=["lorenz", "cubic"],
)
def test_the_shortest_module_works_at_defaults(truth, lorenz):
    x = torch.tensor(lorenz).float() if truth is LORENZ.equations else torch.randn(5000, 3)
    module = Snippet()
    loader = whole(x, ti.ISINDy.from_equations(truth).float()(x).detach(), steps=100)
    pl.Trainer(callbacks=[ti.ExpandPrune()]).fit(module, loader)
    assert_recovers(module.dynamics, truth, rel=1e-3)
    assert not module.dynamics.report.warnings


@pytest.mark.slow
def test_one_parameter_resizes_and_its_moments_restart_while_an_encoders_go_on():
    class Encoded(Mine):
        def __init__(self):
            super().__init__()
            self.encoder = nn.Linear(2, 2)

        def training_step(self, batch, index):
            self.last = super().training_step(batch, index)  # An old graph stays alive.
            return self.last + F.mse_loss(self.encoder(batch[0]), batch[0])

    module, widths, ages = Encoded(), Widths(), []
    weight = module.dynamics.head.weight

    def watch(trainer, module):
        state = trainer.optimizers[0].state
        assert (state[module.encoder.weight]["step"] == trainer.global_step).all()
        ages.append(int(state[weight]["step"].max()) if weight in state else 0)

    grow(module, whole(*cubic()), widths, Each(watch))
    assert module.dynamics.head.weight is weight
    assert len(set(widths.seen)) > 1
    assert ages.count(1) > len(module.dynamics.report.stages) > 1
    assert_recovers(module.dynamics, CUBIC)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"precision": "64-true"},
        {"accumulate_grad_batches": 3},
        {"gradient_clip_val": 0.1},
    ],
    ids=str,
)
def test_trainer_option_leaves_the_result_exact(options):
    module = Mine()
    grow(module, batches(), **options)
    assert_recovers(module.dynamics, CUBIC)


@pytest.mark.slow
def test_scheduler_runs_on_undisturbed():
    class Scheduled(Mine):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.99)
            return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    module = Scheduled()
    ended = grow(module)
    assert ended.optimizers[0].param_groups[0]["lr"] == pytest.approx(
        0.01 * 0.99**ended.global_step
    )
    assert_recovers(module.dynamics, CUBIC)


@pytest.mark.slow
def test_early_stopping_waits_for_the_search_then_ends_the_run():
    class Validated(Mine):
        def validation_step(self, batch, _):
            self.log("flat", 1.0)

    module, stopping = Validated(), EarlyStopping("flat", patience=2)
    running = trainer(stopping, stop=False)
    running.fit(module, whole(steps=5), whole(steps=1))
    assert running.callbacks[0].done
    assert stopping.stopped_epoch > 10
    assert_recovers(module.dynamics, CUBIC, rel=0.05)  # Adam has moved on by a few steps.


@pytest.mark.slow
def test_extra_evaluations_stay_out_of_logs_and_batch_statistics():
    class Busy(Mine):
        def __init__(self):
            super().__init__()
            self.side = nn.Sequential(nn.BatchNorm1d(2), nn.Dropout(0.5), nn.Linear(2, 2))
            self.calls = 0

        def training_step(self, batch, _):
            self.calls += 1
            self.log_dict({"count": 1.0}, on_step=False, on_epoch=True, reduce_fx="sum")
            kept = F.dropout(torch.ones_like(batch["y"]), 0.2)
            loss = (kept * (self.dynamics(batch["x"]) - batch["y"]) ** 2).mean()
            return {"loss": loss + self.side(batch["x"]).square().mean(), "other": "kept"}

    module, (x, y) = Busy(), cubic()
    ended = grow(module, DataLoader([{"x": x, "y": y}] * 2000, batch_size=None))
    assert module.calls == ended.global_step == ended.callback_metrics["count"]
    assert module.side[0].num_batches_tracked == ended.global_step
    assert_recovers(module.dynamics, CUBIC)


@pytest.mark.slow
def test_short_iterable_dataset_of_unknown_length_is_enough():
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(batches())

    module = Mine()
    grow(module, DataLoader(Stream(), batch_size=None))
    assert_recovers(module.dynamics, CUBIC)


@pytest.mark.slow
def test_two_layers_each_find_their_equations_and_a_frozen_one_is_left_alone():
    class Two(Mine):
        def __init__(self):
            super().__init__()
            self.second = ti.ISINDy(2, 1, max_degree=3)
            self.frozen = ti.ISINDy.from_equations({"a": "b", "b": "a"}).requires_grad_(False)

        def training_step(self, batch, index):
            target = batch[0][:, :1] * batch[0][:, 1:] ** 2
            target = target + 0.01 * batch[0].flip(0)[:, :1]  # As good as noise.
            return super().training_step(batch, index) + F.mse_loss(self.second(batch[0]), target)

    module = Two()
    grow(module)
    assert_recovers(module.dynamics, CUBIC)
    assert_recovers(module.second, {"y0": {"x0*x1^2": 1}})
    assert module.frozen.coefficients() == {"a": {"b": 1}, "b": {"a": 1}}


def test_fitted_model_is_a_warm_start():
    (x, y), module, first = cubic(), Mine(), []
    module.dynamics = fit(x, y=y)
    grow(module, whole(x, y), Each(lambda _, m: first.append(m.dynamics.coefficients())))
    assert first[0]["y0"]["x0^3"] == pytest.approx(1, rel=0.05)
    assert_recovers(module.dynamics, {"y0": CUBIC["x0"], "y1": CUBIC["x1"]})


@pytest.mark.slow
def test_without_stop_the_survivors_train_on_unpenalised_also_in_a_second_fit():
    module = Mine(l1=0.05)
    running = grow(module, stop=False, max_steps=250)
    assert running.global_step == 250
    running.fit_loop.epoch_loop.max_steps = 350
    running.fit(module, whole())
    assert (running.global_step, running.optimizers[0].param_groups[0]["l1"]) == (350, 0)
    assert_recovers(module.dynamics, CUBIC)


@pytest.mark.slow
@pytest.mark.skipif(Version(pl.__version__) < Version("2.6"), reason="Lightning refuses it")
def test_callback_works_in_the_lightning_namespace():
    class Theirs(other.LightningModule):
        training_step = Snippet.training_step
        configure_optimizers = Snippet.configure_optimizers

    module = Theirs()
    module.dynamics = ti.ISINDy(2)
    other.Trainer(callbacks=[ti.ExpandPrune(25)], max_steps=2000, **QUIET).fit(module, whole())
    assert_recovers(module.dynamics, CUBIC)


@pytest.mark.slow
def test_plain_loop_needs_no_trainer():
    (x, y), model = cubic(), ti.ISINDy(2)
    optimizer = ti.ProximalAdam(model.parameters(), lr=1e-2, l1=1e-3)
    plain_loop(model, optimizer, lambda: F.mse_loss(model(x), y))
    assert_recovers(model, CUBIC)


def altered(**members):
    module = Mine()
    for name, value in members.items():
        setattr(module, name, value)
    return module


def with_optimizer(make):
    module = altered(extra=nn.Linear(2, 2))
    module.configure_optimizers = lambda: make(module)
    return module


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: altered(dynamics=nn.Linear(2, 2, bias=False)), "no trainable `ISINDy`"),
        (lambda: altered(unused=ti.ISINDy(2)), "does not depend on"),
        (lambda: altered(automatic_optimization=False), "manual optimization"),
        (lambda: with_optimizer(lambda m: torch.optim.Adam(m.extra.parameters())), "no optimizer"),
        (lambda: with_optimizer(lambda m: torch.optim.LBFGS(m.parameters())), "LBFGS"),
        (lambda: Mine(lambda a, b: F.mse_loss(a, b) * np.nan), "not finite"),
        (lambda: Mine(lambda a, b: F.mse_loss(a, b) + np.nan), "not finite"),
    ],
)
def test_module_that_cannot_work_is_refused_with_the_reason(make, message):
    with pytest.raises(ValueError, match=message):
        grow(make())


def test_weight_averaging_is_refused():
    with pytest.raises(ValueError, match="cannot be averaged"):
        grow(Mine(), None, StochasticWeightAveraging(0.01))


def test_stage_steps_must_be_a_positive_count():
    with pytest.raises(ValueError, match="`stage_steps`"):
        ti.ExpandPrune(0)
