"""Maps from lagged inputs: `u_lags`, `lags="auto"`, and what their models can do."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import dlsim, lfilter

import torchisindy as ti
from experiments.systems import noisy
from tests.records import assert_recovers, fit
from tests.training.support import train
from torchisindy.discovery.machines import multiplied_out

LAW = {"y": {"b": 0.6, "y^2": 0.4, "y*a": 0.1, "a*b_lag1": -0.3}}
DELAYED = {"y": "0.9*y - 0.2*y_lag1 + 0.5*v_lag4 + 0.1*v_next + 0.05*y*v_lag2"}


@pytest.fixture
def rng():
    return np.random.default_rng(1)  # `noisy` draws from seed 0.


@pytest.fixture
def delayed():
    return ti.ISINDy.from_equations(DELAYED, discrete=True, controls=["v"])


def by_hand(v):
    """`DELAYED`, from rest under its first input."""
    y, v = np.zeros(len(v)), np.r_[v, [v[0]] * 4]
    for k in range(1, len(y) - 1):
        y[k + 1] = (0.9 + 0.05 * v[k - 2]) * y[k] - 0.2 * y[k - 1] + 0.5 * v[k - 4] + 0.1 * v[k + 1]
    return y


def law_record(rng, samples=300):
    a, b = rng.uniform(0, 1, (2, samples))
    y = np.zeros(samples)
    for k in range(1, samples - 1):
        y[k + 1] = 0.4 * y[k] ** 2 + 0.1 * y[k] * a[k] + 0.6 * b[k] - 0.3 * a[k] * b[k - 1]
    return {"x": y, "u": {"a": a, "b": b}, "names": ["y"]}


def steps(rng, samples, dwell):
    return np.repeat(rng.uniform(0, 1, samples // dwell), dwell)


@pytest.mark.slow
@pytest.mark.parametrize("way", [fit, train])
@pytest.mark.parametrize("lags", [{"lags": "auto"}, {"u_lags": {"b": 2}}], ids=str)
def test_product_of_inputs_at_different_lags(way, lags, rng):
    model = way(**law_record(rng), **lags)
    assert_recovers(model, LAW, rel=1e-6)
    assert model.signature.inputs == ("y", "a", "b", "b_lag1")
    assert model.report.warnings == []


def test_refit_keeps_the_lags(delayed, rng):
    v = rng.normal(size=300)
    model = ti.refit(delayed, noisy(by_hand(v), 0.01), u=v)
    assert model.signature.inputs == ("y", "y_lag1", "v_lag2", "v_lag4", "v_next")
    assert_recovers(model, delayed.coefficients(), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("dead", [0, 47])
def test_dead_time_far_from_zero_under_noise(dead, rng):
    u = 1000 + steps(rng, 800, 10)
    y = 5000 + lfilter([0] * (dead + 1) + [0.2], [1, -0.9], u - 1000)
    model = fit(noisy(y, 0.01), u=u, lags="auto")
    assert model.report.warnings == []
    assert_recovers(
        model, {"x0": {"1": 300, "x0": 0.9, f"u0_lag{dead}" if dead else "u0": 0.2}}, rel=0.05
    )


@pytest.mark.slow
def test_measurement_noise_biases_no_coefficient_of_two_inputs_and_outputs(rng):
    a, b, u = [[0.8, 0.15], [-0.2, 0.7]], [[0.5, 0], [0.2, 0.4]], rng.normal(size=(1000, 2))
    y = noisy(dlsim((a, b, np.eye(2), np.zeros((2, 2)), 1), u)[1], 0.05)
    model = fit([y[:500], y[500:]], u=[u[:500], u[500:]], lags="auto")
    assert model.signature.inputs == ("x0", "x1", "u0", "u1")
    for found, true in zip(model.linearize([0, 0], [0, 0]), (a, b), strict=True):
        np.testing.assert_allclose(found, true, atol=0.004)


@pytest.mark.slow
def test_noise_in_the_dynamics_leaves_the_choice_to_one_step_prediction(rng):
    u, kicks = rng.normal(size=(2, 1000))
    y = lfilter([0, 0.5, 0.3], [1, -1.5, 0.7], u) + lfilter([0.3], [1, -1.5, 0.7], kicks)
    model = fit(y, u=u, lags="auto")
    assert_recovers(model, {"x0": {"x0": 1.5, "x0_lag1": -0.7, "u0": 0.5, "u0_lag1": 0.3}}, rel=0.1)
    assert "one step ahead" in model.report.summary


def test_record_with_no_input_finds_its_own_delay():
    x = [0.1] * 8
    for _ in range(600):
        x.append(1.25 * x[-1] * (1 - x[-8]))
    assert_recovers(fit(np.array(x), lags="auto"), {"x0": {"x0": 1.25, "x0*x0_lag7": -1.25}})


@pytest.mark.slow
def test_machine_with_no_polynomial_law_runs_on_fresh_inputs(rng):
    def machine(u):
        return lfilter([0, 0.3], [1, -0.7], np.tanh(2 * lfilter([0, 0.4], [1, -0.6], u - 0.3)))

    u, fresh = steps(rng, 500, 5), steps(rng, 500, 5)
    model, y = fit(noisy(machine(u), 0.005), u=u, lags=2, u_lags=3), machine(fresh)
    assert np.std(model.free_run(y, u=fresh, warmup=10) - y) < 0.05 * y.std()
    assert 0 < model.report.rollout_error["x0"] < 0.05


@pytest.mark.slow
def test_plain_lags_warn_of_earlier_inputs_only_where_they_would_help(rng):
    u = rng.normal(size=500)
    late, prompt = (noisy(lfilter([0] * k + [1], [1, -0.5], u), 0.02) for k in (7, 1))
    assert any("u0_lag6" in w and "auto" in w for w in fit(late, u=u, lags=2).report.warnings)
    assert not any("auto" in w for w in fit(prompt, u=u, lags=2).report.warnings)


def test_auto_keeps_the_lags_that_the_user_names(rng):
    model = fit(**law_record(rng), lags="auto", fixed={"y": {"a_lag9": 1e-12}})
    assert model.coefficients()["y"].keys() == {*LAW["y"], "a_lag9"}


def test_simulate_predict_and_free_run_agree_with_the_equation(delayed, rng):
    v = rng.normal(size=40)
    y = by_hand(v)
    for x0, u, expected in [(y[:2], v, y), (y[10:12], v[7:], y[10:])]:
        for start in (torch.tensor(x0[:, None], requires_grad=learns) for learns in (False, True)):
            path = delayed.simulate(start, len(expected) - 2, u)
            np.testing.assert_allclose(path.detach()[:, 0], expected)
    called = delayed.simulate(y[10:12, None], np.arange(10, 40), lambda k: v[round(k)])
    np.testing.assert_allclose(called.detach()[:, 0], y[10:])
    predicted = delayed.predict(y, v)[:, 0]
    np.testing.assert_allclose(predicted[3:-1], y[5:])
    assert np.isnan(predicted[[0, 1, 2, -1]]).all()
    np.testing.assert_allclose(delayed.free_run(y, u=v, warmup=8)[8:], y[8:], atol=1e-3)
    with pytest.raises(ValueError, match="one for each of 30 times, or 33"):
        delayed.simulate(y[:2, None], 28, v[:29])


def test_warmup_shorter_than_the_lags_takes_the_machine_to_have_rested(delayed):
    y = np.r_[2.4, np.full(19, np.nan)]
    np.testing.assert_allclose(delayed.free_run(y, u=np.ones(20), warmup=1), 2.4)


def test_model_file_keeps_the_lags(delayed, tmp_path):
    delayed.save(tmp_path / "model.json")
    assert ti.load(tmp_path / "model.json").signature == delayed.signature


def test_linearisation_responds_as_the_model_does_to_small_inputs(delayed, rng):
    a, b = delayed.linearize([2.4], [1.0])
    wiggle = np.r_[np.zeros(3), 1e-4 * rng.normal(size=47)]
    linear = dlsim((a, b, np.eye(1, len(a)), [[0]], 1), np.roll(wiggle, -1))[1][:, 0]
    path = delayed.simulate(np.full((2, 1), 2.4), 48, 1 + wiggle).detach()[:, 0] - 2.4
    np.testing.assert_allclose(path, linear, atol=1e-8)


def test_linearisation_of_a_second_order_flow_at_rest():
    model = ti.ISINDy.from_equations({"a": "a_dot", "a_dot": "-9*sin(a) + 2*f"}, controls=["f"])
    a, b = model.linearize({"a": np.pi}, {"f": 0})
    np.testing.assert_allclose(np.hstack([a, b]), [[0, 1, 0], [9, 0, 2]])


def test_plot_shows_the_input_and_its_correlation_with_the_residual(delayed, rng):
    v = rng.normal(size=400)
    figure = delayed.plot(by_hand(v) + 0.3 * np.roll(v, 12), u=v)
    assert any(axes.get_ylabel() == "v" for axes in figure.axes)
    [axes] = [axes for axes in figure.axes if "Residual" in axes.get_title("left")]
    lags, correlation = axes.lines[-1].get_data()
    assert lags[correlation.argmax()] == 12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"u_lags": 0}, "`u_lags` must be"),
        ({"u_lags": [-2]}, "`u_lags` must be"),
        ({"u_lags": []}, "lists no lag"),
        ({"u_lags": {"c": 2}}, "no control"),
        ({"u_lags": 2, "t": 0.1}, "for maps"),
        ({"u_lags": 2, "u": None}, "no `u`"),
        ({"u_lags": [400]}, "too few samples"),
        ({"lags": "all"}, '"auto"'),
        ({"lags": "auto", "t": 0.1, "order": 2}, "for maps"),
    ],
)
def test_bad_lags_are_named(options, message, rng):
    with pytest.raises(ValueError, match=message):
        ti.fit(**law_record(rng) | options)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.lists(st.integers(0, 2), max_size=4), max_size=5), st.integers(0, 99))
def test_multiplying_out_keeps_the_map(terms, seed):
    rng = np.random.default_rng(seed)
    centred, (point, x) = {tuple(sorted(t)): rng.normal() for t in terms}, rng.normal(size=(2, 3))

    def value(equation, at):
        return sum(c * at[list(term)].prod() for term, c in equation.items())

    [plain] = multiplied_out([centred], point)
    assert value(plain, x) == pytest.approx(point[0] + value(centred, x - point))
