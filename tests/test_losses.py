import pytest
import torch

import torchisindy as ti

DT = 0.1
SPRING = {"x": "v", "v": "-x"}


def circle(samples=40):
    t = DT * torch.arange(samples, dtype=torch.float64) + torch.arange(6.0)[:, None]
    return torch.stack([t.sin(), t.cos()], -1)


@pytest.fixture
def spring():
    return ti.ISINDy.from_equations(SPRING)


def test_true_equations_have_no_loss(spring):
    assert ti.weak_form_loss(spring, circle(), DT) < 1e-10


def test_constant_error_in_the_rates_costs_its_square(spring):
    loss = ti.weak_form_loss(lambda x: spring(x) + 0.3, circle(), DT)
    assert loss.item() == pytest.approx(0.09, rel=1e-3)


def test_noise_costs_far_less_than_with_differences(spring):
    x = circle() + 0.05 * torch.randn(6, 40, 2, generator=torch.Generator().manual_seed(0))
    by_differences = (torch.gradient(x, spacing=DT, dim=1)[0] - spring(x)).square().mean()
    assert 0 < ti.weak_form_loss(spring, x, DT) < by_differences / 10


def test_controls_are_appended_to_the_input():
    model, (x, u) = ti.ISINDy.from_equations({"x": "f"}, controls=["f"]), circle().split(1, -1)
    assert ti.weak_form_loss(model, x, DT, u) < 1e-10 < ti.weak_form_loss(model, x, DT, -u)


def test_gradients_reach_the_model_and_the_states_even_after_inference(spring):
    x = (circle(7)[:1] ** 2).requires_grad_()
    with torch.inference_mode():
        ti.weak_form_loss(spring, x.detach(), DT)
    assert torch.autograd.gradcheck(lambda x: ti.weak_form_loss(spring, x, DT), x)
    ti.weak_form_loss(spring, x, DT).backward()
    assert spring.head.weight.grad.any()


def test_autocast_does_not_blur_it(spring):
    x, model = circle().float(), spring.float()
    with torch.autocast("cpu", torch.bfloat16):
        assert ti.weak_form_loss(model, x, DT) < 1e-9


def test_float32_is_precise_enough(spring):
    loss = ti.weak_form_loss(spring.float(), circle(21).float(), DT)
    assert (loss.dtype, loss < 1e-8) == (torch.float32, True)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"x": circle(3)}, "at least 4 samples"),
        ({"x": torch.ones(9)}, "at least 4 samples"),
        ({"x": circle().numpy()}, "must be a tensor"),
        ({"dt": 0}, "`dt` must be"),
        ({"dt": float("nan")}, "`dt` must be"),
        ({"dt": torch.arange(40.0)}, "`dt` must be"),
        ({"modes": 0}, "`modes` must be"),
        ({"u": torch.ones(6, 39, 1)}, "`u` must be sampled like `x`"),
        ({"model": lambda x: x[..., :1]}, "a rate for each state"),
    ],
)
def test_bad_argument_is_named(changed, message, spring):
    with pytest.raises((ValueError, TypeError), match=message):
        ti.weak_form_loss(**{"model": spring, "x": circle(), "dt": DT} | changed)
