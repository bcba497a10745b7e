"""`ExpandPrune` finds the equations wherever the layer sits in a loss."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
import torchdiffeq

import torchisindy as ti
from tests.records import assert_recovers
from tests.training.support import CUBIC, Each, Mine, cubic, grow, whole

pytestmark = pytest.mark.slow
DUFFING = {"x0": {"x1": 1}, "x1": {"x0": 1, "x1": -0.3, "x0^3": -1}}


class Under(Mine):
    """The loss is `loss(layer, *batch)`."""

    def __init__(self, loss, outputs=2, inputs=2, max_degree=4, l1=1e-3):
        super().__init__(loss, l1)
        self.dynamics = ti.ISINDy(inputs, outputs, max_degree=max_degree)

    def training_step(self, batch, _):
        return self.loss(self.dynamics, *batch)


def assert_found(module, truth, *data, rel=0.01, steps=50, callbacks=()):
    grow(module, whole(*data, steps=1), *callbacks, steps=steps)
    assert_recovers(module.dynamics, truth, rel)
    assert module.dynamics.report.warnings == []


def solved(odeint, layer, x):
    weights = {"adjoint_params": [layer.head.weight]} if odeint is not torchdiffeq.odeint else {}
    return odeint(lambda _, z: layer(z), x, torch.tensor([0, 0.1, 0.2]), method="rk4", **weights)[
        -1
    ]


@pytest.mark.parametrize(
    ("rollout", "truth"),
    [
        (partial(solved, torchdiffeq.odeint), DUFFING),
        (partial(solved, torchdiffeq.odeint_adjoint), DUFFING),
        (lambda layer, x: layer.simulate(x, [0, 0.02])[:, -1], {"x0": {"x0": 1, "x0^2": -0.5}}),
    ],
    ids=["odeint", "adjoint", "simulate"],
)
def test_loss_through_an_integrator_finds_the_rates(rollout, truth):
    n, x = len(truth), 4 * torch.rand(256, len(truth)) - 2
    with torch.no_grad():
        y = rollout(ti.ISINDy.from_equations(truth).float(), x) + 1e-4 * torch.randn_like(x)
    module = Under(lambda layer, x, y: 100 * F.mse_loss(rollout(layer, x), y), n, n, n + 1, 1e-4)
    assert_found(module, truth, x, y, steps=25)


def by_autograd(layer, x):
    return torch.autograd.grad(layer(x.requires_grad_()).sum(), x, create_graph=True)[0]


def by_transforms(layer, x):
    return torch.func.vmap(torch.func.grad(lambda z: layer(z).sum()))(x)


@pytest.mark.parametrize("slope", [by_autograd, by_transforms])
def test_loss_on_the_layers_gradient_finds_a_potential_whose_constant_stays_at_zero(slope):
    truth, (x, noise) = {"x0^2": -1, "x0*x1": 0.3, "x1^4": 0.5}, torch.randn(2, 1024, 2)
    y = torch.stack([0.3 * x[:, 1] - 2 * x[:, 0], 0.3 * x[:, 0] + 2 * x[:, 1] ** 3], 1)
    module, seen = Under(lambda layer, x, y: F.mse_loss(slope(layer, x), y), 1), set()
    watch = Each(lambda _, module: seen.update(module.dynamics.coefficients()["y0"]))
    assert_found(module, {"y0": truth}, x, y + 0.01 * noise, callbacks=[watch])
    assert "1" not in seen


def test_term_that_cancels_in_the_loss_stays_at_zero_without_a_penalty():
    module = Under(lambda layer, x, y: F.mse_loss(layer(x).diff(dim=0), y.diff(dim=0)), l1=0.0)
    seen = set()
    watch = Each(lambda _, module: seen.update(*module.dynamics.coefficients().values()))
    assert_found(module, CUBIC | {"x1": {"x0*x1": 0.5}}, *cubic(), callbacks=[watch])
    assert "1" not in seen


def test_output_that_the_loss_ignores_stays_empty():
    module = Under(lambda layer, x, y: F.mse_loss(layer(x)[:, 0], y[:, 0]))
    assert_found(module, CUBIC | {"x1": {}}, *cubic())


@pytest.mark.parametrize("axis", [0, 1])
def test_layer_under_vmap_is_exact(axis):
    def loss(layer, x, y):
        return F.mse_loss(torch.func.vmap(layer, axis)(x.movedim(0, axis)), y)

    assert_found(Under(loss), CUBIC, *cubic())


def test_compiled_layer_is_exact():
    torch.compiler.reset()
    module = Mine()
    module.dynamics.compile(backend="aot_eager")
    assert_found(module, CUBIC, *cubic())


@pytest.mark.parametrize("offset", [-50, 50])
def test_part_of_the_loss_that_the_layer_cannot_change_hides_no_small_term(offset):
    (x, y), truth = cubic(noise=0.1), CUBIC | {"x1": CUBIC["x1"] | {"x1^2": 0.05}}
    y[:, 1] += 0.05 * x[:, 1] ** 2
    assert_found(Mine(lambda a, b: F.mse_loss(a, b) + offset), truth, x, y, rel=0.1)


def test_batch_that_repeats_lets_in_no_chance_term():
    module = Mine(l1=1e-5)
    grow(module, whole(*cubic(200), steps=50), steps=50)
    assert_recovers(module.dynamics, CUBIC)


@pytest.mark.parametrize(
    "loss", [F.l1_loss, partial(F.huber_loss, delta=0.05)], ids=["l1", "huber"]
)
def test_robust_loss_ignores_outliers(loss):
    x, y = cubic()
    y[::50] += 20
    assert_found(Mine(loss, l1=1e-4), CUBIC, x, y)


def test_classifier_finds_its_logit():
    x = torch.randn(8192, 2)
    labels = torch.bernoulli(torch.sigmoid(2 * x[:, :1] ** 2 - 3 * x[:, 1:]))
    module = Under(lambda layer, x, y: F.binary_cross_entropy_with_logits(layer(x), y), 1)
    assert_found(module, {"y0": {"x1": -3, "x0^2": 2}}, x, labels, rel=0.1)


def test_layer_too_wide_to_hold_its_children_screens_them_in_turns(monkeypatch):
    monkeypatch.setattr("torchisindy.tensors.BLOCK_VALUES", 2**12)
    x, truth = torch.randn(1024, 20) + 1, {"y0": {"x3": 1, "x5*x17": -2, "x2*x5*x17": 0.5}}
    y = x[:, 3] + (0.5 * x[:, 2] - 2) * x[:, 5] * x[:, 17] + 0.01 * torch.randn(1024)
    module = Under(lambda layer, x, y: F.mse_loss(layer(x)[:, 0], y), 1, 20)
    assert_found(module, truth, x, y)
    assert max(stage.dictionary for stage in module.dynamics.report.stages) < 40


def test_a_number_inside_a_function_is_learned_with_no_guess():
    x = 50 * torch.rand(1024, 1)
    y = -1.2 * x / (5 + x) + 0.005 * torch.randn(1024, 1)
    module = Mine()
    module.dynamics = ti.ISINDy(1, functions=["1/(?+x0)"])
    grow(module, whole(x, y))
    [half], [equation] = module.dynamics.vocabulary.numbers, module.dynamics.equations()
    assert half == pytest.approx(5, rel=0.02)
    assert equation == {(0, 1): pytest.approx(-1.2, rel=0.01)}


def test_a_number_is_a_parameter_that_any_optimizer_trains():
    model, x = ti.ISINDy.from_equations({"x": "exp(-?2*x)"}), torch.rand(64, 1).double()
    optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
    for _ in range(300):
        optimizer.zero_grad()
        F.mse_loss(model(x), torch.exp(-3 * x)).backward()
        optimizer.step()
    assert str(model) == "x' = 1*exp(-3*x)"
