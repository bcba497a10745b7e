import inspect
import json
import os
from pathlib import Path

import numpy as np
import pytest

import torchisindy as ti
from tests.data.files.forms import FORMS

SPRING = "x' = 1*v\nv' = -2*x - 0.3*v\n"


def test_equations_go_to_standard_output_and_what_was_read_and_the_verdict_do_not(run, spring):
    outcome = run("fit spring.csv")
    assert (outcome.code, outcome.out) == (0, SPRING)
    assert outcome.err == (
        "Read spring.csv: 240 rows x 2 columns; time from 't'. Fitting a flow of x, v.\n"
        "Verdict: law. The equations account for the record down to its noise, and no other terms "
        "come close.\n"
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
def test_every_file_form_gives_the_clean_files_equations(name, run, spring, tmp_path):
    form = FORMS[name]
    outcome = run("fit", form.save(spring, tmp_path))
    expected = SPRING if form.named else SPRING.replace("x", "x0").replace("v", "x1")
    assert outcome.out.lower() == expected
    assert form.says in outcome.err


def test_lynx_and_hare_need_no_flag(run):
    path = Path(os.environ.get("TORCHISINDY_DATA", "")) / "lynx_hare.csv"
    if not path.is_file():
        pytest.skip("needs lynx_hare.csv in the folder named by TORCHISINDY_DATA")
    outcome = run("fit --json", path)
    found = json.loads(outcome.out)
    assert found["hare"]["hare*lynx"] < 0 < found["lynx"]["hare*lynx"]
    assert sum(map(len, found.values())) <= 6
    assert outcome.err.count("Verdict: ambiguous") == 1


def test_file_without_time_is_a_map(run, logistic):
    outcome = run("fit logistic.csv")
    assert outcome.out == "p[k+1] = 3.9*p - 3.9*p^2\n"
    assert "Fitting a map of p" in outcome.err


@pytest.mark.parametrize("flag", ["--discrete", "--lags 2 --columns x"])
def test_discrete_and_lags_make_a_map_despite_a_time_column(flag, run, spring):
    outcome = run(f"fit spring.csv {flag}")
    assert outcome.out.startswith("x[k+1] = ")
    assert "Fitting a map" in outcome.err


@pytest.mark.parametrize("flag", ["--dt", "--t"])
def test_step_makes_a_flow_of_a_file_without_time(flag, run, spring):
    spring.drop(columns="t").to_csv("bare.csv", index=False)
    assert run(f"fit bare.csv {flag} 0.05").out == SPRING


def test_several_files_are_runs_whose_columns_match_by_name(run, record, spring):
    other = record("other.csv", lambda t, x, v: -2 * x - 0.3 * v, start=(0, -1))
    other[["v", "t", "x"]].rename(columns=str.upper).to_csv("other.csv", index=False)
    outcome = run("fit spring.csv other.csv --report")
    assert outcome.out.startswith(SPRING)
    assert "480 samples in 2 runs" in outcome.out


def test_controls_are_read_although_columns_leaves_them_out(run, forced):
    outcome = run("fit forced.csv --columns x --u Force --order 2 --names q")
    assert outcome.out == "q' = 1*q_dot\nq_dot' = -2*q - 0.3*q_dot + 1*force\n"


def test_time_column_may_be_a_control(run, record):
    record("ramp.csv", lambda t, x, v: -2 * x + np.sin(3 * t))
    outcome = run("fit ramp.csv --u t --functions sin(3*t),cos(3*t)")
    assert outcome.out == "x' = 1*v\nv' = -2*x + 1*sin(3*t)\n"


def test_targets_make_a_regression(run, spring):
    spring.assign(energy=spring.x**2 + spring.v**2 / 2).to_csv("energy.csv", index=False)
    outcome = run("fit energy.csv --y energy")
    assert outcome.out == "energy = 1*x^2 + 0.5*v^2\n"
    assert "a regression of energy on x, v" in outcome.err


@pytest.mark.slow
def test_terms_are_given_for_all_equations_or_for_one(run, spring):
    flags = "--include x*v --include v:1 --exclude v:v --fixed x^3=0.25,x:v=1.5"
    found = json.loads(run(f"fit spring.csv --json {flags}").out)
    assert found["x"]["x^3"] == found["v"]["x^3"] == 0.25
    assert found["x"]["v"] == 1.5
    assert "x*v" in found["x"]
    assert {"x*v", "1"} <= found["v"].keys()
    assert "v" not in found["v"]


def test_flags_give_what_the_keywords_give(run, spring):
    found = json.loads(run("fit spring.csv --json --beta 0.01 --no-expand --max-degree 2").out)
    model = ti.fit(spring[["x", "v"]], spring.t, beta=0.01, expand=False, max_degree=2)
    assert found == {name: pytest.approx(terms) for name, terms in model.coefficients().items()}


def test_every_keyword_has_a_flag(run):
    keywords = {*inspect.signature(ti.fit).parameters, *inspect.signature(ti.read).parameters}
    flags = run("fit --help").out.replace(",", " ").split()
    assert {f"--{name.replace('_', '-')}" for name in keywords - {"x", "path"}} <= set(flags)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("absent.csv", "absent.csv: No such file"),
        ("spring.csv logistic.csv", "logistic.csv has none: give its step with --dt"),
        ("spring.csv forced.csv", "forced.csv has the variables x, v, force"),
        ("spring.csv --dt 0.1", "--dt is for files with no time column"),
        ("logistic.csv --dt 0", "--dt must be positive"),
        ("logistic.csv --order 2", "--order 2 is for flows"),
        ("spring.csv --u w", "--u names 'w', but the columns are x, v, t"),
        ("spring.csv --u x --y v", "no column to be a variable"),
        ("spring.csv --u x --y x", "both --u and --y"),
        ("spring.csv --names a", "--names has 1 names"),
        ("spring.csv --time t --no-time", "contradict"),
        ("spring.csv --fixed x:v", "--fixed needs the form NAME=VALUE"),
        ("spring.csv --fixed x:v=one", "--fixed needs a finite number"),
        ("spring.csv --include w:x", "--include names the equation 'w'"),
        ("spring.csv --max-degree 0", "--max-degree must be a whole number"),
        ("spring.csv --functions log", "log"),
        ("spring.csv --device abacus", "--device abacus cannot be used"),
    ],
)
def test_bad_input_gets_one_line_that_names_it(flags, message, refusal, spring, forced, logistic):
    assert message in refusal(f"fit {flags}")


@pytest.mark.slow
def test_constraints_and_numbers_have_flags(run, spring):
    assert run("fit spring.csv --constraints x:v=1,v:v<=-0.3 --functions auto").out == SPRING
    assert "contradict" in run("fit spring.csv --constraints x:v=1 --constraints x:v<=0").err
