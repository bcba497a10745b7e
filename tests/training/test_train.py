import numpy as np
import pytest

import torchisindy as ti
from experiments.systems import LORENZ, System, integrate, noisy
from tests.records import HENON, LOGISTIC, assert_recovers, fit, iterate
from tests.training.support import Each, train
from torchisindy.data import rows

VAN_DER_POL = System({"x0": {"x1": 1}, "x1": {"x0": -1, "x1": 1, "x0^2*x1": -1}}, [2, 0], 0.05)
FORCED = {"x0": {"x0": 3.5, "u0": 0.1, "x0^2": -3.5}}


def forced_map():
    u, x = np.random.default_rng(0).uniform(-0.5, 0.5, 300), [0.3]
    for push in u[:-1]:
        x.append(3.5 * x[-1] * (1 - x[-1]) + 0.1 * push)
    return np.array(x), u


def test_clean_lorenz_is_exact(lorenz):
    assert_recovers(train(lorenz, 0.01), LORENZ.equations, rel=1e-3)


def test_logistic_map_is_exact(logistic):
    assert_recovers(train(logistic), LOGISTIC, rel=1e-6)


def one_step_error(model, x):
    return ((model.predict(x[:-1]) - x[1:]) ** 2).sum(1).mean()


@pytest.mark.slow
def test_beta_on_traffic_comes_within_two_percent_of_the_papers_algorithm(measured):
    x = measured("traffic_test.csv").to_numpy()[:, :6]
    assert one_step_error(train(x, beta=0.01), x) == pytest.approx(0.006206, rel=0.02)


@pytest.mark.slow
def test_beta_gives_the_shrunk_lasso_that_fit_does(henon):
    direct = fit(henon, beta=0.02, max_degree=2).coefficients()
    assert -1.39 < direct["x0"]["x0^2"] < -1
    model = train(henon, beta=0.02, max_degree=2, enable_checkpointing=True)
    assert_recovers(model, direct, rel=0.02)
    saved = ti.ISINDyModule.load_from_checkpoint("checkpoints/last.ckpt").model
    assert (saved.coefficients(), saved.report) == (model.coefficients(), model.report)


def test_controls_enter_the_equations():
    x, u = forced_map()
    assert_recovers(train(x, u=u), FORCED)


def test_second_order_pendulum_is_found_from_angles_with_a_sine():
    path = integrate(
        lambda s: np.array([s[1], -4 * np.sin(s[0]) - 0.1 * s[1]]), [2.5, 0], 0.02, 900
    )
    model = train(path[:, 0], 0.02, order=2, functions=["sin"], max_degree=2)
    assert_recovers(model, {"x0": {"x0_dot": 1}, "x0_dot": {"x0_dot": -0.1, "sin(x0)": -4}})


def test_lags_recover_henon_from_one_variable(henon):
    assert_recovers(train(henon[:, 0], lags=2), {"x0": {"1": 1, "x0_lag1": 0.3, "x0^2": -1.4}})


def test_targets_are_regressed_and_bootstrapped():
    x = np.random.default_rng(0).normal(size=(300, 2))
    model = train(x, y=noisy(x[:, :1] ** 2 * x[:, 1:] - 2, 0.01), bootstrap=10)
    assert_recovers(model, {"y0": {"1": -2, "x0^2*x1": 1}})
    assert model.report.inclusion["y0"]["x0^2*x1"] == 1


@pytest.mark.slow
def test_included_excluded_and_fixed_terms_are_obeyed(henon):
    wishes = {"include": {"x0": ["x0*x1"]}, "exclude": {"x1": ["x0"]}, "fixed": {"x0": {"1": 1.01}}}
    found = train(henon[:300], max_degree=2, **wishes).coefficients()
    assert found["x0"]["1"] == 1.01
    assert "x0*x1" in found["x0"]
    assert found["x1"]
    assert "x0" not in found["x1"]


def test_without_expansion_the_first_stage_can_find_a_cubic():
    x = iterate(lambda x: [2.8 * x - x**3], [0.3], 300)
    model = train(x, expand=False)
    assert_recovers(model, {"x0": {"x0": 2.8, "x0^3": -1}})
    assert model.report.stages[0].survivors == 2


def test_several_noisy_runs_with_missing_values_are_exact():
    runs = [
        noisy(VAN_DER_POL.record(n, x0=x0), 0.005) for n, x0 in [(400, [3, 1]), (250, [0.1, 0])]
    ]
    runs[0][[50, 200, 201], 0] = np.nan
    model = train(runs, 0.05)
    assert_recovers(model, VAN_DER_POL.equations)
    assert model.report.left_out


def test_long_record_is_searched_thinned_and_then_streamed_whole(henon, monkeypatch):
    monkeypatch.setattr(rows, "CACHED_SAMPLES", 400)
    cached = set()
    watch = Each(lambda _, module: cached.add(module.solver.phases.rows.cached))
    assert_recovers(train(henon, callbacks=watch, max_degree=2), HENON)
    assert cached == {True, False}


@pytest.mark.slow
def test_horizon_finds_a_flow_from_eight_samples_a_period():
    starts = np.random.default_rng(0).uniform(-3, 3, (8, 2))
    runs = [noisy(VAN_DER_POL.record(12, 0.83, x0), 0.005, i) for i, x0 in enumerate(starts)]
    model = train(runs, 0.83, horizon=1, max_degree=3)
    assert_recovers(model, VAN_DER_POL.equations, rel=0.02)
    assert "free runs of 1 step" in model.report.summary


@pytest.mark.slow
def test_horizon_finds_a_second_order_flow_from_positions_alone():
    starts = np.random.default_rng(0).uniform(-3, 3, (6, 2))
    runs = [noisy(VAN_DER_POL.record(30, 0.4, x0), 0.005, i)[:, :1] for i, x0 in enumerate(starts)]
    law = {"x0": {"x0_dot": 1}, "x0_dot": {"x0": -1, "x0_dot": 1, "x0^2*x0_dot": -1}}
    assert_recovers(train(runs, 0.4, order=2, horizon=2, max_degree=3), law, rel=0.03)


def test_horizon_is_not_biased_by_the_noise_of_first_samples():
    """Taken as exact, they would make this decay about half as fast again."""
    decay = np.exp(-0.2 * np.arange(8))[:, None]
    x = [decay + 0.2 * noise for noise in np.random.default_rng(0).normal(size=(100, 8, 1))]
    model = train(x, 0.2, horizon=1, max_degree=1, exclude=["1"])
    assert_recovers(model, {"x0": {"x0": -1}}, rel=0.15)


def test_horizon_finds_a_forced_map():
    x, u = forced_map()
    model = train(noisy(x, 0.001), u=u, horizon=2, max_degree=3)
    assert_recovers(model, FORCED)
    assert model.report.rollout_steps == 2


def test_horizon_finds_a_forced_flow():
    t = 0.1 * np.arange(200)
    x = np.sin(t) - np.cos(t) + 3 * np.exp(-t)
    model = train(noisy(x, 0.002), t, u=np.sin(t), horizon=2, max_degree=2)
    assert_recovers(model, {"x0": {"x0": -1, "u0": 2}})


def test_run_that_is_cut_short_warns_once(logistic):
    with pytest.warns(ti.FitWarning, match="ended before the search did") as caught:
        ti.train(logistic, max_steps=10, barebones=True)
    assert [warning.category for warning in caught].count(ti.FitWarning) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_degre": 3}, "`max_degre` is an option of neither"),
        ({"acelerator": "cpu"}, "try `accelerator`"),
        ({"accelerator": "abacus"}, "abacus"),
        ({"devices": 0}, "cannot be set up"),
        ({"gradient_clip_val": "some"}, "cannot be set up"),
        ({"precision": "bf16-true"}, "use mixed precision"),
        ({"limit_train_batches": 0}, "no step"),
        ({"callbacks": [ti.ExpandPrune()]}, "brings its own"),
        ({"horizon": 0}, "`horizon` must be"),
        ({"horizon": 5000}, "too long"),
        ({"horizon": 2, "beta": 0.1}, "cannot go with"),
        ({"horizon": 2, "y": np.arange(1000.0)}, "cannot go with"),
    ],
)
def test_bad_option_is_a_value_error_that_names_it(options, message, logistic):
    with pytest.raises(ValueError, match=message):
        train(logistic, **options)


@pytest.mark.slow
def test_beta_reaches_the_lasso_on_nearly_collinear_terms(logistic):
    options = {"beta": 1e-3, "max_degree": 2}
    expected = fit(logistic + 1, **options).coefficients()
    assert "x0^2" in expected["x0"]
    assert_recovers(train(logistic + 1, **options), expected, rel=1e-6)
