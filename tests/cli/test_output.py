import json
import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest

import torchisindy as ti


def test_json_stands_alone_on_standard_output(run, spring):
    outcome = run("fit spring.csv --json --report -o model.json")
    assert json.loads(outcome.out) == ti.load("model.json").coefficients()
    assert "standard errors" in outcome.err


def test_show_prints_what_fit_printed(run, spring):
    fitted = run("fit spring.csv --report --save model.json")
    assert run("show model.json --report").out == fitted.out
    assert run("show model.json --latex").out == ti.load("model.json").to_latex() + "\n"


def test_warnings_and_omissions_are_printed_once(run, spring):
    spring.loc[5, "x"] = np.nan
    spring.assign(x=spring.x + 0.1 * spring.x**3).to_csv("bent.csv", index=False)
    fitted = run("fit bent.csv --max-degree 1 --report -o model.json")
    for outcome in (fitted, run("show model.json --report")):
        text = outcome.out + outcome.err
        assert text.count("is structured") == text.count("Left out: ") == 1
        assert text.count("Verdict: ") == 1
        assert "--functions" in outcome.err
        assert "FitWarning" not in text


@pytest.mark.slow
def test_plot_writes_one_sheet(run, forced):
    assert run("fit forced.csv --u force --plot sheet.png").code == 0
    assert Path("sheet.png").read_bytes().startswith(b"\x89PNG")


def test_failed_plot_loses_neither_the_equations_nor_the_model(run, spring, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("no fonts")

    monkeypatch.setattr(ti.ISINDy, "plot", fail)
    outcome = run("fit spring.csv --plot sheet.png -o model.json")
    assert outcome.code == 1
    assert outcome.out == f"{ti.load('model.json')}\n"
    assert outcome.err.endswith("Error: could not draw sheet.png: no fonts\n")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o absent/model.json", "there is no folder absent"),
        ("-o .", "it is a folder"),
        ("-o spring.csv", "it is also an input"),
        ("--plot link.png", "it is also an input"),
        ("--plot sheet", "ends in .png"),
        ("--plot both.png -o both.png", "both name"),
        ("--json --latex", "choose one"),
    ],
)
def test_bad_output_is_refused_before_the_fit(flags, message, refusal, spring, monkeypatch):
    monkeypatch.setattr(ti, "fit", None)
    Path("link.png").symlink_to("spring.csv")
    assert message in refusal(f"fit spring.csv {flags}")


def test_show_refuses_a_file_that_is_no_model(refusal, spring):
    assert "spring.csv" in refusal("show spring.csv")


def test_version_is_the_packages(run):
    assert run("--version").out == f"torchisindy {version('torchisindy')}\n"


@pytest.mark.slow
def test_closed_pipe_is_quiet_and_the_model_is_still_saved(spring, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "torchisindy", "fit", "spring.csv", "-o", "model.json"]
    ended = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, cwd=tmp_path, text=True)
    os.close(writer)
    assert [line.split()[0] for line in ended.stderr.splitlines()] == ["Read", "Saved"]
    assert ti.load(tmp_path / "model.json").coefficients()["x"].keys() == {"v"}
