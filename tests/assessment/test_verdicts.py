"""A fit says whether there is a law, and which other terms would do."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchisindy as ti
from experiments.lawless import LAWLESS
from experiments.systems import LORENZ, integrate, noisy
from tests.records import HENON, assert_recovers, fit, terms
from tests.training.support import train
from torchisindy.discovery import lawless
from torchisindy.search.rivals import MOST_RIVALS, Alternative, likeliest


def is_coupled(model):
    return any(set(found) - {"1", name} for name, found in model.coefficients().items())


def hunt(state):
    prey, predator = state.T
    return np.stack(
        [0.9 * prey - 0.08 * prey * predator, 0.05 * prey * predator - 0.8 * predator], -1
    )


@pytest.mark.slow
@pytest.mark.parametrize("t", [1.0, None], ids=["flow", "map"])
@pytest.mark.parametrize("kind", LAWLESS)
def test_unrelated_series_get_no_law_and_no_coupling(kind, t):
    model = fit(LAWLESS[kind](np.random.default_rng(100)), t)
    assert (model.report.verdict, is_coupled(model)) == ("none", False)
    assert any(warning.startswith("No law") for warning in model.report.warnings)


@pytest.mark.slow
def test_a_lasso_on_random_walks_has_no_law():
    walks = np.random.default_rng(0).normal(size=(300, 3)).cumsum(0)
    assert fit(walks, beta=1e-3, max_degree=2).report.verdict == "none"


@pytest.mark.slow
def test_one_equation_of_a_lasso_is_enough_to_show_a_law(monkeypatch):
    asked, alone = set(), lawless.Judge.alone
    monkeypatch.setattr(lawless.Judge, "alone", lambda judge, v: asked.add(v) or alone(judge, v))
    model = fit(noisy(LORENZ.record(1000), 0.01), beta=0.1, max_degree=2)
    assert (model.report.verdict, len(asked)) == (None, 1)


@pytest.mark.slow
def test_without_the_lawless_rival_smooth_drifts_get_a_coupled_model(monkeypatch):
    monkeypatch.setattr(lawless, "applies", lambda *_: False)
    assert is_coupled(fit(LAWLESS["slow, clean drifts"](np.random.default_rng(100)), 1.0))


@pytest.mark.slow
def test_train_finds_no_law_in_random_walks():
    model = train(LAWLESS["random walks"](np.random.default_rng(0), (300, 2)), 1.0)
    assert all(stage.zeroed is not None for stage in model.report.stages)
    assert (model.report.verdict, is_coupled(model)) == ("none", False)


@pytest.mark.slow
def test_refit_keeps_the_terms_that_it_has_no_law_for():
    given = ti.ISINDy.from_equations({"x0": "x1 - x0*x1", "x1": "-x0 + x1^2"})
    with pytest.warns(ti.FitWarning, match="No law"):
        model = ti.refit(given, LAWLESS["random walks"](np.random.default_rng(0), (200, 2)), 1.0)
    assert model.report.verdict == "none"
    assert terms(model.coefficients()) == terms(given.coefficients())


def test_lawless_report_gives_the_noise_and_the_forcing():
    rng = np.random.default_rng(0)
    x = (0.5 * rng.normal(size=600)).cumsum() + 2 * rng.normal(size=600)
    report = fit(x, 0.25).report
    assert report.noise["x0"] == pytest.approx(2, rel=0.15)
    assert report.diffusion["x0"] == pytest.approx(0.5 / 0.25**0.5, rel=0.4)


@pytest.mark.parametrize("level", [0, 0.01])
def test_well_sampled_chaos_is_a_law(lorenz, henon, level):
    for model in (fit(noisy(lorenz, level), 0.01), fit(noisy(henon, level))):
        report = model.report
        assert (report.verdict, report.warnings) == ("law", [])
        assert report.rivals[0].coefficients == model.coefficients()
        assert str(report).startswith("Verdict: law.")


def test_decay_is_a_law_although_its_variable_depends_on_no_other():
    t = np.linspace(0, 5, 80)
    assert fit(noisy(np.exp(-t), 0.02), t).report.verdict == "law"


def test_terms_that_fit_alike_are_ambiguous_and_share_the_probability():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 1)) + 0.01 * rng.normal(size=(200, 2))
    report = fit(x, y=x[:, 0] + 0.3 * rng.normal(size=200)).report
    first, second = report.rivals[:2]
    assert report.verdict == "ambiguous"
    assert {*first.coefficients["y0"], *second.coefficients["y0"]} == {"x0", "x1"}
    assert second.probability > first.probability / 5
    assert "x0 in y0" in str(report).splitlines()[0]


@pytest.mark.slow
def test_law_that_the_dictionary_lacks_is_an_approximation():
    def swing(state):
        return np.stack([state[..., 1], -np.sin(state[..., 0])], -1)

    x = integrate(swing, np.array([2.5, 0.0]), 0.05, 600)
    assert fit(noisy(x, 0.001), 0.05, max_degree=1).report.verdict == "approximation"


def test_regression_on_noise_has_no_law():
    rng = np.random.default_rng(0)
    assert fit(rng.normal(size=(100, 3)), y=5 + rng.normal(size=100)).report.verdict == "none"


def test_written_equations_have_no_verdict():
    report = ti.ISINDy.from_equations(HENON, discrete=True).report
    assert (report.verdict, report.rivals) == (None, [])


def test_verdict_and_rivals_are_saved(tmp_path):
    t = np.linspace(0, 3, 40)
    model = fit(noisy(1 / (1 + np.exp(-t)), 0.1), t)
    model.save(tmp_path / "model.json")
    report = ti.load(tmp_path / "model.json").report
    assert len(report.rivals) > 1
    assert (report.verdict, report.rivals) == (model.report.verdict, model.report.rivals)


@given(st.lists(st.lists(st.floats(-5, 30), max_size=4), max_size=4))
def test_rivals_come_in_order_and_their_probabilities_add_up_to_one_at_most(lags):
    groups = [[Alternative(lag, {e: {}}) for lag in group] for e, group in enumerate(lags)]
    probabilities, changes = zip(*likeliest(groups), strict=True)
    assert changes[0] == {}
    assert list(probabilities) == sorted(probabilities, reverse=True)
    assert len(probabilities) <= MOST_RIVALS
    assert 0 < sum(probabilities) <= 1 + 1e-9


@pytest.mark.slow
def test_faint_term_of_lorenz_is_found_under_heavy_noise():
    """One record in ten is wrong, and nearly all are without the smoother."""
    exact = 0
    for seed in range(3):
        model = fit(noisy(LORENZ.record(1000), 0.4, seed), 0.01, max_degree=2)
        exact += terms(model.coefficients()) == terms(LORENZ.equations)
    assert exact >= 1


@pytest.mark.slow
def test_predators_counted_daily_through_two_cycles():
    x = integrate(hunt, np.array([4.0, 1.0]), 0.05, 400)[::20]
    model = fit(x + np.random.default_rng(0).normal(0, 1, x.shape), 1.0)
    law = {"x0": {"x0": 0.9, "x0*x1": -0.08}, "x1": {"x1": -0.8, "x0*x1": 0.05}}
    assert_recovers(model, law, rel=0.2)


def community(species, runs, step, visits, noise):
    """Return runs of species that each meet their next neighbour, and the true terms."""
    rng = np.random.default_rng(0)
    growth, pull = rng.uniform(0.5, 1.5, species), rng.choice([-0.4, 0.3], species)

    def rate(x):
        return x * (growth - x + pull * np.roll(x, -1, -1))

    x = integrate(rate, rng.uniform(0.05, 2, (runs, species)), step / 5, 5 * visits)[::5]
    names = [f"x{i}" for i in range(species)]
    pairs = ["*".join(names[j] for j in sorted([i, (i + 1) % species])) for i in range(species)]
    law = {name: {name, f"{name}^2", pair} for name, pair in zip(names, pairs, strict=True)}
    return list((x * (1 + noise * rng.normal(size=x.shape))).swapaxes(0, 1)), law


@pytest.mark.slow
@pytest.mark.parametrize(
    ("species", "runs", "step", "visits", "noise"),
    [(10, 30, 0.3, 5, 0.01), (24, 20, 0.05, 100, 0), (24, 20, 0.05, 100, 0.01)],
    ids=["few visits", "clean", "noise that is a share of the value"],
)
def test_wide_community(species, runs, step, visits, noise):
    x, law = community(species, runs, step, visits, noise)
    assert terms(fit(x, step).coefficients()) == law
