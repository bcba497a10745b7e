import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from experiments.subjects import trial, wells


def test_pharmacometric_table_goes_to_equations_a_forecast_and_a_simulation(run):
    trial(8).to_csv("trial.csv", index=False, na_rep=".")
    outcome = run("fit trial.csv --hidden gut -o model.json --plot fit.png")
    assert "gut' =" in outcome.out
    assert "Differs between runs in" in outcome.err
    assert "Note: gut was not measured" in outcome.err
    assert Path("fit.png").stat().st_size > 10_000

    new = trial(1, seed=9)
    new.to_csv("new.csv", index=False)
    table = pd.read_csv(io.StringIO(run("forecast model.json new.csv --warmup 6").out))
    assert list(table) == ["t", "DV", "DV_low", "DV_high"]
    assert new.DV[1:].between(table.DV_low[1:], table.DV_high[1:]).mean() >= 0.7

    Path("doses.csv").write_text("t,AMT\n0,100\n12.5,100\n24,0\n")
    out = run("simulate model.json --x0 0,0 --u doses.csv --dt 2 --steps 12").out
    level = pd.read_csv(io.StringIO(out)).DV
    assert len(level) == 13
    assert level[7] > level[1] > 2 * level[6]
    assert "Free run on new.csv" in run("refit model.json trial.csv --test new.csv").err


@pytest.mark.parametrize(
    ("flags", "varies"),
    [("--vary od", "od +-"), ("--vary od:od^2", "od^2 +-"), ("--no-vary", None)],
)
def test_vary_names_the_coefficients_or_pools_them(run, flags, varies):
    x, step, _ = wells(4, spread=0.02)
    times = np.tile(np.arange(25) * step, 4)
    pd.DataFrame({"well": np.repeat(range(4), 25), "t": times, "od": np.ravel(x)}).to_csv(
        "plate.csv", index=False
    )
    err = run(f"fit plate.csv --runs well {flags}").err
    assert f"runs in od: {varies}" in err if varies else "Differs" not in err


def test_one_dose_among_blanks_is_given_once(run):
    t = np.arange(40.0)
    level = 3 * np.exp(-0.1 * t) + 8 * np.exp(-0.1 * (t - 15)) * (t >= 15)
    pd.DataFrame({"t": t, "c": level, "dose": np.where(t == 15, 4, np.nan)}).to_csv(
        "one.csv", index=False
    )
    found = json.loads(run("fit one.csv --impulses dose --json").out)
    assert found["c"] == pytest.approx({"c": -0.1, "dose": 2}, rel=1e-3)


def test_contradicting_flags_are_refused(run):
    pd.DataFrame({"t": range(20), "c": np.exp(-np.arange(20.0) / 9)}).to_csv("c.csv", index=False)
    outcome = run("fit c.csv --vary c --no-vary")
    assert outcome.code
    assert "contradict" in outcome.err
