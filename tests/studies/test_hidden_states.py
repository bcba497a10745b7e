"""States that nobody measured are found, in the sparsest coordinates, and can be used."""

import numpy as np
import pytest
import sympy
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchisindy as ti
from experiments.subjects import solve, wells
from experiments.systems import noisy
from tests.records import assert_recovers, fit, iterate
from torchisindy.evidence.trajectory.fit import Estimate
from torchisindy.evidence.trajectory.noise import Noise
from torchisindy.language.system import System
from torchisindy.search import hidden
from torchisindy.search.coordinates import Coordinates

T = np.arange(120) * 0.25
HUNT = {"prey": {"prey": 0.9, "prey*fox": -1}, "fox": {"fox": -0.5, "prey*fox": 0.2}}


def hunt(start):
    return solve(lambda a, b: (0.9 * a - 0.3 * a * b, 0.2 * a * b - 0.5 * b), start, T)


def size(model):
    return sum(map(len, model.coefficients().values()))


@pytest.fixture(scope="module")
def from_prey():
    return fit(noisy(hunt([6, 2])[:, :1], 0.01), 0.25, names=["prey"], hidden=["fox"])


def test_predator_is_found_from_its_prey_and_its_scale_is_called_a_convention(from_prey):
    assert_recovers(from_prey, HUNT, rel=0.05)
    report = from_prey.report
    assert (report.verdict, report.warnings, report.left_out) == ("law", [], [])
    assert "scale and origin are a convention" in str(report)
    assert list(report.noise) == ["prey"]


def test_estimate_fills_in_a_gap_and_the_hidden_state(from_prey):
    true = hunt([4, 1])
    seen = noisy(true[:, :1], 0.02)
    seen[40:60] = np.nan
    assert from_prey.estimate(seen, 0.25) == pytest.approx(true * [1, 0.3], rel=0.08)


def test_free_run_and_forecast_take_and_give_the_measured_column(from_prey, tmp_path):
    from_prey.save(tmp_path / "model.json")
    model = ti.load(tmp_path / "model.json")
    true = hunt([4, 1])[:70, 0]
    seen = true + np.random.default_rng(1).normal(0, 0.02, 70)
    assert model.free_run(seen, warmup=40) == pytest.approx(true, abs=0.3)
    _, low, high = model.forecast(seen, warmup=40)
    assert ((low < seen) & (seen < high))[40:].mean() > 0.8
    assert np.median(high - low) < 0.5


def test_layer_simulation_and_export_take_all_states(from_prey):
    assert from_prey(torch.ones(5, 2, dtype=torch.float64)).shape == (5, 2)
    assert from_prey.simulate([6, 0.6], T)[:, 0].detach() == pytest.approx(
        hunt([6, 2])[:, 0], abs=0.2
    )
    assert from_prey.to_sympy()["fox"].free_symbols == set(sympy.symbols("prey fox"))
    assert from_prey.linearize([1.0, 1.0])[0].shape == (2, 2)


def test_refit_keeps_the_hidden_state_and_its_scale(from_prey):
    again = ti.refit(from_prey, noisy(hunt([3, 5])[:, :1], 0.01), 0.25)
    assert_recovers(again, HUNT, rel=0.05)
    assert again.signature.hidden == ("fox",)


def test_plot_draws_the_hidden_state_with_a_band(from_prey):
    figure = from_prey.plot(noisy(hunt([4, 1])[:, :1], 0.02), 0.25)
    [axes] = [each for each in figure.axes if each.get_ylabel() == "fox"]
    assert axes.lines[-1].get_ydata().max() == pytest.approx(
        0.3 * hunt([4, 1])[:, 1].max(), rel=0.1
    )
    assert len(axes.collections) == 1


def test_hidden_state_of_a_map_is_found():
    x = iterate(lambda x, y: [1 - 1.4 * x**2 + y, 0.3 * x], [0.1, 0.1], 200)
    model = fit(noisy(x[:, :1], 0.003), hidden=1)
    assert size(model) == 4
    assert model.coefficients()["x0"]["x0^2"] == pytest.approx(-1.4, rel=0.02)


@pytest.mark.slow
def test_hidden_state_that_acts_by_its_square_is_found():
    def rates(a, b):
        return 0.5 * (1 - a) - a * b**2, a * b**2 - 0.02 * b

    t = np.linspace(0, 10, 150)
    x = [noisy(solve(rates, s, t)[:, :1], 0.01, k) for k, s in enumerate([[1.4, 0.2], [0.3, 0.6]])]
    model = fit(x, t[1], hidden=1)
    assert size(model) <= 6
    assert "x0*h0^2" in model.coefficients()["x0"]


def epidemic():
    t = np.arange(50.0)
    sick = solve(lambda s, i: (-2e-3 * s * i, 2e-3 * s * i - 0.2 * i), [297, 3], t)[:, 1:]
    return np.c_[np.r_[297, np.full(49, np.nan)], noisy(sick, 0.02, 1)], t


EPIDEMIC = {"S": {"S*I": -2e-3}, "I": {"I": -0.2, "S*I": 2e-3}}


def test_column_with_one_value_is_hidden_and_obeys_what_is_known():
    known = {"include": {"S": ["S*I"], "I": ["S*I"]}, "constraints": ["S:S*I + I:S*I = 0"]}
    model = fit(*epidemic(), names=["S", "I"], **known)
    assert_recovers(model, EPIDEMIC, rel=0.08)
    assert not model.report.notes  # Its one value sets its scale.


def test_refit_recovers_from_guesses_that_are_far_off():
    written = ti.ISINDy.from_equations({"S": "-5*S*I", "I": "5*S*I - 30*I"})
    assert_recovers(ti.refit(written, *epidemic()), EPIDEMIC, rel=0.08)


def test_states_that_the_record_does_not_need_stay_empty_and_are_named():
    x, step, _ = wells(1, samples=50)
    model = fit(x, step, hidden=3)
    assert set(model.coefficients()["x0"]) == {"x0", "x0^2"}
    assert size(model) == 2
    assert any("no sign of h0, h1, h2" in warning for warning in model.report.warnings)


def test_record_that_lacks_a_state_is_told_of_hidden():
    warnings = fit(noisy(hunt([6, 2])[:, :1], 0.01), 0.25).report.warnings
    assert any("`hidden`" in warning for warning in warnings)


@pytest.mark.slow
def test_without_shifts_the_coordinates_are_not_the_sparsest(monkeypatch):
    def brusselator(x, y):
        return 1 - 4.03 * x + 3.1 * x**2 * y, 3.03 * x - 3.1 * x**2 * y

    t = np.linspace(0, 10, 150)
    starts = enumerate([[0.7, -1.4], [2.1, 1.3]])
    x = [noisy(solve(brusselator, start, t), 0.01, k)[:, :1] for k, start in starts]
    assert size(fit(x, t[1], hidden=1)) == 5
    monkeypatch.setattr(hidden, "of_free_origin", lambda *_: [])
    assert size(fit(x, t[1], hidden=1)) > 5


@given(st.integers(0, 10**6), st.booleans())
def test_shift_leaves_the_motion_of_the_measured_state_as_it_is(seed, is_flow):
    rng = np.random.default_rng(seed)
    model = ti.ISINDy.from_equations({"x": "x*h + h - x^2", "h": "1 + x - h^2"})
    equations = [{term: rng.normal() for term in each} for each in model.equations()]
    states = rng.normal(size=(5, 2))
    estimate = Estimate(equations, states, Noise(np.ones(2), np.ones((5, 2)), 0.0))

    def measured_rate(system, at):
        return ti.ISINDy.assemble(*System(model.signature, model.vocabulary, system)).predict(at)[
            :, 0
        ]

    shifts = list(Coordinates(estimate, states, is_flow, 9).shifts([1]))
    assert shifts
    for shifted in shifts[::3]:
        found = measured_rate(shifted.estimate.equations, shifted.factors)
        assert found == pytest.approx(measured_rate(equations, states), rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hidden": 9}, "`hidden` must be a whole number from 0 to 4"),
        ({"hidden": 1.5}, "a count or a list of names"),
        ({"hidden": ["x0"]}, "that name is taken"),
        ({"hidden": 1, "order": 2}, "itself a hidden state"),
        ({"hidden": 1, "beta": 0.1}, "`beta` needs regression rows"),
        ({"hidden": 1, "include": {"h1": ["x0"]}}, "none of x0, h0"),
    ],
)
def test_bad_wishes_are_refused_by_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        fit(hunt([6, 2])[:, :1], 0.25, **options)


def test_train_says_that_it_has_no_hidden_states():
    with pytest.raises(ValueError, match="which `fit` has"):
        ti.train(hunt([6, 2]), 0.25, hidden=1)


def test_functions_on_offer_do_not_hide_a_linear_law():
    t = np.arange(80) * 0.2
    model = fit(noisy(np.exp(-0.1 * t) * np.cos(1.5 * t), 0.02), t, hidden=1, functions=["sin"])
    assert size(model) == 3
