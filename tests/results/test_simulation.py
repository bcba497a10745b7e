from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp

from torchisindy.errors import FitWarning
from torchisindy.model import ISINDy

written = ISINDy.from_equations
T = np.linspace(0, 1, 11)
SPRING = written({"x": "x_dot", "x_dot": "-x"})
DRIVEN = written({"x": "u"}, controls=["u"])


def assert_close(actual, expected, tolerance=1e-7):
    np.testing.assert_allclose(actual.detach(), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-8), (torch.float32, 2e-5)])
def test_a_flow_follows_the_exact_solution_in_the_dtype_of_its_start(dtype, tolerance):
    rows = SPRING.simulate(torch.tensor([0, 1], dtype=dtype), 1e6 + T)
    assert rows.dtype == dtype
    assert_close(rows, np.stack([np.sin(T), np.cos(T)], 1), tolerance)


@pytest.mark.parametrize(("unit", "second"), [(1e-12, 1e-9), (1e12, 1e9), (1e-6, 1e6)])
def test_accuracy_does_not_depend_on_units(unit, second):
    model = written({"a": {"b": 1 / unit / second}, "b": {"a": -unit / second}})
    rows = model.simulate([1, 0], T * second) / torch.tensor([1, unit], dtype=torch.float64)
    assert_close(rows, np.stack([np.cos(T), -np.sin(T)], 1), 1e-8)


def test_states_that_start_at_zero_or_stay_there_do_not_stall_the_solver():
    chain = {f"x{i}": f"x{i - 1}" for i in range(1, 20)}
    model = written({"x0": 1, **chain, "a": "-a", "b": "-b", "still": "0.1*a - 0.3*b"})
    last = model.simulate([0] * 20 + [3, 1, 0], T)[-1]
    assert_close(last[[0, 3, -1]], [1, 1 / 24, 0])


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("batch", [(), (0,), (2, 3)])
@pytest.mark.parametrize("times", [1, 3])
def test_there_is_a_row_for_each_time_starting_with_x0(discrete, batch, times):
    x0 = torch.rand(*batch, 2, generator=torch.Generator().manual_seed(0))
    rows = written({"a": "b", "b": "a"}, discrete=discrete).simulate(x0, T[:times])
    assert rows.shape == (*batch, times, 2)
    assert torch.equal(rows[..., 0, :], x0)


def test_a_map_takes_a_count_of_steps():
    assert written({"x": "2*x"}, discrete=True).simulate(1, 3)[:, 0].tolist() == [1, 2, 4, 8]


def test_a_map_with_lags_continues_its_last_samples():
    model = written({"x": "x + 10*x_lag1"}, discrete=True)
    assert model.simulate([[1], [2]], 2)[:, 0].tolist() == [1, 2, 12, 32]
    assert model.simulate([1, 2], [0, 1, 2])[:, 0].tolist() == [1, 2, 12]
    with pytest.raises(ValueError, match="last 2 samples, oldest first"):
        model.simulate([1, 2, 3], 2)


@pytest.mark.parametrize("u", [[1, 2, 3], [1, 2, 3, 99], lambda k: [1, 2, 3][k]])
def test_a_map_uses_each_control_to_leave_its_row(u):
    model = written({"x": "x + u"}, discrete=True, controls=["u"])
    assert model.simulate(0, 3, u)[:, 0].tolist() == [0, 1, 3, 6]


@pytest.mark.parametrize(
    "u",
    [
        np.cos,
        torch.cos,
        lambda t: [np.cos(t)],
        lambda t: {"u": np.cos(t)},
        np.cos(T + 2),
        torch.tensor(np.cos(T + 2))[:, None],
        pd.DataFrame({"other": T, "u": np.cos(T + 2)}),
    ],
)
def test_controls_come_as_samples_or_as_a_function_of_time(u):
    assert_close(DRIVEN.simulate([0], T + 2, u)[:, 0], np.sin(T + 2) - np.sin(2), 2e-6)


def test_a_short_pulse_is_not_stepped_over():
    rows = DRIVEN.simulate([0], T, lambda t: float(0.58 < t < 0.62))
    assert_close(rows[-1], [0.04])


def test_a_batch_of_controls_shares_one_start():
    u = np.ones((3, len(T), 1)) * np.arange(3)[:, None, None]
    assert_close(DRIVEN.simulate([1], T, u)[:, -1, 0], [1, 2, 3])


@pytest.mark.parametrize("start_learns", [False, True])
def test_gradients_reach_the_weight_and_the_start(start_learns):
    model = written({"x": "-0.5*x"})
    x0 = torch.tensor([2.0], dtype=torch.float64, requires_grad=start_learns)
    model.simulate(x0, T)[-1].sum().backward()
    assert_close(model.head.weight.grad, [[0, 2 * np.exp(-0.5)]])
    if start_learns:
        assert_close(x0.grad, [np.exp(-0.5)])


def test_gradients_reach_the_controls():
    u = torch.zeros(len(T), dtype=torch.float64, requires_grad=True)
    DRIVEN.simulate([1], T, u + 1)[-1].sum().backward()
    assert_close(u.grad.sum(), 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "x0", "t"),
    [
        (written({"x": "x^2"}), [[1.1], [-1]], 2 * T),
        (written({"x": "-sqrt(x) - 1"}), [[1], [50]], T),
        (written({"x": "log(x)"}), [[-1], [2]], T),
        (written({"x": "x^2"}, discrete=True), [[3], [0.999]], 12),
    ],
    ids=["blow-up", "leaves the domain", "starts outside it", "map"],
)
def test_a_divergence_gives_nan_rows_and_spares_the_rest_of_the_batch(model, x0, t):
    with pytest.warns(FitWarning, match="1 of 2 simulations diverged"):
        rows = model.simulate(torch.tensor(x0).double().requires_grad_(), t)
    lost = rows[0, :, 0].isnan().tolist()
    assert lost == sorted(lost) and lost[-1] and not lost[0]
    alone = model.simulate(torch.tensor(x0).double()[1], t)
    assert_close(rows[1], alone.detach(), 1e-6)
    gradients = [torch.autograd.grad(r.sum(), model.head.weight)[0] for r in (rows[1], alone)]
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_a_flow_too_stiff_for_gradients_stops_with_a_warning():
    with pytest.warns(FitWarning, match="too stiff"):
        rows = written({"x": "-1e12*x"}).simulate(torch.ones(1).double().requires_grad_(), T)
    assert rows[1:].isnan().all()


def test_without_gradients_a_stiff_flow_is_followed():
    robertson = {"a": "1e4*b*c - 0.04*a", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"}
    model, t = written(robertson), np.r_[0, np.geomspace(1e-3, 1e9, 20)]
    expected = solve_ivp(model.to_numpy(), (0, 1e9), [1, 0, 0], "LSODA", t, rtol=1e-11, atol=1e-18)
    assert_close(model.simulate([1, 0, 0], t), expected.y.T)
    assert_close(written({"x": "1e12*(2 - x)"}).simulate([1], T)[1:], 2)


@pytest.mark.parametrize("held", [(), ("u",)])
def test_compiled_and_differentiable_simulations_agree_on_every_function(held):
    rates = {
        "x": "u*sin(y) - tanh(x)*abs(y - 0.9) + 2^(-x)/(3 + y) + w",
        "y": "exp(-x*y) - sqrt(1 + x^2)*log(2 + cos(pi*y)) + 0.1*sign(x)*y^1.5 + 1",
    }
    model, u = written(rates, controls=["u", "w"]), np.c_[np.cos(9 * T), T**2]
    model.signature = replace(model.signature, held=held)
    start = torch.tensor([0.5, 1], dtype=torch.float64)
    assert_close(
        model.simulate(start.clone().requires_grad_(), T, u),
        model.simulate(start, T, u).detach(),
        1e-6,
    )


def test_a_held_control_keeps_its_value_until_the_next_sample():
    model, u = written({"x": "u"}, controls=["u"]), np.arange(11) % 3
    model.signature = replace(model.signature, held=("u",))
    assert_close(model.simulate([0], T, u)[1:, 0], 0.1 * u.cumsum()[:-1])


def test_a_divergence_without_gradients_gives_nan_rows_too():
    with pytest.warns(FitWarning, match="1 of 2 simulations diverged"):
        rows = written({"x": "x^2"}).simulate([[1.1], [-1]], 2 * T)[..., 0]
    assert rows[0].isnan().tolist() == list(2 * T > 1 / 1.1)
    assert_close(rows[1], -1 / (1 + 2 * T))


def test_a_fast_transient_is_not_taken_for_a_divergence():
    assert_close(written({"x": "-x^3"}).simulate([1e4], [0, 50])[-1], [0.1])


@pytest.mark.parametrize(
    ("model", "arguments", "cause"),
    [
        (SPRING, ([1], T), r"`x0` must have shape \(\.\.\., 2\), for x, x_dot"),
        (SPRING, ([1, np.nan], T), "`x0` must be finite"),
        (SPRING, ([1, 0], 10), "array of times for a flow"),
        (SPRING, ([1, 0], []), "at least 1 times"),
        (SPRING, ([1, 0], [0, 2, 1]), r"must increase, but t\[1\]"),
        (SPRING, ([1, 0], [0, np.inf]), "`t` must be finite"),
        (SPRING, ([1, 0], T, T), "has no controls"),
        (DRIVEN, ([1], T), "`u` is needed"),
        (DRIVEN, ([1], T, T[:5]), "`u` has 5 samples but `t` has 11"),
        (ISINDy(1, discrete=True), ([1], 2.5), "count of steps"),
        (ISINDy(2, 1), ([1, 0], T), "no dynamics"),
    ],
)
def test_bad_input_names_the_cause(model, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        model.simulate(*arguments)
