import json

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import torchisindy as ti


def test_refit_keeps_the_terms_and_finds_its_controls_by_name(run, forced):
    ti.ISINDy.from_equations({"x": "v", "v": "force - x - v"}, controls=["force"]).save(
        "guess.json"
    )
    outcome = run("refit guess.json forced.csv --json -o fitted.json")
    assert json.loads(outcome.out)["v"] == pytest.approx({"x": -2, "v": -0.3, "force": 1}, rel=1e-3)
    assert ti.load("fitted.json").coefficients() == json.loads(outcome.out)


def test_test_file_gets_the_error_of_a_free_run(run, spring):
    spring.assign(x=spring.x + 0.5 * (spring.t > 0)).to_csv("shifted.csv", index=False)
    last = run("fit spring.csv --test shifted.csv").err.splitlines()[-1]
    assert last.startswith("Free run on shifted.csv, RMS error: x 0.499 (")


def test_bad_test_file_is_refused_before_the_fit(refusal, spring):
    assert "absent.csv" in refusal("fit spring.csv --test absent.csv")
    assert "--test" in refusal("fit spring.csv --warmup 5")


def test_hold_is_saved_and_used_by_simulate(run, tmp_path):
    table = pd.DataFrame({"t": range(12), "u": [0, 2, 1, 1, 5, 0, 3, 4, 1, 0, 2, 2]})
    table.assign(x=table.u.cumsum() - table.u).to_csv(tmp_path / "tank.csv", index=False)
    run("fit tank.csv --u u --hold -o tank.json")
    run("simulate tank.json --x0 0 --u tank.csv --dt 0.5 --until 2 -o path.csv")
    assert list(pd.read_csv("path.csv").x) == pytest.approx([0, 0, 0, 1, 2], abs=1e-6)


@pytest.mark.parametrize("flags", ["--lags auto", "--u-lags v:3..3,-1..-1", "--u-lags -1..3"])
def test_lagged_controls_are_fitted_tested_and_simulated(flags, run):
    v = np.random.default_rng(0).normal(size=200)
    table = pd.DataFrame({"v": v, "y": lfilter([0.2, 0, 0, 0, 1], [1, -0.5], v)})
    table.to_csv("machine.csv", index=False)
    outcome = run(f"fit machine.csv --u v {flags} --json --test machine.csv -o model.json")
    assert json.loads(outcome.out)["y"] == pytest.approx({"y": 0.5, "v_lag3": 1, "v_next": 0.2})
    assert "Free run on machine.csv" in outcome.err
    run("simulate model.json --x0 0 --u machine.csv -o path.csv")
    assert pd.read_csv("path.csv").y[50:].tolist() == pytest.approx(table.y[50:].tolist())
