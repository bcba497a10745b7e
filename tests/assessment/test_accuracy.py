import numpy as np
import pytest

from experiments.systems import LORENZ, noisy
from tests.records import fit


@pytest.mark.slow
def test_standard_errors_of_a_regression_are_those_of_least_squares():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 2)) * [1, 50]
    columns = np.c_[np.ones(300), x[:, 0], x[:, 0] * x[:, 1]]
    y = columns @ [3, 2, 0.1] + rng.normal(0, 0.5, 300)
    rss = np.linalg.lstsq(columns, y)[1][0]
    expected = np.sqrt(np.linalg.inv(columns.T @ columns).diagonal() * rss / 297)
    report = fit(x, y=y).report
    by_term = dict(zip(["1", "x0", "x0*x1"], expected, strict=True))
    assert report.standard_errors == {"y0": pytest.approx(by_term)}
    assert report.r_squared["y0"] == pytest.approx(1 - rss / 300 / y.var())
    assert report.one_step_error["y0"] == pytest.approx(0.5 / y.std(), rel=0.25)
    assert report.rollout_error == {}


@pytest.mark.slow
def test_intervals_of_a_noisy_flow_cover_the_truth_as_often_as_they_claim(lorenz):
    misses = []
    for seed in range(30):
        model = fit(noisy(lorenz[:2000], 0.01, seed), 0.01)
        found, errors = model.coefficients(), model.report.standard_errors
        for name, equation in LORENZ.equations.items():
            misses += [abs(found[name][t] - c) / errors[name][t] for t, c in equation.items()]
    # The misses of one fit are correlated. Over 24 records, the share covered lay between 0.87
    # and 0.99. Over 12, their root mean square lay between 0.82 and 1.14.
    assert np.mean(np.array(misses) < 1.96) > 0.84
    assert 0.65 < np.sqrt(np.mean(np.square(misses))) < 1.35


def test_fixed_coefficient_has_no_error(henon):
    errors = fit(noisy(henon, 0.01), fixed={"x0": {"x1": 1}}).report.standard_errors["x0"]
    assert errors["x1"] == 0 < errors["x0^2"]


@pytest.mark.slow
def test_exact_model_forecasts_held_out_samples_exactly(lorenz, henon):
    for report in (fit(lorenz, 0.01).report, fit(henon[:, 0], lags=2).report):
        assert report.rollout_steps == 10
        assert max(*report.one_step_error.values(), *report.rollout_error.values()) < 1e-4


def test_held_out_error_of_a_noisy_flow_is_that_of_two_noisy_samples(lorenz):
    report = fit(noisy(lorenz, 0.01), 0.01).report
    # Over 30 records the noise was misjudged by up to 5%, and the error by up to 13%.
    assert list(report.noise.values()) == pytest.approx(0.01 * lorenz.std(0), rel=0.08)
    assert list(report.one_step_error.values()) == pytest.approx([0.01 * 2**0.5] * 3, rel=0.22)


def test_rollout_error_of_a_chaotic_map_compounds(logistic):
    report = fit(noisy(logistic, 0.001)).report
    assert report.rollout_error["x0"] > 10 * report.one_step_error["x0"] > 0


def test_held_out_part_does_not_inform_the_coefficients_that_predict_it():
    x = np.random.default_rng(0).normal(size=960)
    y = np.where(np.arange(960) < 768, x, 2 * x)
    report = fit(x, y=y, max_degree=1).report
    assert report.one_step_error["y0"] == pytest.approx(np.sqrt(np.mean(x[768:] ** 2)) / y.std())
