"""A forecast's band holds new measurements about as often as it says."""

from dataclasses import replace

import numpy as np
import pytest

import torchisindy as ti
from experiments.systems import noisy
from tests.records import fit

SPRING = ti.ISINDy.from_equations({"x": "v", "v": "-x - 0.1*v"})


def spring(seed, samples=200):
    clean = SPRING.simulate([1.0, 0.0], 0.2 * np.arange(samples)).detach().numpy()
    return clean + np.random.default_rng(seed).normal(0, 0.03, clean.shape)


def inside(x, forecast, warmup):
    _, low, high = forecast
    return ((low <= x) & (x <= high))[warmup:].mean()


@pytest.fixture(scope="module")
def fitted():
    return fit(spring(0)[:120], 0.2, names=["x", "v"])


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_band_of_a_flow_holds_its_level(fitted, level):
    shares = [
        inside(x, fitted.forecast(x, warmup=30, level=level), 30) for x in map(spring, range(1, 6))
    ]
    assert np.mean(shares) == pytest.approx(level, abs=0.07 if level < 0.9 else 0.03)


def test_band_covers_the_coefficients(fitted):
    certain = ti.ISINDy.from_equations(fitted.coefficients())
    certain.report = replace(
        fitted.report, uncertainty=replace(fitted.report.uncertainty, covariances=[])
    )
    x = 20 * spring(1, 60)
    (_, low, high), (_, lower, upper) = (m.forecast(x, 0.2, warmup=1) for m in (fitted, certain))
    assert (high - low)[-10:].mean() > 2 * (upper - lower)[-10:].mean()


def test_band_covers_the_rivals():
    model = fit(noisy(np.exp(-0.2 * np.linspace(0, 1, 30)), 0.1), 1 / 29)
    other = replace(model.report.rivals[0], coefficients={"x0": {"1": 1.0}}, probability=0.3)
    model.report = replace(model.report, rivals=[model.report.rivals[0], other])
    path, _, high = model.forecast(np.r_[1.0, np.full(100, np.nan)], 0.1)
    assert path[-1] < 1 and high[-1] > 10


def test_only_the_warmup_is_read_and_a_saved_model_forecasts_alike(fitted, tmp_path):
    x = spring(1)
    blank = np.where(np.arange(200)[:, None] < 40, x, np.nan)
    fitted.save(tmp_path / "model.json")
    np.testing.assert_allclose(
        ti.load(tmp_path / "model.json").forecast(blank), fitted.forecast(x, warmup=40)
    )


def test_path_is_the_free_run_where_nothing_forces_it(fitted):
    x = spring(1)
    path, _, _ = fitted.forecast(x, warmup=40)
    np.testing.assert_allclose(path[40:], fitted.free_run(x, warmup=40)[40:], atol=2e-3)


def test_warmup_that_is_noisier_than_the_fitted_record_widens_the_band(fitted):
    x = spring(1) + np.random.default_rng(2).normal(0, 0.2, (200, 2))
    assert inside(x, fitted.forecast(x, warmup=80), 80) > 0.85


def test_band_of_a_random_walk_grows_with_the_root_of_time():
    x = np.random.default_rng(0).normal(size=500).cumsum()
    _, low, high = fit(x, 1.0).forecast(np.r_[x, np.full(100, np.nan)])
    assert low.shape == (600,)
    assert (high - low)[[524, 599]] == pytest.approx(3.92 * np.sqrt([25, 100]), rel=0.25)


def test_smooth_drift_goes_on_in_its_direction():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300).cumsum().cumsum() + rng.normal(size=300)
    path, low, high = fit(x[:280], 1.0).forecast(x, warmup=280)
    assert path[285] - path[280] == pytest.approx(x[279] - x[274], abs=15)
    assert (high - low)[-1] > 10 * (high - low)[280]


@pytest.mark.slow
def test_map_with_lags_and_an_input():
    rng = np.random.default_rng(0)
    u, x = rng.normal(size=1500), np.zeros(1500)
    for k in range(2, 1500):
        x[k] = 1.2 * x[k - 1] - 0.5 * x[k - 2] + u[k - 1] + 0.1 * rng.normal()
    model = fit(x[:500], u=u[:500], lags=2)
    forecast = model.forecast(x[500:], u=u[500:], warmup=10)
    assert inside(x[500:], forecast, 10) == pytest.approx(0.95, abs=0.04)
    with pytest.raises(ValueError, match="`u`"):
        model.forecast(x[500:], warmup=10)


@pytest.mark.slow
def test_flow_of_second_order():
    x = spring(0)[:, 0]
    forecast = fit(x[:120], 0.2, order=2).forecast(x, warmup=120)
    assert inside(x, forecast, 120) > 0.85
    assert (forecast[2] - forecast[1])[120:].mean() < 0.2


@pytest.mark.slow
def test_band_of_chaos_opens_to_the_whole_attractor(noisy_lorenz):
    x = noisy_lorenz[:3000]
    _, low, high = fit(noisy_lorenz, 0.01).forecast(x, warmup=200)
    widths = (high - low) / x.std(0)
    assert widths[205].max() < 0.05 and widths[-500:].mean() > 2


def test_written_equations_take_their_noise_from_the_warmup():
    x = spring(1)
    assert inside(x, SPRING.forecast(x, 0.2, warmup=100), 100) > 0.88
    with pytest.raises(ValueError, match="no record of its noise"):
        SPRING.forecast(x, 0.2, warmup=2)


def test_model_from_an_older_file_says_what_its_band_leaves_out(fitted):
    older = ti.ISINDy.from_equations(fitted.coefficients())
    older.report = replace(fitted.report, uncertainty=None, rivals=[], verdict=None)
    with pytest.warns(ti.FitWarning, match="how far its coefficients may err"):
        older.forecast(spring(1), 0.2, warmup=50)


def test_path_that_diverges_has_an_infinite_band():
    t = np.linspace(0, 2, 101)
    x = np.where(t < 0.7, 1 / np.abs(1 - t + 1e-9), np.nan) + 0.01 * np.sin(1e3 * t)
    with pytest.warns(ti.FitWarning, match="its band is infinite"):
        _, low, high = ti.ISINDy.from_equations({"x": "x^2"}).forecast(x, t)
    assert np.isfinite(high[:45]).all()
    assert (low[55:] == -np.inf).all() and (high[55:] == np.inf).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"level": level}, "`level` must be") for level in (0, 1, 95, "0.9", np.nan, True)),
        ({"warmup": 0}, "`warmup`"),
        ({"warmup": 201}, "`warmup`"),
        ({"x": np.full((9, 2), np.nan)}, "must give a finite state"),
    ],
)
def test_bad_input_names_the_cause(fitted, options, message):
    with pytest.raises(ValueError, match=message):
        fitted.forecast(**{"x": spring(1)} | options)


def test_plot_draws_the_band(fitted):
    axes = fitted.plot(spring(1), warmup=50, level=0.8).axes[0]
    assert [text.get_text() for text in axes.get_legend().texts] == ["data", "forecast", "80% band"]
