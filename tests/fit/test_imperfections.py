import numpy as np
import pytest

from experiments.systems import LORENZ, noisy
from tests.records import HENON, LOGISTIC, assert_recovers, fit, iterate

TIMES = np.arange(5000) * 0.01


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_runs_of_different_lengths(noisy_lorenz):
    x = noisy_lorenz
    model = fit([x[4000:], x[:700], x[3000:3333], x[900:2500]], 0.01)
    assert_recovers(model, LORENZ.equations)
    assert "3,633 samples in 4 runs" in model.report.summary


@pytest.mark.slow
def test_many_short_runs(noisy_lorenz, rng):
    runs = [noisy_lorenz[s : s + rng.integers(10, 31)] for s in rng.integers(0, 4960, 150)]
    # Over 30 records the worst coefficient erred by up to 1.2%.
    assert_recovers(fit(runs, 0.01), LORENZ.equations, rel=0.025)


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["jittered", "poisson"])
def test_uneven_sampling(sampling, rng):
    jittered = TIMES[:2500] + rng.uniform(-0.004, 0.004, 2500)
    t = jittered if sampling == "jittered" else rng.exponential(0.01, 2500).cumsum()
    # Over 30 records at Poisson times, the worst coefficient erred by up to 1.1%.
    assert_recovers(fit(noisy(LORENZ.record(times=t), 0.005), t), LORENZ.equations, rel=0.025)


def test_gaps_are_reported(noisy_lorenz):
    kept = np.r_[:1000, 1200:3000, 3015:5000]
    model = fit(noisy_lorenz[kept], TIMES[kept])
    assert_recovers(model, LORENZ.equations)
    assert model.report.left_out == ["2 gaps in the sampling"]


def test_scattered_missing_values_are_reported(noisy_lorenz, rng):
    missing = rng.random(noisy_lorenz.shape) < 0.01
    model = fit(np.where(missing, np.nan, noisy_lorenz), 0.01)
    assert_recovers(model, LORENZ.equations)
    assert model.report.left_out == [f"{missing.any(1).sum()} samples with missing values"]


def test_run_that_is_all_missing_is_left_out(noisy_lorenz):
    model = fit([np.full((100, 3), np.nan), noisy_lorenz], 0.01)
    assert_recovers(model, LORENZ.equations)
    assert model.report.left_out == ["100 samples with missing values"]


@pytest.mark.parametrize("size", [1, 40, 8000])
def test_isolated_spikes_are_reported(noisy_lorenz, size, rng):
    x = noisy_lorenz.copy()
    x[np.arange(20) * 240 + 77, rng.integers(0, 3, 20)] += size * rng.choice([-1, 1], 20)
    model = fit(x, 0.01)
    assert_recovers(model, LORENZ.equations)
    assert model.report.left_out == ["20 isolated spikes"]


def test_spike_in_a_map_is_left_out(henon):
    x = henon.copy()
    x[500, 0] += 50
    model = fit(x)
    assert_recovers(model, HENON, rel=1e-9)
    assert model.report.left_out == ["1 isolated spike"]


def test_integer_data(noisy_lorenz):
    model = fit((noisy_lorenz * 100).round().astype(np.int16), 0.01)
    truth = {
        name: {term: c / 100 if "*" in term else c for term, c in equation.items()}
        for name, equation in LORENZ.equations.items()
    }
    assert_recovers(model, truth)


def test_float32_data_with_times_as_a_column(noisy_lorenz):
    model = fit(noisy_lorenz.astype(np.float32), TIMES.astype(np.float32)[:, None])
    assert_recovers(model, LORENZ.equations)


def test_constant_variable_enters_no_term(noisy_lorenz):
    model = fit(np.c_[noisy_lorenz, np.full(5000, 3.3)], 0.01)
    assert_recovers(model, {**LORENZ.equations, "x3": {}})
    assert model.report.left_out == ["x3 as a factor, since it is constant"]


def test_duplicated_variable_enters_no_term(noisy_lorenz):
    model = fit(np.c_[noisy_lorenz, noisy_lorenz[:, 0]], 0.01)
    assert_recovers(model, {**LORENZ.equations, "x3": LORENZ.equations["x0"]})
    assert model.report.left_out == ["x3 as a factor, since it duplicates x0"]


def test_large_offset_moves_into_the_lower_terms(lorenz):
    truth = {
        "x0": LORENZ.equations["x0"],
        "x1": {**LORENZ.equations["x1"], "x0": 1028},
        "x2": {**LORENZ.equations["x2"], "1": 8000 / 3},
    }
    assert_recovers(fit(lorenz + np.array([0, 0, 1000]), 0.01), truth, rel=1e-4)


@pytest.mark.parametrize("beta", [None, 1e-9])
def test_no_row_of_a_map_spans_two_runs_a_gap_or_a_missing_sample(logistic, beta):
    x, kept = logistic.copy(), np.r_[:300, 301:500]
    x[700] = np.nan
    options = {"discrete": True, "max_degree": 2, "beta": beta}
    model = fit([x[500:], x[kept]], [1, kept], **options)
    assert model.predict(logistic[:-1]) == pytest.approx(logistic[1:], abs=1e-7)


def test_no_row_of_a_flow_spans_two_runs_or_a_gap(lorenz):
    kept = np.r_[:1000, 1010:2000]
    model = fit([lorenz[3000:], lorenz[kept]], [0.01, TIMES[kept]])
    assert_recovers(model, LORENZ.equations, rel=1e-6)


def test_six_clean_samples_of_a_map_are_enough(henon):
    assert_recovers(fit(henon[:6]), HENON, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("samples", [7, 8, 13, 30])
@pytest.mark.parametrize("options", [{}, {"order": 2}, {"beta": 0.01}, {"discrete": True}], ids=str)
def test_tiny_record_gives_finite_coefficients_and_a_warning(noisy_lorenz, samples, options):
    model = fit(noisy_lorenz[:samples], 0.01, **options)
    assert model.head.weight.isfinite().all()
    assert model.report.warnings


def test_more_terms_than_samples(henon):
    assert_recovers(fit(henon[:15], expand=False), HENON, rel=1e-6)


@pytest.mark.parametrize("beta", [None, 0.01])
def test_record_that_never_moves_gives_constants(beta):
    x = np.c_[np.zeros(100), np.full(100, 2.0)]
    assert_recovers(fit(x, beta=beta), {"x0": {}, "x1": {"1": 2}})
    assert fit(x, 0.1, beta=beta).predict(x) == pytest.approx(0, abs=1e-12)


def test_orbit_that_settles_on_a_cycle_loses_no_samples():
    model = fit(iterate(lambda x: [3.2 * x * (1 - x)], [0.3], 1001))
    assert_recovers(model, {"x0": {t: c * 3.2 / 3.9 for t, c in LOGISTIC["x0"].items()}})
    assert model.report.left_out == []


def test_short_runs_count_beside_a_long_one():
    starts = np.random.default_rng(0).uniform(-10, 10, (40, 3))
    runs = [LORENZ.record(20, x0=start) for start in starts]
    assert_recovers(fit([*runs, np.zeros((4000, 3))], 0.01), LORENZ.equations)


def test_a_regression_may_have_more_targets_than_variables():
    x = np.linspace(-1, 2, 200)
    truth = {"y0": {"x0": 1}, "y1": {"x0^2": 1}, "y2": {"1": 2, "x0^3": 1}}
    assert_recovers(fit(x, y=np.column_stack([x, x**2, 2 + x**3])), truth)


def test_a_noisy_map_on_a_circle_is_warned_of():
    angle = 0.7 * np.arange(1000)
    warnings = fit(noisy(np.column_stack([np.cos(angle), np.sin(angle)]), 0.005)).report.warnings
    assert any("x0^2, x1^2" in warning for warning in warnings)


def test_an_oversampled_record_can_be_bootstrapped():
    x = noisy(LORENZ.record(3000, dt=0.001), 0.001)
    assert fit(x, 0.001, bootstrap=10).report.inclusion["x2"]["x0*x1"] == 1
