"""The manual's command lines run as they are written, on tables like those that it describes."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.test_docs import PAGES
from tests.training import command_ranks
from tests.training.support import output, python

pytestmark = pytest.mark.slow


def commands(page):
    """Return the arguments of each of a page's calls. `demo` has tests of its own."""
    blocks = re.findall(r"^```(?:sh|console)\n(.*?)^```", page.read_text(), re.DOTALL | re.M)
    lines = re.findall(r"^(?:\$ )?torchisindy (?!demo)(.*)", "\n".join(blocks), re.MULTILINE)
    return list(map(shlex.split, lines))


def for_cli(record):
    record("spring.csv", lambda t, x, v: -2 * x - 0.3 * v)
    record("driven.csv", lambda t, x, v: -2 * x - 0.3 * v + np.cos(1.2 * t))
    swing = record("pendulum.csv", lambda t, x, v: -2 * np.sin(x) - 0.3 * v)
    swing.rename(columns={"x": "theta"}).to_csv("pendulum.csv", index=False)
    t = np.arange(100) / 5
    car = pd.DataFrame({"Time (s)": t, "Speed (m/s)": 30 * np.tanh(t / 10)})
    car.to_excel("car.xlsx", index=False)


def for_fields(_):
    t, x = np.arange(60) * 5.0, np.linspace(0, 1, 21)
    modes = (np.exp(-2e-4 * (k * np.pi) ** 2 * t)[:, None] * np.sin(k * np.pi * x) for k in (1, 3))
    rod = pd.DataFrame(sum(modes), index=pd.Index(t, name="time"))
    rod.set_axis([f"T at {100 * each:g} cm" for each in x], axis=1).to_csv("rod.csv")


def for_machines(_):
    rng = np.random.default_rng(0)
    for name in ("train.csv", "test.csv"):
        pump, level = rng.random(30).repeat(10), np.zeros(300)
        for k in range(299):
            level[k + 1] = 0.9 * level[k] + 0.2 * pump[k]
        pd.DataFrame({"pump": pump, "level": level}).to_csv(name, index=False)


def for_studies(_):
    rng = np.random.default_rng(0)
    hours = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 24])

    def subject(number):
        blood = 4 * (np.exp(-0.15 * hours) - np.exp(-1.2 * hours)) + rng.normal(0, 0.02, 10)
        columns = {"TIME": [0, *hours], "DV": [np.nan, *blood], "AMT": [100] + [0] * 10}
        return pd.DataFrame({"ID": number, **columns})

    pd.concat(map(subject, range(6))).to_csv("trial.csv", index=False)
    subject(6).to_csv("patient.csv", index=False)

    def well(number):
        t, rate = np.arange(20.0), 0.1 + 0.03 * number
        od = np.exp(-rate * t) + (t >= 10) * np.exp(-rate * (t - 10)) + rng.normal(0, 0.005, 20)
        return pd.DataFrame({"well": number, "t": t, "od": od, "feed": 1.0 * (t == 10)})

    pd.concat(map(well, range(4))).to_csv("plate.csv", index=False)


def for_training(record):
    record("record.csv", lambda t, x, v: -2 * x - 0.3 * v)


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda p: p.name)
def test_the_commands_of_a_page_run_in_order(page, run, record):
    globals()[f"for_{page.stem}"](record)
    for arguments in commands(page):
        if "ddp" in arguments:  # It starts its own command line again, for each further rank.
            process = python(command_ranks.__file__, *arguments, MEETING="meeting")
            assert "x' = 1*v" in output(process, patience=120)
            continue
        outcome = run("", *arguments)
        assert outcome.code == 0, outcome.err
        assert "Verdict: none" not in outcome.err
        for flag in {"-o", "--plot"}.intersection(arguments):
            assert Path(arguments[arguments.index(flag) + 1]).stat().st_size


def test_the_first_command_prints_what_the_manual_shows(run, spring):
    [page] = (page for page in PAGES if page.name == "cli.md")
    outcome = run("", *commands(page)[0])
    lines = (outcome.out + outcome.err).splitlines()
    assert len(lines) == 5
    assert set(lines) <= set(page.read_text().splitlines())
