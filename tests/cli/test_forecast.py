import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def noisy_spring(run, spring):
    spring[["x", "v"]] += np.random.default_rng(0).normal(0, 0.01, (len(spring), 2))
    spring[:160].to_csv("past.csv", index=False)
    run("fit past.csv -o model.json")
    return spring


def test_steps_go_beyond_the_file_with_a_band_and_a_picture(run, noisy_spring):
    outcome = run("forecast model.json past.csv --steps 80 --plot band.png")
    table = pd.read_csv(io.StringIO(outcome.out))
    assert list(table) == ["t", "x", "x_low", "x_high", "v", "v_low", "v_high"]
    np.testing.assert_allclose(table.t, noisy_spring.t)
    assert noisy_spring.x.between(table.x_low, table.x_high)[160:].mean() > 0.85
    assert Path("band.png").stat().st_size > 10_000


def test_future_inputs_are_rows_with_blank_variables(run):
    u = np.random.default_rng(0).normal(size=200)
    x = np.zeros(200)
    for k in range(199):
        x[k + 1] = 0.8 * x[k] + u[k]
    table = pd.DataFrame({"level": x + 0.01 * np.roll(u, 50), "pump": u})
    table[:150].to_csv("past.csv", index=False)
    table.assign(level=table.level[:150]).to_csv("plan.csv", index=False)
    run("fit past.csv --u pump -o model.json")
    assert run("forecast model.json plan.csv -o ahead.csv").code == 0
    np.testing.assert_allclose(pd.read_csv("ahead.csv").level[150:], x[150:], atol=0.03)
    assert "future inputs" in run("forecast model.json past.csv --steps 5").err


@pytest.mark.parametrize(
    ("flags", "message"),
    [("", "say what to forecast"), ("--steps 5 --level 95", "between 0 and 1")],
)
def test_bad_flags_name_the_cause(run, noisy_spring, flags, message):
    outcome = run(f"forecast model.json past.csv {flags}")
    assert outcome.code != 0 and message in outcome.err


def test_a_file_in_another_unit_of_time_gets_a_warning(run, noisy_spring):
    noisy_spring[:10].eval("t = 60 * t").to_csv("seconds.csv", index=False)
    assert "--time-unit" in run("forecast model.json seconds.csv --steps 2").err
    assert "--time-unit" not in run("forecast model.json past.csv --steps 2").err
