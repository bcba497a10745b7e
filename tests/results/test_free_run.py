import numpy as np
import pandas as pd
import pytest

from torchisindy import FitWarning, ISINDy

written = ISINDy.from_equations
T = np.linspace(0, 6, 121)
CIRCLE = np.column_stack([np.sin(T + 1), np.cos(T + 1)])
SPRING = written({"x": "v", "v": "-x"})


def shown(x, warmup):
    return np.r_[x[:warmup], np.full_like(x[warmup:], np.nan)]


def test_one_sample_starts_it_and_the_rest_is_never_read():
    table = pd.DataFrame({"v": shown(CIRCLE[:, 1], 1), "x": np.r_[CIRCLE[0, 0], T[1:]]})
    assert SPRING.free_run(table, T) == pytest.approx(CIRCLE, abs=1e-8)


def test_warmup_gives_a_velocity_and_averages_noise_out():
    x = CIRCLE[:, 0] + np.random.default_rng(0).normal(0, 0.02, 121)
    path = written({"x": "x_dot", "x_dot": "-x"}).free_run(shown(x, 60), 0.05, warmup=60)
    assert path == pytest.approx(CIRCLE[:, 0], abs=0.01)


def test_warmup_gives_a_state_that_is_never_measured():
    x = CIRCLE * [1, np.nan]
    assert SPRING.free_run(shown(x, 10), T, warmup=10) == pytest.approx(CIRCLE, abs=1e-4)


@pytest.mark.parametrize("warmup", [None, 5])
def test_map_with_lags_and_a_control(warmup):
    u, x = np.cos(np.arange(12)), [1.0, 2.0]
    for push in u[1:-1]:
        x.append(0.5 * x[-1] - 0.2 * x[-2] + push)
    model = written({"x": "0.5*x - 0.2*x_lag1 + u"}, discrete=True, controls=["u"])
    assert model.free_run(shown(np.array(x), 5), u=u, warmup=warmup) == pytest.approx(x, abs=1e-6)


def test_divergence_gives_nan_and_a_warning():
    with pytest.warns(FitWarning, match="diverged at sample 19"):
        path = written({"x": "x^2"}).free_run(np.full(121, 1.1), T)
    assert np.isnan(path).tolist() == list(T > 1 / 1.1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((CIRCLE,), "`t` is needed"),
        ((CIRCLE, T[:5]), "`t` has 5 values"),
        ((CIRCLE, T, T), "has no controls"),
        ((CIRCLE, T, None, 500), "`warmup` must be"),
        ((CIRCLE * [1, np.nan], T, None, 1), "raise `warmup`"),
        ((CIRCLE[None], T), "one run"),
    ],
)
def test_bad_input_names_the_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        SPRING.free_run(*arguments)
