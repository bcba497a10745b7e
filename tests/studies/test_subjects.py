"""Coefficients that differ from run to run, around a typical value."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchisindy as ti
from experiments.subjects import solve, wells
from experiments.systems import noisy
from tests.records import assert_recovers, fit
from torchisindy import budget
from torchisindy.evidence.trajectory.effects import Effect
from torchisindy.evidence.trajectory.mixed_model import MixedModel

LOGISTIC = {"x0": {"x0": 0.9, "x0^2": -0.75}}


def varying(model):
    return {(name, term) for name, terms in model.report.spread.items() for term in terms}


@pytest.fixture(scope="module")
def plate():
    x, step, rates = wells(16)
    return fit(x, step), rates


def test_each_well_gets_its_own_rate_around_a_typical_one(plate):
    model, rates = plate
    assert_recovers(model, LOGISTIC, rel=0.15)
    assert [each["x0"]["x0"] for each in model.report.by_run] == pytest.approx(rates, rel=0.05)
    assert model.report.spread["x0"]["x0"] == pytest.approx(rates.std(), rel=0.2)
    assert (model.report.verdict, model.report.warnings) == ("law", [])
    assert "spread between runs" in str(model.report)


def test_pooled_wells_are_no_law():
    model = fit(*wells(6)[:2], vary=False)
    assert (model.report.spread, model.report.by_run) == ({}, [])
    assert model.report.verdict != "law"


@pytest.mark.parametrize("seed", range(3))
def test_wells_that_are_alike_share_their_coefficients(seed):
    model = fit(*wells(8, spread=0, seed=seed)[:2])
    assert_recovers(model, LOGISTIC, rel=0.03)
    assert not model.report.spread


def test_only_the_coefficient_that_differs_varies_even_in_sign():
    t = np.arange(40) * 0.2
    pushes = np.linspace(-1, 1.5, 6)
    runs = [solve(lambda x, v, p=p: (v, p - 2 * x - 0.3 * v), [1, 0], t) for p in pushes]
    model = fit([noisy(run, 0.02, k) for k, run in enumerate(runs)], 0.2)
    assert varying(model) == {("x1", "1")}
    assert [each["x1"]["1"] for each in model.report.by_run] == pytest.approx(pushes, abs=0.05)


def test_named_coefficient_varies_between_two_runs():
    x, step, rates = wells(2, seed=3)
    model = fit(x, step, vary={"x0": ["x0", "x0^2"]})
    assert [each["x0"]["x0"] for each in model.report.by_run] == pytest.approx(rates, rel=0.05)


def test_new_subject_is_learned_from_its_warmup_by_a_loaded_model(plate, tmp_path):
    plate[0].save(tmp_path / "model.json")
    model = ti.load(tmp_path / "model.json")
    assert model.report.by_run == plate[0].report.by_run
    x, _, _ = wells(10, seed=5)
    misses = {n: np.std([(model.free_run(run, warmup=n) - run)[15:] for run in x]) for n in (1, 15)}
    assert misses[15] < misses[1] / 4
    for warmup, widest in [(3, 2.0), (15, 0.2)]:
        _, low, high = np.swapaxes([model.forecast(run, warmup=warmup) for run in x], 0, 1)
        assert ((low < x) & (x < high))[:, warmup:].mean() > 0.8
        assert np.median(high - low) < widest


def test_refit_finds_the_spread_of_written_equations():
    model = ti.refit(ti.ISINDy.from_equations({"x0": "x0 - x0^2"}), *wells(8)[:2])
    assert varying(model) == {("x0", "x0"), ("x0", "x0^2")}


def test_plot_has_a_panel_for_each_subject(plate):
    figure = plate[0].plot(*wells(7)[:2])
    titles = [axes.get_title("left") for axes in figure.axes]
    assert [title for title in titles if title.startswith("run")] == [f"run {k}" for k in range(7)]


@pytest.mark.slow
def test_every_run_of_a_study_too_long_to_search_whole_has_its_own_rate(monkeypatch):
    monkeypatch.setitem(budget.LIMITS, "trajectory", budget.Limit(8, 8, 2500))
    x, step, rates = wells(60, samples=80)
    model = fit(x, step)
    assert_recovers(model, LOGISTIC, rel=0.15)
    assert [each["x0"]["x0"] for each in model.report.by_run] == pytest.approx(rates, rel=0.05)


@given(st.integers(0, 10**6))
def test_eliminated_offsets_give_the_gaussian_likelihood(seed):
    rng = np.random.default_rng(seed)
    table = rng.normal(size=(6, 3))
    effect = Effect(rng.uniform(0.1, 3), rng.normal(size=1), False)
    model = MixedModel((table.T @ table)[None], {(0, ()): 1.0, (0, (0,)): 1.0}, {(0, ()): effect})
    about_typical = table[:, 0] + table[:, 1] * effect.offsets
    covariance = np.eye(6) + effect.spread**2 * np.outer(table[:, 1], table[:, 1])
    squares = about_typical @ np.linalg.solve(covariance, about_typical)
    assert model.marginal().grams[0, 0, 0] == pytest.approx(squares)
    assert model.priced(0, 1e9).price == pytest.approx(np.linalg.slogdet(covariance)[1], abs=1e-5)


@pytest.mark.parametrize(
    ("runs", "options", "message"),
    [
        (1, {"vary": ["x0"]}, "needs several runs"),
        (3, {"vary": ["z"]}, "z"),
        (3, {"vary": {"y": ["x0"]}}, "`vary` names the equation 'y'"),
        (3, {"vary": True}, "must name terms"),
        (3, {"vary": ["x0"], "fixed": {"x0": {"x0": 1}}}, "cannot vary"),
    ],
)
def test_bad_wishes_are_refused_by_their_cause(runs, options, message):
    with pytest.raises(ValueError, match=message):
        fit(*wells(runs)[:2], **options)


@pytest.mark.slow
def test_theophylline_is_absorbed_from_a_hidden_gut(measured):
    table = measured("theophylline.csv").drop(columns="dose")
    model = fit(table, t="time", runs="subject", hidden=1)
    rates = np.sort(np.linalg.eigvals(model.linearize([1.0, 1.0])[0]))
    assert rates == pytest.approx([-1.57, -0.088], rel=0.3)  # Those of nlmixr2, given the form.
    assert len(model.report.by_run) == 12


@pytest.mark.slow
def test_a_spread_does_not_make_up_for_a_missing_function():
    t = np.arange(100) * 0.1
    runs = [solve(lambda x, v: (v, -np.sin(x) - 0.1 * v), [a, 0], t) for a in (1, 1.7, 2.4, 3)]
    model = fit([noisy(run, 0.002, k) for k, run in enumerate(runs)], 0.1, max_degree=3)
    assert (model.report.verdict, model.report.spread) == ("approximation", {})
