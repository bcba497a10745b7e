"""Controls, functions, velocities and lags."""

from itertools import combinations

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import torchisindy as ti
from experiments.systems import LORENZ, integrate, noisy, nudged
from tests.records import LOGISTIC, assert_recovers, fit, iterate

TIMES = np.arange(3000) * 0.05
FORCE = np.cos(1.2 * TIMES)
DUFFING = {"x0": 1, "x1": -0.3, "x0^3": -1}


@pytest.fixture(scope="module")
def duffing():
    def rate(t, x):
        return [x[1], x[0] - 0.3 * x[1] - x[0] ** 3 + 0.5 * np.cos(1.2 * t)]

    start = nudged([1, 0])
    return solve_ivp(rate, TIMES[[0, -1]], start, "DOP853", TIMES, rtol=1e-10, atol=1e-10).y.T


def reloaded(model, folder):
    model.save(folder / "model.json")
    return ti.load(folder / "model.json")


def test_forced_duffing_is_exact_and_simulates_after_loading(duffing, tmp_path):
    model = fit(noisy(duffing, 0.005), 0.05, u=FORCE)
    assert_recovers(model, {"x0": {"x1": 1}, "x1": {**DUFFING, "u0": 0.5}})
    path = reloaded(model, tmp_path).simulate(duffing[0], TIMES[:100], FORCE[:100, None])
    assert path.detach().numpy() == pytest.approx(duffing[:100], abs=0.02)


def test_explicit_time_is_a_named_control_inside_a_function(duffing):
    model = fit(noisy(duffing, 0.005), 0.05, u={"t": TIMES}, functions=["cos(1.2*t)"])
    assert_recovers(model, {"x0": {"x1": 1}, "x1": {**DUFFING, "cos(1.2*t)": 0.5}})


@pytest.mark.parametrize("level", [0, 0.005])
def test_second_order_equation_comes_from_positions_alone(duffing, level):
    model = fit(noisy(duffing, level)[:, 0], 0.05, u=FORCE, order=2)
    acceleration = {"x0": 1, "x0_dot": -0.3, "x0^3": -1, "u0": 0.5}
    assert_recovers(model, {"x0": {"x0_dot": 1}, "x0_dot": acceleration})


def test_second_order_works_with_the_plain_algorithm():
    model = fit(np.cos(2 * TIMES), 0.05, order=2, beta=1e-4, max_degree=1)
    assert model.coefficients()["x0_dot"]["x0"] == pytest.approx(-4, rel=1e-3)


def test_five_kuramoto_oscillators_are_exact_and_simulate_after_loading(tmp_path):
    frequencies = np.array([1, 1.7, 2.3, 0.4, 3.1])

    def rate(x):
        return frequencies + 0.2 * np.sin(x[None] - x[:, None]).sum(1)

    x = integrate(rate, np.random.default_rng(0).uniform(0, 6, 5), 0.02, 3000, substeps=1)
    truth = {f"x{i}": {"1": frequency} for i, frequency in enumerate(frequencies)}
    functions = {f"sin(x{i}-x{j})": (i, j) for i, j in combinations(range(5), 2)}
    for function, (i, j) in functions.items():
        truth[f"x{i}"][function], truth[f"x{j}"][function] = -0.2, 0.2
    model = fit(noisy(x, 0.005), 0.02, functions=list(functions))
    assert_recovers(model, truth, rel=0.2)
    path = reloaded(model, tmp_path).simulate(x[0], np.arange(100) * 0.02)
    assert path.detach().numpy() == pytest.approx(x[:100], abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("hold", "error"), [(1, 0.15), (100, 0.02)], ids=["white", "steps"])
def test_flow_driven_by_a_rough_input_keeps_its_terms(hold, error):
    u = np.repeat(np.random.default_rng(0).normal(size=2000 // hold), hold)
    decay = np.exp(-0.02)
    x = [0.0]
    for value in (u[:-1] + u[1:]) / 2:
        x.append(decay * x[-1] + (1 - decay) * value)
    model = fit(noisy(np.array(x), 0.005), 0.02, u=u)
    assert_recovers(model, {"x0": {"x0": -1, "u0": 1}}, rel=error)


def test_answer_of_a_map_to_a_rare_kick_is_no_spike():
    u = np.random.default_rng(0).normal(0, 0.03, 2000)
    u[100::300] = 4
    x = [0.1]
    for value in u[:-1]:
        x.append(0.3 * x[-1] - 0.02 * x[-1] ** 2 + value)
    model = fit(x, u=u)
    assert_recovers(model, {"x0": {"x0": 0.3, "u0": 1, "x0^2": -0.02}}, rel=1e-6)
    assert model.report.left_out == []


def test_function_multiplies_like_any_other_factor():
    ricker = iterate(lambda x: [x * np.exp(3 * (1 - x))], [0.3])
    model = fit(ricker, functions=["exp(-3*x0)"])
    assert_recovers(model, {"x0": {"x0*exp(-3*x0)": np.exp(3)}}, rel=1e-9)


def test_bare_function_applies_to_every_variable():
    x = np.random.default_rng(0).uniform(-3, 3, (500, 2))
    model = fit(x, y=np.sin(x[:, 0]) - 2 * np.sin(x[:, 1]), functions="sin")
    assert_recovers(model, {"y0": {"sin(x0)": 1, "sin(x1)": -2}}, rel=1e-9)


@pytest.mark.parametrize("level", [0, 0.01])
def test_lags_stand_in_for_a_hidden_variable(henon, level):
    model = fit(noisy(henon, level)[:, 0], lags=2)
    assert_recovers(model, {"x0": {"1": 1, "x0_lag1": 0.3, "x0^2": -1.4}})


def test_needless_lags_stay_out(logistic):
    assert_recovers(fit(logistic, lags=10), LOGISTIC)


def test_discrete_fits_a_map_although_times_are_given(logistic):
    model = fit(logistic, 0.5, discrete=True)
    assert (model.signature.kind, model.signature.step) == ("map", 0.5)
    assert_recovers(model, LOGISTIC)


def test_measured_derivatives_can_be_the_targets(lorenz):
    x = lorenz[::10]
    rates = np.array([LORENZ.rate(0, state) for state in x])
    model = fit(x, y=dict(zip(["x0", "x1", "x2"], rates.T, strict=True)))
    assert_recovers(model, LORENZ.equations, rel=1e-9)
