from io import StringIO

import numpy as np
import pandas as pd
import pytest

import torchisindy as ti


@pytest.fixture
def simulate(run):
    def simulate(flags):
        outcome = run(f"simulate model.json {flags}")
        assert (outcome.code, outcome.err) == (0, "")
        return pd.read_csv(StringIO(outcome.out))

    return simulate


def save(equations, **keywords):
    ti.ISINDy.from_equations(equations, **keywords).save("model.json")


@pytest.mark.parametrize("flags", ["--x0 2,0 --steps 6", "--x0 v=0,x=2 --until 0.3"])
def test_flow_retraces_its_record_at_the_fitted_step(flags, run, simulate, spring):
    run("fit spring.csv -o model.json")
    pd.testing.assert_frame_equal(simulate(flags), spring[:7], atol=1e-5)


def test_output_file_reads_back(run):
    save({"x": "-x"})
    assert run("simulate model.json --x0 -1 --dt 0.1 --until 0.3 -o path.csv").out == ""
    table = ti.read("path.csv")
    assert list(table.t) == [0, 0.1, 0.2, 0.3]
    np.testing.assert_allclose(table.x.x, -np.exp(-table.t), rtol=1e-6)


def test_map_with_lags_starts_from_its_samples_oldest_first(simulate):
    save({"x": "x + x_lag1"}, discrete=True)
    for x0 in ("1,2", "x=2,x_lag1=1"):
        found = simulate(f"--x0 {x0} --steps 3").to_dict("list")
        assert found == {"step": [0, 1, 2, 3, 4], "x": [1, 2, 3, 5, 8]}


def test_controls_come_from_a_file_at_any_step(run, simulate, forced):
    run("fit forced.csv --u force -o model.json")
    found = simulate("--x0 2,0 --u forced.csv --dt 0.1 --until 2")
    np.testing.assert_allclose(found, forced[["t", "x", "v"]][:41:2], atol=1e-3)


def test_controls_without_time_are_one_row_a_step(simulate):
    save({"x": "x + push"}, discrete=True, controls=["push"])
    pd.DataFrame({"push": [1, 10, 100]}).to_csv("push.csv", index=False)
    assert list(simulate("--x0 0 --u push.csv").x) == [0, 1, 11]


def test_explicit_time_needs_no_file(simulate):
    save({"x": "2*t"}, controls=["t"])
    np.testing.assert_allclose(simulate("--x0 1 --start 1 --dt 1 --steps 2").x, [1, 4, 9])


def test_divergence_is_a_warning(run):
    save({"x": "x^2"}, discrete=True)
    outcome = run("simulate model.json --x0 10 --steps 12")
    assert outcome.out.endswith("12,NaN\n")
    assert outcome.err.startswith("Warning: the simulation diverged")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--x0 1 --dt 1 --steps 1", "--x0 needs a value for each of x, v, but has 1"),
        ("--x0 x=1,w=2 --dt 1 --steps 1", "--x0 must name x, v"),
        ("--x0 1,one --dt 1 --steps 1", "--x0 needs a finite number"),
        ("--x0 1,0 --steps 1", "give one with --dt"),
        ("--x0 1,0 --dt 1", "--steps or --until"),
        ("--x0 1,0 --dt 1 --steps 1 --until 1", "choose one"),
        ("--x0 1,0 --dt 1 --until -1", "from the time 0 until -1"),
        ("--x0 1,0 --dt 1 --steps 1", "needs the control 'force'"),
        ("--x0 1,0 --dt 1 --steps 20 --u forced.csv", "from 0 to 11.95"),
        ("--x0 1,0 --dt 1 --u forced.csv -o forced.csv", "also an input"),
    ],
)
def test_bad_input_gets_one_line_that_names_it(flags, message, refusal, forced):
    save({"x": "v", "v": "force - x"}, controls=["force"])
    assert message in refusal(f"simulate model.json {flags}")
