"""Jumps in the state, logged or not, and samples that only look like faults."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchisindy as ti
from experiments.subjects import concentration, solve, trial
from experiments.systems import noisy
from tests.records import assert_recovers, fit
from torchisindy.discovery import plan

T = np.arange(0, 60, 0.5)
GIVEN = np.array([0, 10, 25, 32, 48.0])


def injected(amount):
    level = concentration(T + 1e-9, GIVEN, amount, 0, 0.2, 2)
    return level * (1 + 0.02 * np.random.default_rng(0).normal(size=len(T))), amount * np.isin(
        T, GIVEN
    )


def jumps(model):
    return [what for what in model.report.left_out if "in the state" in what]


@pytest.fixture(scope="module")
def dosed():
    x, dose = injected(40.0)
    return fit(x, T, u={"dose": dose})


def test_dose_column_is_recognised_and_its_coefficient_is_the_jump_for_a_unit(dosed):
    assert dosed.signature.impulses == ("dose",)
    assert_recovers(dosed, {"x0": {"x0": -0.2, "dose": 0.5}}, rel=0.03)
    assert (dosed.report.verdict, dosed.report.left_out) == ("law", [])


@pytest.mark.parametrize("start", [0.0, 20.0], ids=["at rest", "after the first dose"])
def test_simulation_jumps_alike_with_and_without_a_gradient(dosed, start):
    x, dose = injected(40.0)
    with torch.no_grad():
        compiled = dosed.simulate([start], T, dose[:, None])
    amounts = torch.tensor(dose[:, None], requires_grad=True)
    path = dosed.simulate([start], T, amounts)
    assert compiled[:, 0] == pytest.approx(x, rel=0.1)
    torch.testing.assert_close(path.detach(), compiled, rtol=1e-5, atol=1e-6)
    path[20, 0].backward()
    assert amounts.grad[20, 0] == pytest.approx(0.5, rel=0.03)


def test_impulses_need_a_row_for_each_time(dosed):
    with pytest.raises(ValueError, match="a row for each of the times"):
        dosed.simulate([1.0], T, lambda t: [0.0])


def test_pulse_that_is_held_for_a_step_is_no_dose():
    u = 3.0 * np.isin(T, GIVEN)
    x = np.zeros(len(T))
    for k in range(len(T) - 1):
        x[k + 1] = x[k] * np.exp(-0.1) + u[k] * (1 - np.exp(-0.1)) / 0.2
    model = fit(noisy(x, 0.01), T, u=u)
    assert (model.signature.impulses, jumps(model)) == ((), [])
    assert_recovers(model, {"x0": {"x0": -0.2, "u0": 1}}, rel=0.03)


@pytest.mark.parametrize("amount", [10, 12.5, 100], ids=["most of a turn", "a turn", "more"])
def test_doses_that_nobody_logged_are_found_and_are_no_angle(amount):
    model = fit(injected(amount)[0], T)
    assert_recovers(model, {"x0": {"x0": -0.2}}, rel=0.03)
    [said] = model.report.left_out
    assert said.startswith("4 jumps in the state")
    assert said.endswith("sample 20, sample 50, sample 64, sample 96")


def test_experiments_that_were_appended_to_one_another_are_told_apart():
    t = np.arange(60) * 0.1
    parts = [solve(lambda x, v: (v, -3 * x - 0.4 * v), s, t) for s in ([2, 0], [-1, 3], [3, 1])]
    model = fit(noisy(np.vstack(parts), 0.01), 0.1)
    assert_recovers(model, {"x0": {"x1": 1}, "x1": {"x0": -3, "x1": -0.4}}, rel=0.03)
    assert jumps(model)[0].endswith("sample 60, sample 120")


def test_steep_front_of_the_law_itself_is_no_jump():
    t = np.arange(300) * 0.1
    x = solve(lambda x, y: (8 * (y + x - x**3 / 3), -x / 8), [2, 0], t)
    assert not jumps(fit(noisy(x, 0.005), 0.1))


def test_last_sample_of_a_schedule_is_kept():
    t, rng = np.array([0, 1, 2, 3, 4, 5, 6, 8, 48.0]), np.random.default_rng(0)
    x = [5 * np.exp(-0.05 * t + 0.04 * rng.normal(size=9))[:, None] for _ in range(4)]
    model = fit(x, [t] * 4)
    assert not model.report.left_out
    assert_recovers(model, {"x0": {"x0": -0.05}}, rel=0.03)


def test_model_gives_back_the_noisy_top_of_a_peak_but_not_a_true_spike(monkeypatch):
    t = np.arange(60.0)
    x = solve(lambda s, i: (-5e-4 * s * i, 5e-4 * s * i - 0.15 * i), [995, 5], t)[:, 1:]
    x *= 1 + 0.03 * np.random.default_rng(0).normal(size=x.shape)
    assert not fit(x, t, order=2, max_degree=2).report.left_out
    spiked = noisy(5 * np.exp(-0.05 * t)[:, None], 0.01)
    spiked[30] += 2
    assert fit(spiked, t).report.left_out == ["1 isolated spike"]
    monkeypatch.setattr(plan, "vindicated", lambda *_: None)
    assert fit(x, t, order=2, max_degree=2).report.left_out


def test_dose_at_the_time_of_a_sample_is_not_averaged_with_it():
    table = trial(1, oral=False, doses=(0, 12, 24), times=np.arange(1, 37), spread=0)
    table = table[["TIME", "DV", "AMT"]].fillna({"AMT": 0})
    jump = fit(table, t="TIME", u="AMT").coefficients()["DV"]["AMT"]
    assert jump == pytest.approx(1 / 30, rel=0.1)


@pytest.fixture(scope="module")
def oral(tmp_path_factory):
    path = tmp_path_factory.mktemp("trial") / "trial.csv"
    trial(10).to_csv(path, index=False, na_rep=".")
    table = ti.read(path)
    return fit(table.x, table.t, u=table.impulses, impulses=table.impulses, hidden=["gut"])


def test_oral_doses_pass_through_a_hidden_state_at_each_subjects_own_rates(oral):
    slopes, by_dose = oral.linearize([1.0, 1.0], [0.0])
    assert np.sort(np.linalg.eigvals(slopes)) == pytest.approx([-1.2, -0.15], rel=0.3)
    assert by_dose[:, 0] == pytest.approx([0, 1.2 / 30], rel=0.35)
    assert oral.report.spread
    assert not oral.report.left_out


def test_new_subject_is_forecast_from_its_dose_alone(oral):
    t = np.array([0, 1, 2, 4, 8, 24.0])
    blank = pd.DataFrame({"DV": np.nan, "AMT": [150] + [np.nan] * 5})
    path, low, high = (each[1:, 0] for each in oral.forecast(blank, t))
    typical = concentration(t[1:], [0], 150, 1.2, 0.15, 30)
    assert path[:4] == pytest.approx(typical[:4], rel=0.3)
    assert (low < 0.8 * typical).all()
    assert ((1.2 * typical < high) & (high < 20)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"impulses": ["pill"]}, "names 'pill', but the controls are dose"),
        ({"impulses": ["dose"], "discrete": True}, "`impulses` is for flows"),
        ({"impulses": 3}, "must list names"),
    ],
)
def test_bad_wishes_are_refused_by_their_cause(options, message):
    x, dose = injected(40.0)
    with pytest.raises(ValueError, match=message):
        fit(x, T, u={"dose": dose}, **options)


def test_trough_and_dose_of_one_time_stay_two_rows_along_a_record(dosed):
    rows = {"t": [0, 1, 1, 2], "x0": [5, np.nan, np.nan, np.nan], "dose": [0, 0, 10, 0]}
    trough = 5 * np.exp(-0.2)
    expected = [5, trough, trough + 5, (trough + 5) * np.exp(-0.2)]
    assert dosed.free_run(pd.DataFrame(rows), t="t")[:, 0] == pytest.approx(expected, rel=0.03)


def test_subject_far_from_the_others_is_followed_with_a_warning(oral):
    t = np.array([0, 0.5, 1, 2, 4, 8, 12])
    values = np.r_[np.nan, concentration(t[1:], [0], 100 * 30, 1.2, 0.15, 30)]
    with pytest.warns(ti.FitWarning, match="unlike those that were fitted"):
        path = oral.free_run(values, t, [100] + [0] * 6, warmup=6)
    assert path[1:5] == pytest.approx(values[1:5], rel=0.3)


def test_picture_and_estimate_start_anew_at_a_jump_that_nobody_logged():
    x = injected(100)[0]
    model = fit(x, T)
    assert model.estimate(x, T)[:, 0] == pytest.approx(x, rel=0.1)
    assert model.plot(x, T).axes[0].lines[1].get_ydata() == pytest.approx(x, rel=0.15)
