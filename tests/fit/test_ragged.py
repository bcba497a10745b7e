"""Records as people bring them, which only a trajectory can follow."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.signal import lfilter

import torchisindy as ti
from experiments.systems import LORENZ, System, noisy
from tests.records import assert_recovers, fit
from torchisindy import budget

PREY = System({"x0": {"x0": 1, "x0*x1": -0.5}, "x1": {"x1": -0.8, "x0*x1": 0.3}}, [6, 1], 0.1)
SPRING = {"x0": {"x1": 1}, "x1": {"x0": -3, "x1": -0.4}}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_clear_record_never_meets_the_trajectory(noisy_lorenz):
    assert {s.phase for s in fit(noisy_lorenz, 0.01).report.stages} <= {
        "independent weights",
        "joint weights",
    }


def test_noise_that_is_a_share_of_the_value(rng):
    x = PREY.record(120)
    model = fit(x * (1 + 0.05 * rng.standard_normal(x.shape)), PREY.dt)
    assert_recovers(model, PREY.equations, rel=0.04)
    last = model.report.stages[-1]
    assert (last.phase, last.survivors) == ("the trajectory", 4)
    assert model.report.rivals[0].probability > 0.5


def test_counts(rng):
    t = np.linspace(0, 8, 60)
    assert_recovers(fit(rng.poisson(2000 * np.exp(-0.6 * t)), t), {"x0": {"x0": -0.6}}, rel=0.03)


def test_quantised_sensor_loses_no_sample():
    t = np.arange(800.0)
    model = fit(np.round(12 * (1 - np.exp(-t / 250)) + 0.3), t)
    assert_recovers(model, {"x0": {"1": 12.3 / 250, "x0": -1 / 250}}, rel=0.05)
    assert model.report.left_out == model.report.warnings == []


@pytest.mark.slow
def test_smooth_error_of_a_filter_brings_no_false_term(rng):
    x = PREY.record(300)
    kernel = np.hanning(15) / np.linalg.norm(np.hanning(15))
    x += 0.01 * np.column_stack([np.convolve(rng.normal(size=314), kernel, "valid") for _ in "ab"])
    model = fit(x, PREY.dt)
    assert_recovers(model, PREY.equations)
    assert model.report.warnings == []


def test_sensors_at_different_rates():
    x = noisy(PREY.record(240), 0.01)
    x[np.arange(240) % 2 == 0, 0] = x[np.arange(240) % 6 != 0, 1] = np.nan
    assert_recovers(fit(x, PREY.dt), PREY.equations, rel=0.02)


def test_runs_of_three_samples(rng):
    runs = np.array([PREY.record(3, 0.4, x0) for x0 in rng.uniform(0.5, 5, (60, 2))])
    model = fit(list(runs + rng.normal(0, 0.01, runs.shape)), 0.4)
    assert_recovers(model, PREY.equations, rel=0.02)
    assert list(model.report.noise.values()) == pytest.approx([0.01, 0.01], rel=0.25)


def test_sampling_that_slows_down_loses_nothing():
    t = np.r_[np.arange(0, 0.5, 0.01), np.arange(0.5, 40, 1.5)]
    model = fit(noisy(8 / (1 + 4 * t), 0.002), t)
    assert_recovers(model, {"x0": {"x0^2": -0.5}})
    assert model.report.left_out == []


@pytest.mark.slow
@pytest.mark.parametrize("dwell", [1, 25], ids=["new at each sample", "steps"])
def test_held_input_is_noticed_and_remembered(dwell, rng):
    step = expm(0.1 * np.array([[0, 1, 0], [-3, -0.4, 2], [0, 0, 0]]))[:2]
    u, x = np.repeat(rng.uniform(-1, 1, 300 // dwell), dwell), np.zeros((300, 2))
    for k in range(299):
        x[k + 1] = step @ [*x[k], u[k]]
    model = fit(noisy(x, 0.01), 0.1, u=u)
    assert_recovers(model, SPRING | {"x1": SPRING["x1"] | {"u0": 2}}, rel=0.02)
    assert np.abs(model.free_run(x, u=u) - x).max() < 0.03 * x.std()
    assert fit(x[:50], 0.1, u=u[:50], hold=False, max_degree=1).signature.held == ()


def test_smooth_or_noisy_input_is_held_only_on_request(rng):
    t = 0.1 * np.arange(100)
    x, u = np.sin(t) - np.cos(t) + np.exp(-t), np.sin(t) + rng.normal(0, 0.05, 100)
    assert fit(x, t, u=u, max_degree=1).signature.held == ()
    assert fit(x, t, u={"f": u}, max_degree=1, hold={"f": True}).signature.held == ("f",)
    with pytest.raises(ValueError, match="'g', which is no control"):
        fit(x, t, u={"f": u}, hold={"g": True})


def test_input_with_three_levels_has_no_third_power(rng):
    u, x = rng.choice([-1.0, 0, 2], 600), np.zeros(600)
    for k in range(599):
        x[k + 1] = 0.8 * x[k] + u[k] ** 3
    assert_recovers(fit(x, u=u), {"x0": {"x0": 0.8, "u0": 2, "u0^2": 1}}, rel=1e-6)


@pytest.mark.parametrize("turn", [2 * np.pi, 360])
def test_angle_that_wraps(turn):
    t = np.linspace(0, 12, 200)
    speed = turn * np.exp(-0.2 * t)
    x = np.column_stack([5 * (turn - speed) % turn, speed])
    x[:, 0] += np.random.default_rng(0).normal(0, turn / 1000, 200)
    given_values = x.copy()
    model = fit(x, t, exclude=["x0", "1"])
    assert_recovers(model, {"x0": {"x1": 1}, "x1": {"x1": -0.2}})
    assert (x == given_values).all()


@pytest.mark.slow
def test_random_forcing_gives_the_drift_and_the_diffusion(rng):
    x, kicks = np.full(6000, 2.0), rng.standard_normal(6000)
    for k in range(5999):
        x[k + 1] = x[k] + 0.02 * (3 - 1.5 * x[k]) + 0.4 * 0.02**0.5 * kicks[k]
    model = fit(x, 0.02)
    assert model.predict([1.8, 2.2]).ravel() == pytest.approx([0.3, -0.3], abs=0.1)
    assert model.report.diffusion == {"x0": pytest.approx(0.4, rel=0.05)}


def test_record_with_no_exact_law_gets_a_model_that_follows_it_and_a_warning():
    t = np.linspace(0, 6, 100)
    x = np.exp(3 * (1 - np.exp(-t)))  # Gompertz growth.
    model = fit(x, t, max_degree=2)
    assert model.free_run(x, t) == pytest.approx(x, abs=0.15 * x.std())
    assert any("structured" in warning for warning in model.report.warnings)


def test_refit_finds_rates_through_a_state_that_is_measured_once(rng):
    t = np.arange(25.0)
    x = np.column_stack([np.exp(-0.3 * t), 1.5 * (np.exp(-0.1 * t) - np.exp(-0.3 * t))])
    x[1:, 0], x[:, 1] = np.nan, x[:, 1] + rng.normal(0, 0.002, 25)
    guess = ti.ISINDy.from_equations({"x0": "-0.5*x0", "x1": "0.5*x0 - 0.05*x1"})
    model = ti.refit(guess, x, t)
    found = model.coefficients()  # The two rates could change places, and fit as well.
    assert sorted([found["x0"]["x0"], found["x1"]["x1"]]) == pytest.approx([-0.3, -0.1], rel=0.05)
    assert found["x1"]["x0"] == pytest.approx(0.3, rel=0.05)


@pytest.mark.slow
def test_refit_follows_a_long_chaotic_record(noisy_lorenz):
    model = ti.refit(ti.ISINDy.from_equations(LORENZ.equations), noisy_lorenz, 0.01)
    assert "by its trajectory" in model.report.summary
    assert_recovers(model, LORENZ.equations, rel=0.003)


def test_report_gives_the_free_run_and_warns_of_a_divergence():
    x = noisy(PREY.record(150), 0.01)
    report = fit(x, PREY.dt).report
    assert report.free_run_steps == 149
    assert list(report.free_run_error.values()) == pytest.approx([0.01, 0.01], rel=0.3)
    explosive = fit(x, PREY.dt, beta=1e3, fixed={"x0": {"x0^2": 1.0}}, exclude=["1"]).report
    assert any("diverges on its own record" in warning for warning in explosive.warnings)


@pytest.mark.slow
@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(
    kinds=st.lists(st.integers(0, 7), min_size=2, max_size=3),
    samples=st.sampled_from([9, 40]),
    flow=st.booleans(),
)
def test_degenerate_columns_give_finite_equations(kinds, samples, flow):
    k = np.arange(float(samples))
    columns = [0 * k, 0 * k + 3, k % 2, k, 2 * k + 1, 1.0 * (k > 4), 1.0 * (k == 5), 0.5**k]
    *x, u = (columns[kind] for kind in kinds)
    model = fit(np.column_stack(x), 0.1 if flow else None, u=u, max_degree=3)
    assert model.head.weight.isfinite().all()


@pytest.mark.slow
def test_approximation_runs_from_states_along_its_record_not_only_from_one_start():
    """An oscillation grows onto its cycle by a law that is no polynomial."""
    law = ti.ISINDy.from_equations(
        {"x": "x*(0.2 - 0.4*tanh(x^2 + y^2)) - y", "y": "y*(0.2 - 0.4*tanh(x^2 + y^2)) + x"}
    )
    x = law.free_run(np.full((1500, 2), 1e-3), 0.1)
    model = fit(x, 0.1)
    assert sum(map(len, model.coefficients().values())) <= 12
    for first in (100, 250, 700):
        assert np.abs(model.free_run(x[first:], 0.1) - x[first:]).max() < 0.1


@pytest.mark.slow
def test_record_too_long_to_simulate_whole_is_judged_on_a_spread(rng, monkeypatch):
    monkeypatch.setitem(budget.LIMITS, "trajectory", budget.Limit(8, 8, 8000))
    x = lfilter([0.1], [1, -0.96], rng.standard_normal(40_000))
    model = fit(x, 0.02)
    assert_recovers(model, {"x0": {"x0": -2}}, rel=0.2)
    assert "8,000 samples in 8 runs" in model.report.summary
