"""The optimizer decides which terms survive, and the report says when it has not done its work."""

from itertools import product

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from torch import nn

import torchisindy as ti
from experiments.systems import LORENZ, noisy
from tests.records import assert_recovers
from tests.training.support import CUBIC, QUIET, UNLOGGED, Each, Mine, cubic, grow, trainer, whole

pytestmark = pytest.mark.slow
NOISES = {
    "unit": torch.randn_like,
    "as large": lambda gradient: torch.randn_like(gradient) * gradient.square().mean().sqrt(),
}


class Spoil(pl.Callback):
    """Replaces every gradient just before the optimizer sees it."""

    def __init__(self, spoil):
        self.spoil = spoil

    def on_before_optimizer_step(self, _, module, optimizer):
        for parameter in module.parameters():
            parameter.grad = self.spoil(parameter.grad)


def by_train(callbacks, **options):
    x = noisy(LORENZ.record(1500), 0.01)
    return ti.train(x, 0.01, callbacks=callbacks, **QUIET, **UNLOGGED, **options)


def by_callback(callbacks):
    grow(module := Mine(), None, *callbacks)
    return module.dynamics


WAYS = {
    "train": by_train,
    "ExpandPrune": by_callback,
    "beta": lambda callbacks: by_train(callbacks, beta=0.1, max_degree=2, max_steps=1100),
    "horizon": lambda callbacks: by_train(callbacks, horizon=1, max_degree=2),
}


@pytest.mark.parametrize(
    ("way", "noise", "seed"),
    [
        *product(["train", "ExpandPrune"], NOISES, range(3)),
        ("beta", "as large", 0),
        ("horizon", "unit", 0),
    ],
)
def test_with_noise_for_a_gradient_there_is_always_a_warning(way, noise, seed):
    torch.manual_seed(seed)
    with pytest.warns(ti.FitWarning) as caught:
        model = WAYS[way]([Spoil(NOISES[noise])])
    [doubt] = [each for each in model.report.warnings if " the loss" in each and "Training" in each]
    assert doubt in [str(warning.message) for warning in caught]


@pytest.mark.parametrize("seed", range(8))
def test_noise_gets_a_warning_even_where_it_may_land_on_the_one_weight_that_matters(seed):
    torch.manual_seed(seed)
    t, spoil = np.linspace(0, 4, 200), Spoil(NOISES["as large"])
    with pytest.warns(ti.FitWarning) as caught:
        ti.train(noisy(np.exp(-t), 0.01), t, max_degree=1, callbacks=spoil, **QUIET, **UNLOGGED)
    assert any(str(warning.message).startswith("Training") for warning in caught)


@pytest.mark.parametrize("algorithm", ["norm", "value"])
def test_clipped_gradients_are_still_the_gradients_of_the_loss(algorithm):
    clipping = {"gradient_clip_val": 0.1, "gradient_clip_algorithm": algorithm}
    grow(module := Mine(l1=1e-4), **clipping)
    assert not module.dynamics.report.warnings


@pytest.mark.parametrize("way", ["train", "ExpandPrune"])
@pytest.mark.parametrize("spoil", [torch.zeros_like, torch.neg], ids=["no gradient", "uphill"])
def test_training_that_does_not_lower_the_loss_finds_nothing(way, spoil):
    with pytest.warns(ti.FitWarning) as caught:
        model = WAYS[way]([Spoil(spoil)])
    assert "left every term at zero" in str(caught.pop(ti.FitWarning).message)
    assert not any(model.coefficients().values())


@pytest.mark.parametrize("lr", [0.0, 1e-9])
def test_rate_that_holds_the_weights_at_zero_is_named(lr):
    with pytest.warns(ti.FitWarning) as caught:
        grow(Mine(lr=lr))
    assert any("`lr`" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("l1", [0.2, 1e6])
def test_no_penalty_keeps_out_a_small_term_that_pays(l1):
    x, y = cubic()
    y[:, 1] += 0.01 * x[:, 1] ** 2
    grow(module := Mine(l1=l1), whole(x, y), steps=50)
    assert_recovers(module.dynamics, CUBIC | {"x1": CUBIC["x1"] | {"x1^2": 0.01}}, rel=0.05)
    assert not module.dynamics.report.warnings


def test_rate_too_low_to_choose_terms_gets_a_warning():
    with pytest.warns(ti.FitWarning, match="far less than its gradient promised"):
        grow(Mine(lr=1e-4))


def test_plain_loop_warns_too():
    (x, y), model, search = cubic(), ti.ISINDy(2), ti.ExpandPrune(25)
    optimizer = ti.ProximalAdam(model.parameters(), lr=0.05, l1=1e-3)
    with pytest.warns(ti.FitWarning) as caught:
        while not search.done:
            model.head.weight.grad = torch.randn_like(model.head.weight)
            optimizer.step()
            search.step(model, optimizer, closure := lambda: F.mse_loss(model(x), y), closure())
    assert "did not lower the loss" in str(caught[0].message)


class AfterEachStep(pl.Callback):
    """Calls `action(layer)` after each step of the optimizer, before any callback hears of it."""

    def __init__(self, action):
        self.action = action

    def on_train_start(self, trainer, module):
        layer = next(module.children())
        trainer.optimizers[0].register_step_post_hook(lambda *_: self.action(layer))


class Stages(AfterEachStep):
    """Each stage's dictionaries, its terms before the first step, and those after the last."""

    def __init__(self):
        self.seen = []

    def on_train_batch_start(self, trainer, module, *_):
        schedule, layer = trainer.callbacks[0].schedule, next(module.children())
        started = all(solver.state != "new" for solver in schedule.solvers.values())
        if started and schedule.plateau.steps == 0:
            self.seen.append([pairs(layer.dictionaries()), pairs(layer.equations()), None])

    def action(self, layer):
        if self.seen:
            self.seen[-1][2] = pairs(layer.equations())


def pairs(equations):
    return {(e, term) for e, equation in enumerate(equations) for term in equation}


@pytest.mark.parametrize("way", ["train", "ExpandPrune"])
def test_terms_enter_at_zero_and_survive_only_by_training_as_the_report_counts(way):
    model = WAYS[way]([watch := Stages()])
    assert_recovers(model, LORENZ.equations if way == "train" else CUBIC, rel=0.03)
    assert not watch.seen[0][1]
    stages = [stage for stage in model.report.stages if stage.entered]
    watch.seen.append([None, pairs(model.equations()), None])
    assert len(watch.seen) > len(stages) > 0
    for stage, (held, before, trained), (_, after, _) in zip(
        stages, watch.seen, watch.seen[1:], strict=False
    ):
        assert after <= trained
        counts = len(held - before), len(held - trained), len(trained - after)
        assert (stage.entered, stage.zeroed, stage.removed) == counts
        assert f"({counts[0]} entered, {counts[1]} zeroed by L1," in str(model.report)
    if way == "train":
        assert sum(s.zeroed - 2 * s.removed for s in stages) > 0


@pytest.mark.parametrize("way", ["train", "ExpandPrune"])
def test_true_term_that_training_keeps_at_zero_is_never_added_afterwards(way):
    def keep_out(layer):
        if (0, 1) in layer.library.terms:
            layer.head.weight.detach()[:, layer.library.terms.index((0, 1))] = 0

    with pytest.warns(ti.FitWarning):
        model = WAYS[way]([AfterEachStep(keep_out)])
    assert not any("x0*x1" in equation for equation in model.coefficients().values())


def test_search_goes_on_while_the_rest_of_the_network_still_moves_the_coefficients():
    class Slow(Mine):
        def __init__(self):
            super().__init__()
            self.gain = nn.Parameter(torch.tensor(2.0))

        def training_step(self, batch, _):
            return F.mse_loss(self.dynamics(batch[0]), self.gain * batch[1]) + (self.gain - 1) ** 2

    grow(module := Slow(), max_steps=3000)
    assert_recovers(module.dynamics, CUBIC, rel=0.1)


def test_stage_that_diverges_is_undone_and_reported():
    def ruin(running, module):
        if running.global_step == 30:
            module.dynamics.head.weight.detach().fill_(torch.nan)

    with pytest.warns(ti.FitWarning, match="did not lower the loss in 1 stage"):
        grow(module := Mine(), None, Each(ruin))
    assert_recovers(module.dynamics, CUBIC)


def test_one_batch_whose_loss_is_not_finite_costs_nothing():
    class Unlucky(Mine):
        def training_step(self, batch, index):
            return super().training_step(batch, index) * (torch.nan if index == 9 else 1)

    grow(module := Unlucky())
    assert_recovers(module.dynamics, CUBIC)
    assert not module.dynamics.report.warnings


def test_running_out_of_steps_is_reported():
    with pytest.warns(ti.FitWarning, match="ended before the search did"):
        trainer(max_steps=40).fit(module := Mine(), whole())
    assert "Allow more steps" in str(module.dynamics.report)
