import numpy as np
import pytest

import torchisindy as ti
from experiments.systems import System, noisy
from tests.records import fit, iterate
from torchisindy.search import stages

T = np.arange(2000) * 0.01


def warned(model, phrase):
    """The one warning with this phrase."""
    [warning] = [warning for warning in model.report.warnings if phrase in warning]
    return warning


@pytest.mark.slow
@pytest.mark.parametrize("level", [0, 0.005, 0.01, 0.05])
def test_well_sampled_lorenz_raises_no_doubt(lorenz, level):
    report = fit(noisy(lorenz, level), 0.01).report
    assert report.warnings == report.left_out == []


@pytest.mark.parametrize("level", [0, 0.01])
def test_well_sampled_map_raises_no_doubt(henon, level):
    assert fit(noisy(henon, level)).report.warnings == []


def test_doubts_are_raised_as_warnings_at_the_callers_line():
    with pytest.warns(ti.FitWarning, match="No law was found") as caught:
        model = ti.fit(np.random.default_rng(0).normal(size=100))
    assert [str(each.message) for each in caught] == model.report.warnings
    assert caught[0].filename == __file__


@pytest.mark.parametrize("level", [0, 0.01])
def test_conserved_sum_is_named(level):
    infection = {"x0": {"x0*x1": -0.5}, "x1": {"x0*x1": 0.5, "x1": -0.1}, "x2": {"x1": 0.1}}
    x = System(infection, [0.99, 0.01, 0], 0.02).record()
    warning = warned(fit(noisy(x, level), 0.02), "cannot tell")
    assert "the terms 1, x0, x1, x2 apart:" in warning and "other starting points" in warning


def test_circle_is_named():
    model = fit(noisy(np.c_[np.cos(T), np.sin(T)], 0.01), T)
    assert "the terms 1, x0^2, x1^2 apart:" in warned(model, "cannot tell")


def test_runs_on_two_circles_settle_the_doubt():
    circle = np.c_[np.cos(T), np.sin(T)]
    assert fit([noisy(circle, 0.01), noisy(2 * circle, 0.005, seed=1)], T).report.warnings == []


def test_several_relations_share_one_warning():
    t = 4 * T
    x = np.c_[np.cos(t), np.sin(t), np.cos(np.pi * t), np.sin(np.pi * t)]
    warning = warned(fit(noisy(x, 0.01), t), "cannot tell")
    assert "1, x0^2, x1^2 apart, nor" in warning and "nor 1, x2^2, x3^2:" in warning


@pytest.mark.parametrize("t", [None, 0.1])
def test_noisy_fixed_point_gets_one_warning_for_all_its_variables(t):
    model = fit(np.random.default_rng(0).normal(1, 1e-4, (500, 3)), t)
    warning = warned(model, "cannot tell")
    assert "the terms 1, x0, x1, x2" in warning and "fixed point" in warning


@pytest.mark.slow
def test_offset_that_drowns_a_variable_is_named(lorenz):
    warning = warned(fit(lorenz + np.array([0, 0, 1e7]), 0.01), "cannot tell")
    assert "variety in x2," in warning and "subtract the offset" in warning


def test_constant_variable_is_named(henon):
    warning = warned(fit(np.c_[henon, np.ones(1000)]), "cannot tell")
    assert "x2 apart from the term 1" in warning and "leaves it out" in warning


def test_coarse_sampling_is_named_where_rates_are_read_from_it(noisy_lorenz):
    assert "Sample faster" in warned(fit(noisy_lorenz[::15], 0.15, beta=0.01), "too coarse")


@pytest.mark.parametrize("beta", [None, 0.01])
def test_max_degree_that_cuts_the_search_short_is_named(henon, beta):
    assert "short for x0" in warned(fit(henon, max_degree=1, beta=beta), "`max_degree=1`")


def test_max_degree_is_blamed_only_for_the_equations_that_need_more(noisy_lorenz):
    assert "short for x1, x2:" in warned(fit(noisy_lorenz, 0.01, max_degree=1), "`max_degree=1`")


@pytest.mark.slow
def test_hidden_variable_leaves_a_structured_residual(noisy_lorenz):
    assert "x1 is structured" in warned(fit(noisy_lorenz[:, :2], 0.01), "structured")


@pytest.mark.slow
def test_missing_function_leaves_a_structured_residual_until_it_is_given():
    x = iterate(lambda x: [3.05 * np.sin(x)], [0.3])
    assert '`functions="auto"`' in warned(fit(x), "structured")
    assert fit(x, functions="sin").report.warnings == []


@pytest.mark.slow
def test_noise_in_the_dynamics_is_not_structure():
    rng = np.random.default_rng(0)
    x = iterate(lambda x: [1 - 1.3 * x**2 + 0.02 * rng.normal()], [0.3])
    assert fit(x).report.warnings == []


def test_close_choice_names_the_rival():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 1)) + 0.01 * rng.normal(size=(200, 2))
    model = fit(x, y=x[:, 0] + 0.3 * rng.normal(size=200))
    warning = warned(model, "was close")
    assert "x0 in y0" in warning and "x1 in y0" in warning


def test_search_that_runs_out_of_stages_says_so(henon, monkeypatch):
    monkeypatch.setattr(stages, "MAX_STAGES", 1)
    monkeypatch.setattr(stages, "MAX_EXHAUSTIVE_STAGES", 1)
    assert "y0, y1 never settled" in warned(fit(henon[:-1], y=henon[1:]), "never settled")
