"""A layer's terms are judged with the rest of the network free to adapt."""

import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchisindy as ti
from experiments import mast, networks
from experiments.layer_cost import search_at
from experiments.networks import DUFFING, Alone, Perceptron, Softmax, learn
from tests.records import assert_recovers
from tests.training.support import CUBIC, Each, Mine, batches, cubic, grow, trainer, whole
from torchisindy.training.ending import Ending

pytestmark = pytest.mark.slow


def found(network):
    return set(network.law.coefficients()["y0"])


def quietly(network, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ti.FitWarning)
        return learn(network, **options)


@pytest.mark.parametrize("kind", networks.NETWORKS, ids=lambda kind: kind.__name__)
def test_network_finds_its_law(kind):
    quietly(network := kind())
    assert network.is_exact(), str(network.law)


def test_without_trials_terms_stay_that_only_make_up_for_the_rest(monkeypatch):
    monkeypatch.setattr(Ending, "_begins_trial", lambda *_: False)
    with pytest.warns(ti.FitWarning, match="rest of the network free to adapt"):
        learn(network := Perceptron())
    assert found(network) > DUFFING


def test_run_too_short_for_trials_says_so():
    with pytest.warns(ti.FitWarning, match="Allow more steps"):
        trainer(max_steps=330).fit(Shifted(), whole())


def test_network_that_can_do_all_the_work_is_named_as_the_cause():
    class Rival(Alone):
        rate = 3e-2

        def __init__(self):
            super().__init__()
            self.y = networks.noisy(self.x[:, :1])
            self.rest = nn.Linear(2, 1)

        def loss(self):
            return F.mse_loss(self.law(self.x) + self.rest(self.x), self.y)

    with pytest.warns(ti.FitWarning, match="rest of the network can do all"):
        learn(network := Rival())
    assert not found(network)


def test_layers_in_a_row_start_although_both_are_zero():
    class Chain(Alone):
        def __init__(self):
            super().__init__()
            self.y = networks.noisy((self.x[:, :1] * self.x[:, 1:] - self.x[:, 1:]) ** 2)
            self.outer = ti.ISINDy(1)

        def loss(self):
            return F.mse_loss(self.outer(self.law(self.x)), self.y)

    quietly(network := Chain())
    assert network.loss() < 2 * networks.NOISE**2


@pytest.mark.parametrize("scale", [1e-3, 1e4])
@pytest.mark.parametrize("l1", [1e-4, 1e-2])
def test_terms_depend_neither_on_the_scale_of_the_loss_nor_on_the_penalty(scale, l1):
    class Scaled(Alone):
        def loss(self):
            return scale * super().loss()

    learn(network := Scaled(), l1=l1)
    assert network.is_exact()


class Faint(Alone):
    """Its weakest term saves a 400th of the loss."""

    def __init__(self, samples):
        super().__init__(samples)
        self.y = self.x[:, :1] + 0.05 * self.x[:, :1] * self.x[:, 1:] + torch.randn(samples, 1)


@pytest.mark.parametrize(
    ("samples", "tolerance", "terms"),
    [(400, None, {"x0"}), (40_000, None, {"x0", "x0*x1"}), (40_000, 0.01, {"x0"})],
)
def test_price_of_a_term_follows_the_amount_of_data_unless_a_tolerance_is_given(
    samples, tolerance, terms
):
    learn(network := Faint(samples), tolerance=tolerance)
    assert found(network) == terms


@pytest.mark.parametrize("tolerance", [0, 1, -0.1, "0.1", float("nan")])
def test_tolerance_must_be_a_share(tolerance):
    with pytest.raises(ValueError, match="`tolerance` must be a share"):
        ti.ExpandPrune(tolerance=tolerance)


def test_included_term_stays_and_excluded_term_never_enters():
    learn(network := Alone(include=["x1^2"], exclude=["x1"], max_degree=3))
    assert {"x0", "x0^3", "x1^2"} <= found(network)
    assert "x1" not in found(network)


def test_fixed_coefficient_is_never_moved():
    learn(network := Alone(fixed={"y0": {"x1": -0.3}}))
    assert network.is_exact()
    assert network.law.coefficients()["y0"]["x1"] == pytest.approx(-0.3, rel=1e-6)


def test_prior_knowledge_is_saved_with_the_layer(tmp_path):
    Alone(include=["x0"], exclude=["x1^2"], fixed={"y0": {"x1": -0.3}}).law.save(tmp_path / "m")
    layer = ti.load(tmp_path / "m")
    assert (layer.include, layer.exclude) == ({"y0": ["x0"]}, {"y0": ["x1^2"]})
    assert layer.fixed == {"y0": {"x1": -0.3}}


def test_penalty_spares_replays():
    """Without it every child ends non-zero, and must be measured and pruned."""
    efforts = []
    for l1 in (0.1, 0.0):
        torch.manual_seed(0)
        efforts.append(learn(Softmax(), l1=l1))
    assert efforts[1].replays > 1.1 * efforts[0].replays  # It is near 1.27 on each of three seeds.


def test_search_replays_no_more_steps_than_training_takes():
    class Counted(Mine):
        def training_step(self, batch, index):
            calls.append(index)
            return super().training_step(batch, index)

    calls = []
    ended = grow(Counted(), batches(size=256), steps=None)
    assert len(calls) <= 2 * ended.global_step


def test_products_with_no_parent_are_found_among_many_inputs():
    assert search_at(60)[0] == 60


class Shifted(Mine):
    """A learned offset can do what the constant does."""

    def __init__(self):
        super().__init__()
        self.offset = nn.Parameter(torch.zeros(2))

    def training_step(self, batch, _):
        return F.mse_loss(self.dynamics(batch[0]) + self.offset, batch[1])


def test_run_that_is_saved_during_a_trial_resumes_to_the_same_terms():
    def save_once(running, _):
        trial = running.callbacks[0].schedule.ending.trial
        if trial and trial.steps == 60 and not saved:
            running.save_checkpoint("trial.ckpt")
            saved.append(running.global_step)

    saved, first, second = [], Shifted(), Shifted()
    grow(first, whole(*cubic(512), steps=1), Each(save_once), max_steps=6000)
    grow(second, whole(*cubic(512), steps=1), ckpt_path="trial.ckpt", max_steps=6000)
    law = {"x0": set(CUBIC["x0"]), "x1": {"x0*x1"}}
    for module in (first, second):
        assert {name: set(each) for name, each in module.dynamics.coefficients().items()} == law


def test_law_is_found_beside_a_perceptron_and_the_last_loss_shown_is_no_trials(tmp_path):
    module, _ = mast.run(0, tmp_path)
    assert_recovers(module.spring, {"y0": mast.LAW}, rel=0.03)
    assert not module.spring.report.warnings
    assert module.trainer.callback_metrics["search/loss"] < 3 * mast.NOISE**2
