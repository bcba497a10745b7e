import json
import re
import shlex
from pathlib import Path
from unittest.mock import Mock

import pytest
from scipy.integrate import odeint

import torchisindy as ti
from experiments.systems import nudged


@pytest.fixture
def fake_train(monkeypatch):
    fake = Mock(return_value=ti.ISINDy.from_equations({"x": "v", "v": "-x"}))
    monkeypatch.setattr(ti, "train", fake)
    return fake


def test_train_finds_the_equations_and_resumes_to_the_same(run, logistic):
    line = "train logistic.csv --json --accelerator cpu --default-root-dir runs"
    found = json.loads(run(line).out)
    assert found == {"p": pytest.approx({"p": 3.9, "p^2": -3.9}, rel=1e-3)}
    assert Path("runs/lightning_logs/version_0").is_dir()
    assert json.loads(run(f"{line} --resume").out) == {"p": pytest.approx(found["p"])}


def test_trainer_flags_are_passed_only_if_given(run, spring, fake_train):
    run("train spring.csv --horizon 4 --devices 2 --strategy ddp --resume-from old.ckpt")
    passed = fake_train.call_args.kwargs
    expected = {"horizon": 4, "devices": 2, "strategy": "ddp", "resume": "old.ckpt"}
    assert expected.items() <= passed.items()
    assert passed.keys().isdisjoint({"accelerator", "num_nodes", "device"})


@pytest.mark.parametrize("variable", ["LOCAL_RANK", "NODE_RANK"])
def test_other_ranks_neither_print_nor_save(variable, run, spring, fake_train, monkeypatch):
    monkeypatch.setenv(variable, "1")
    outcome = run("train spring.csv -o model.json")
    assert fake_train.called
    assert (outcome.code, outcome.out, outcome.err) == (0, "", "")
    assert not Path("model.json").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--accelerator abacus", "abacus"),
        ("--resume-from absent.ckpt", "no checkpoint at absent.ckpt"),
    ],
)
def test_bad_input_gets_one_line_that_names_it(flags, message, refusal, spring):
    assert message in refusal(f"train spring.csv {flags}")


@pytest.mark.slow
def test_demo_finds_lorenz_and_says_how_to_open_tensorboard(run, monkeypatch):
    def from_nudged_start(rate, start, *args, **options):
        return odeint(rate, nudged(start), *args, **options)

    monkeypatch.setattr("scipy.integrate.odeint", from_nudged_start)
    outcome = run("demo")
    terms = [re.findall(r"\d\*(\S+)", line) for line in outcome.out.splitlines()]
    assert terms == [["x", "y"], ["x", "y", "x*z"], ["z", "x*y"]]
    *_, logs, host, address = shlex.split(outcome.err.splitlines()[-1])
    assert (host, address) == ("--host", "127.0.0.1")
    assert list(Path(logs).glob("version_0/events.*"))
