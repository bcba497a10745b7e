"""`include`, `exclude`, `fixed`, `max_degree` and `refit`."""

import numpy as np
import pandas as pd
import pytest

import torchisindy as ti
from experiments.systems import LORENZ, noisy
from tests.records import HENON, assert_recovers, fit, terms

either_search = pytest.mark.parametrize("beta", [None, 1e-3])


@pytest.fixture(scope="module")
def x(henon):
    return noisy(henon, 0.001)


@either_search
def test_included_term_stays_in_every_equation(x, beta):
    assert all("x1^3" not in e for e in fit(x, beta=beta).coefficients().values())
    assert all("x1^3" in e for e in fit(x, beta=beta, include=["x1^3"]).coefficients().values())


@either_search
def test_terms_can_be_included_by_equation_in_any_spelling(x, beta):
    found = fit(x, beta=beta, include={"x1": "x1*x0*x1"}).coefficients()
    assert "x0*x1^2" in found["x1"]
    assert "x0*x1^2" not in found["x0"]


def test_included_term_is_not_shrunk_by_beta(henon):
    found = fit(henon, beta=10, include={"x1": ["x0"]}).coefficients()
    assert found["x1"]["x0"] == pytest.approx(0.3)
    assert set(found["x0"]) == {"1"}


def test_constant_can_be_included(x):
    assert terms(fit(x, include="1").coefficients()) == {**terms(HENON), "x1": {"1", "x0"}}


@pytest.mark.slow
@either_search
@pytest.mark.parametrize("term", ["1", "x1", "x0^2"])
def test_excluded_term_never_enters(x, beta, term):
    assert term in fit(x, beta=beta).coefficients()["x0"]
    found = fit(x, beta=beta, exclude={"x0": [term]}).coefficients()
    assert found["x0"] and term not in found["x0"]
    assert found["x1"]["x0"] == pytest.approx(0.3, rel=0.02)


@either_search
def test_excluded_term_may_still_have_children(x, beta):
    found = fit(x, beta=beta, exclude={"x0": ["x0"]}).coefficients()
    assert found["x0"]["x0^2"] == pytest.approx(-1.4, rel=0.01)


@either_search
def test_excluding_everything_leaves_empty_equations(x, beta):
    model = fit(x, beta=beta, max_degree=1, exclude=["1", "x0", "x1"])
    assert model.coefficients() == {"x0": {}, "x1": {}}


@pytest.mark.slow
@either_search
def test_excluding_everything_from_one_equation_leaves_the_other(x, beta):
    found = fit(x, beta=beta, max_degree=1, exclude={"x0": ["1", "x0", "x1"]}).coefficients()
    assert found["x0"] == {}
    assert found["x1"]["x0"] == pytest.approx(0.3, rel=0.02)


@either_search
@pytest.mark.parametrize("term", ["1", "x1", "x0^2"])
def test_fixed_coefficient_is_kept_and_the_rest_fit_around_it(x, beta, term):
    found = fit(x, beta=beta, fixed={"x0": {term: HENON["x0"][term]}}).coefficients()["x0"]
    assert found[term] == HENON["x0"][term]
    assert {t: found[t] for t in HENON["x0"]} == pytest.approx(HENON["x0"], rel=0.02)


@pytest.mark.slow
@either_search
def test_fixed_coefficient_is_kept_even_if_it_is_wrong(x, beta):
    assert fit(x, beta=beta, fixed={"x1": {"x0": 0.5}}).coefficients()["x1"]["x0"] == 0.5


@pytest.mark.slow
@either_search
def test_term_fixed_at_zero_is_absent(x, beta):
    assert "x1" not in fit(x, beta=beta, fixed={"x0": {"x1": 0}}).coefficients()["x0"]


@pytest.mark.parametrize("names", [["x1"], ["x0", "x1", "x2"]])
def test_wholly_fixed_equations_gain_no_terms(noisy_lorenz, names):
    fixed = {name: LORENZ.equations[name] for name in names}
    model = fit(noisy_lorenz, 0.01, fixed=fixed)
    assert_recovers(model, LORENZ.equations)
    assert {name: model.coefficients()[name] for name in names} == fixed


@either_search
def test_include_exclude_and_fixed_work_together(x, beta):
    wishes = {"include": ["x1"], "exclude": {"x1": ["1"]}, "fixed": {"x0": {"x1": 1.0}}}
    found = fit(x, beta=beta, **wishes).coefficients()
    assert found["x0"]["x1"] == 1
    assert "x1" in found["x1"] and "1" not in found["x1"]


@either_search
def test_required_term_may_exceed_max_degree(x, beta):
    found = fit(x, beta=beta, max_degree=1, include={"x0": ["x0^2"]}).coefficients()
    assert found["x0"]["x0^2"] == pytest.approx(-1.4, rel=0.01)


def test_wishes_for_all_equations_spare_the_definition_of_velocity():
    model = fit(np.cos(np.arange(1000) * 0.05), 0.05, order=2, include=["x0"], exclude=["x0_dot"])
    assert_recovers(model, {"x0": {"x0_dot": 1}, "x0_dot": {"x0": -1}})


@pytest.mark.slow
@either_search
def test_no_term_exceeds_max_degree(noisy_lorenz, beta):
    equations = fit(noisy_lorenz, 0.01, beta=beta, max_degree=1).equations()
    assert max(len(term) for equation in equations for term in equation) == 1


def test_generous_max_degree_adds_no_terms(noisy_lorenz):
    assert_recovers(fit(noisy_lorenz, 0.01, max_degree=20), LORENZ.equations)


@pytest.mark.slow
def test_refit_keeps_the_terms_and_fits_new_coefficients(noisy_lorenz):
    model = fit(noisy_lorenz, 0.01)
    halved = {name: {t: c / 2 for t, c in e.items()} for name, e in LORENZ.equations.items()}
    assert_recovers(ti.refit(model, noisy_lorenz, 0.02), halved)
    assert_recovers(model, LORENZ.equations)


def test_refit_neither_adds_nor_drops_a_term(x):
    written = ti.ISINDy.from_equations({"x0": "1 + x0^2", "x1": "x0 + x1"}, discrete=True)
    with pytest.warns(ti.FitWarning, match="residual of x0 is structured"):
        model = ti.refit(written, x)
    assert terms(model.coefficients()) == terms(written.coefficients())
    assert model.coefficients()["x1"] == pytest.approx({"x0": 0.3, "x1": 0}, abs=1e-3)


def test_refit_matches_columns_by_name(x):
    written = ti.ISINDy.from_equations({"a": "1 + b + a^2", "b": "a"}, discrete=True)
    frame = pd.DataFrame({"other": np.arange(len(x)), "b": x[:, 1], "a": x[:, 0]})
    assert_recovers(ti.refit(written, frame), {"a": {"1": 1, "b": 1, "a^2": -1.4}, "b": {"a": 0.3}})


def test_refit_keeps_lags_and_order(henon):
    lagged = fit(henon[:500, 0], lags=2)
    assert_recovers(ti.refit(lagged, henon[500:, 0]), lagged.coefficients(), rel=1e-9)
    t = np.arange(1000) * 0.05
    slow = fit(np.exp(-0.1 * t) * np.cos(t), t, order=2)
    fast = ti.refit(slow, np.exp(-0.1 * t) * np.cos(2 * t), t)
    assert_recovers(fast, {"x0": {"x0_dot": 1}, "x0_dot": {"x0": -4.01, "x0_dot": -0.2}})


@pytest.mark.filterwarnings("ignore::torchisindy.FitWarning")
def test_refit_of_a_model_with_no_terms_has_none(x):
    assert ti.refit(ti.ISINDy(2, discrete=True), x).coefficients() == {"x0": {}, "x1": {}}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": np.ones((50, 2))}, "the model is a flow, which needs `t`"),
        ({"x": np.ones((50, 3)), "t": 1}, r"variables are \('a', 'b'\), but `x` has"),
        ({"x": np.ones((50, 2)), "t": 1, "u": np.ones(50)}, r"controls are \(\), but `u` has"),
    ],
)
def test_refit_refuses_a_record_of_another_shape(arguments, message):
    with pytest.raises(ValueError, match=message):
        ti.refit(ti.ISINDy.from_equations({"a": "b", "b": "-a"}), **arguments)
