from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import odeint

from tests.records import iterate
from torchisindy.cli import main


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Run a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        with pytest.raises(SystemExit) as ending:
            main([*line.split(), *map(str, more)])
        return Outcome(ending.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def refusal(run):
    """The one line of error that a command line ends with."""

    def refusal(line, *more):
        outcome = run(line, *more)
        *_, last = lines = outcome.err.splitlines()
        assert (outcome.code, outcome.out) == (1, "")
        assert [line for line in lines if not line.startswith("Read ")] == [last]
        assert last.startswith("Error: ")
        return last

    return refusal


@pytest.fixture
def record(tmp_path):
    """Save a record of `x' = v, v' = acceleration(t, x, v)`, with a column for each of `extra`."""

    def record(name, acceleration, start=(2, 0), **extra):
        def rate(state, t):
            return [state[1], acceleration(t, *state)]

        t = np.arange(240) / 20
        x, v = odeint(rate, start, t, rtol=1e-12, atol=1e-12).T
        frame = pd.DataFrame({"t": t, "x": x, "v": v, **{k: f(t) for k, f in extra.items()}})
        frame.to_csv(tmp_path / name, index=False)
        return frame

    return record


@pytest.fixture
def spring(record):
    """spring.csv, a damped oscillator."""
    return record("spring.csv", lambda t, x, v: -2 * x - 0.3 * v)


@pytest.fixture
def forced(record):
    """forced.csv, the same oscillator under a measured force."""

    def force(t):
        return np.sin(3 * t) + np.cos(0.7 * t)

    return record("forced.csv", lambda t, x, v: -2 * x - 0.3 * v + force(t), force=force)


@pytest.fixture
def logistic(tmp_path):
    """logistic.csv, which has no time column."""
    p = iterate(lambda p: [3.9 * p * (1 - p)], [0.3], 200)[:, 0].tolist()
    pd.DataFrame({"p": p}).to_csv(tmp_path / "logistic.csv", index=False)
    return p
