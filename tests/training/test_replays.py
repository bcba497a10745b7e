"""The search evaluates a user's loss between stages, and leaves no trace of that."""

import copy
import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader

import torchisindy as ti
from experiments.networks import Alone, learn
from tests.records import assert_recovers
from tests.training.support import CUBIC, Mine, cubic, grow, trainer, whole

pytestmark = pytest.mark.slow


def seed_everything():
    torch.manual_seed(1)
    np.random.seed(1)
    random.seed(1)


class Draws(nn.Module):
    """Draws from each random stream, and keeps what it drew in several kinds of state."""

    def __init__(self):
        super().__init__()
        self.numpy, self.torch = np.random.default_rng(0), torch.Generator().manual_seed(0)
        self.register_buffer("total", torch.zeros(()))
        self.history = {"sums": []}

    def forward(self):
        drawn = random.random() + np.random.rand() + self.numpy.random()
        self.total += drawn + torch.rand(()) + torch.rand((), generator=self.torch)
        self.history["sums"].append(float(self.total))


def test_replays_advance_no_state_and_no_random_stream():
    class Drawing(Alone):
        def __init__(self):
            super().__init__()
            self.draws = Draws()

        def loss(self):
            self.draws()
            return super().loss()

    network, alone = Drawing(), Draws()
    seed_everything()
    effort = learn(network)
    seed_everything()
    for _ in range(effort.steps):
        alone()
    assert effort.replays > 0
    assert network.draws.history == alone.history


def test_loss_that_cannot_be_repeated_gets_a_warning():
    class Hidden(Alone):
        def loss(self):
            rows = stream.integers(1024, size=256)
            return F.mse_loss(self.law(self.x[rows]), self.y[rows])

    stream = np.random.default_rng(0)
    with pytest.warns(ti.FitWarning) as caught:
        learn(Hidden())
    assert any("evaluated twice" in str(warning.message) for warning in caught)


def test_no_replay_comes_before_the_modules_own_hooks():
    class WarmedUp(Mine):
        def on_train_batch_start(self, *_):
            self.share = min(1, (self.global_step + 1) / 10)

        def training_step(self, batch, index):
            return self.share * super().training_step(batch, index)

    grow(module := WarmedUp())
    assert_recovers(module.dynamics, CUBIC)


def test_state_that_is_carried_between_batches_is_replayed_as_each_batch_found_it():
    law = {"y0": {"x0": 0.7, "x1": 0.4, "x0*x1": 0.2}}

    def roll(cell, drive, state):
        states = []
        for now in drive.unbind(1):
            state = cell(torch.cat([state, now], 1))
            states.append(state)
        return torch.stack(states, 1)

    class Recurrent(Mine):
        def __init__(self):
            super().__init__()
            self.dynamics = ti.ISINDy(2, 1, max_degree=2)
            self.register_buffer("state", torch.zeros(128, 1))

        def training_step(self, batch, index):
            states = roll(self.dynamics, batch[0], self.state * (index > 0))
            self.state = states[:, -1].detach()
            return F.mse_loss(states, batch[1])

    drive = torch.randn(128, 16, 1)
    truth = ti.ISINDy.from_equations(law, inputs=["x0", "x1"]).float().requires_grad_(False)
    seen = roll(truth, drive, torch.zeros(128, 1)) + 0.01 * torch.randn_like(drive)
    pieces = list(zip(drive.split(4, 1), seen.split(4, 1), strict=True))
    grow(module := Recurrent(), DataLoader(pieces, batch_size=None), max_steps=4000)
    assert_recovers(module.dynamics, law, rel=0.05)
    assert not module.dynamics.report.warnings


def test_module_that_is_refused_is_left_as_it_was():
    module = Mine()
    module.unused, module.norm = ti.ISINDy(2), nn.BatchNorm1d(2)
    module.loss = lambda rates, y: F.mse_loss(module.norm(rates), y)
    before = copy.deepcopy(module.state_dict())
    with pytest.raises(ValueError, match="does not depend on"):
        trainer().fit(module, whole(*cubic(64)))
    tensors = {name: value for name, value in before.items() if torch.is_tensor(value)}
    torch.testing.assert_close({name: module.state_dict()[name] for name in tensors}, tensors)
