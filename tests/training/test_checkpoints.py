import json
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

import torchisindy as ti
from experiments.systems import LORENZ, noisy
from tests.fixtures.problems import TABLE, TARGET
from tests.records import LOGISTIC, assert_recovers, iterate
from tests.training.support import (
    CUBIC,
    ROOT,
    Each,
    Mine,
    Widths,
    grow,
    python,
    train,
    whole,
)
from torchisindy.cli import main
from torchisindy.data.record import make_record
from torchisindy.problem import pose
from torchisindy.training.record.checkpoints import _digest, fingerprint

LAST = Path("lightning_logs/version_0/checkpoints/last.ckpt")
LOGGED = {"logger": True, "enable_checkpointing": True}
# Written by the first release at step 50 of `train(TABLE, y=TARGET)`. Never write it again.
FIRST_FORMAT = ROOT / "tests/fixtures/checkpoint_v1.ckpt"


def every(steps):
    return ModelCheckpoint("saved", "{step}", every_n_train_steps=steps, save_top_k=-1)


@pytest.mark.slow
@pytest.mark.parametrize("step", [10, 25, 50], ids=["mid-stage", "stage's end", "later"])
def test_users_module_resumes_to_the_very_same_weights(step):
    loader, straight, resumed, widths = whole(), Mine(), Mine(), Widths()
    ended = grow(straight, loader, every(5), enable_checkpointing=True)
    again = grow(resumed, loader, widths, ckpt_path=f"saved/step={step}.ckpt")
    assert len(set(widths.seen)) > 1
    assert again.global_step == ended.global_step == step + len(widths.seen)
    assert resumed.dynamics.coefficients() == straight.dynamics.coefficients()
    assert resumed.dynamics.report == straight.dynamics.report
    [warning] = Mine.load_from_checkpoint(f"saved/step={step}.ckpt").dynamics.report.warnings
    assert "taken on the way" in warning


@pytest.mark.slow
def test_users_last_checkpoint_holds_the_final_equations_and_resumes_without_a_step():
    module, widths = Mine(), Widths()
    saver = ModelCheckpoint("saved", save_last=True)
    grow(module, whole(steps=7), saver, enable_checkpointing=True, precision="64-true")
    loaded = Mine.load_from_checkpoint("saved/last.ckpt")
    assert_recovers(loaded.dynamics, CUBIC)
    assert loaded.dynamics.coefficients() == module.dynamics.coefficients()
    grow(Mine(), whole(steps=7), widths, ckpt_path="saved/last.ckpt")
    assert widths.seen == []


def test_checkpoint_of_a_newer_format_asks_for_an_upgrade():
    checkpoint = torch.load(FIRST_FORMAT)
    checkpoint["callbacks"]["ExpandPrune"]["format"] = 99
    torch.save(checkpoint, "newer.ckpt")
    with pytest.raises(ValueError, match="upgrade torchisindy"):
        train(TABLE, y=TARGET, resume="newer.ckpt")


def test_fingerprint_is_of_the_angles_as_they_were_given():
    angle = (0.3 * np.arange(100)) % (2 * np.pi)
    problem = pose(make_record(angle, 0.1))
    assert problem.rows.record.unwrapped == ["x0"]
    assert fingerprint(problem, None)["data"] == _digest(make_record(angle, 0.1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "step"), [({}, 30), ({}, 50), ({"horizon": 2}, 25), ({"beta": 0.02}, 500)], ids=str
)
def test_train_resumes_to_the_same_result(options, step, henon):
    x, widths, options = noisy(henon[:300], 0.002), Widths(), options | {"max_degree": 2}
    straight = train(x, callbacks=every(step), enable_checkpointing=True, **options)
    saved = ti.ISINDyModule.load_from_checkpoint(f"saved/step={step}.ckpt").model
    assert "taken on the way" in saved.report.warnings[0]
    resumed = train(x, resume=f"saved/step={step}.ckpt", callbacks=widths, **options)
    assert set(widths.seen) - {saved.head.weight.shape[1]}
    assert_recovers(resumed, straight.coefficients(), rel=1e-5)
    assert resumed.report.stages == straight.report.stages


def test_last_checkpoint_of_train_is_the_whole_model_and_resumes_without_a_step(logistic):
    model, widths = train(logistic, names=["p"], **LOGGED), Widths()
    loaded = ti.ISINDyModule.load_from_checkpoint(LAST).model
    resumed = train(logistic, names=["p"], resume=True, callbacks=widths)
    assert model.report.standard_errors["p"]
    for other in (loaded, resumed):
        assert (other.signature, other.report) == (model.signature, model.report)
        assert other.coefficients() == model.coefficients()
    assert widths.seen == []


def test_ctrl_c_raises_keyboard_interrupt_and_the_run_resumes(noisy_lorenz):
    def press(trainer, _):
        if trainer.global_step == 80:
            signal.raise_signal(signal.SIGINT)

    previous, widths = signal.signal(signal.SIGINT, signal.default_int_handler), Widths()
    with pytest.raises(KeyboardInterrupt):
        train(noisy_lorenz, 0.01, callbacks=Each(press), enable_checkpointing=True)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert torch.load("checkpoints/last.ckpt")["global_step"] == 50
    steps = []
    watch = Each(lambda trainer, _: steps.append(trainer.global_step))
    resumed = train(noisy_lorenz, 0.01, resume=True, callbacks=[watch, widths])
    assert_recovers(resumed, LORENZ.equations, rel=0.03)
    assert steps[0] == 51


STALLING = """
import time
from torchisindy.cli import main
from torchisindy.training.record.modules import RowsModule

def stall(module, *_):
    if module.global_step == 80:
        print("stalled", flush=True)
        time.sleep(200)

RowsModule.on_train_batch_end = stall
main(["train", "map.csv"])
"""


@pytest.mark.slow
def test_command_killed_mid_stage_resumes_to_the_same_equations(capsys, monkeypatch):
    monkeypatch.setattr("torchisindy.training.record.bar.is_watched", lambda: True)
    x = iterate(lambda x, y: [y, 2.77 * y - 0.2 * x - y**3], [0.1, 0.1])  # It takes two stages.
    np.savetxt("map.csv", x, delimiter=",", header="x0,x1", comments="")
    with python("-c", STALLING) as process:
        assert process.stdout.readline() == "stalled\n"
        process.kill()
    assert torch.load(LAST)["global_step"] == 50
    with pytest.raises(SystemExit, match="0"):
        main(["train", "map.csv", "--resume", "--json"])
    out, err = capsys.readouterr()
    assert ("Stage 1" in err, "Stage 2" in err) == (False, True)
    straight = train(x)
    assert_recovers(straight, {"x0": {"x1": 1}, "x1": {"x0": -0.2, "x1": 2.77, "x1^3": -1}})
    assert_recovers(straight, json.loads(out), rel=1e-9)


def test_resume_without_a_checkpoint_warns_and_starts_afresh(logistic):
    with pytest.warns(ti.FitWarning, match="starts afresh"):
        assert_recovers(ti.train(logistic, resume=True, barebones=True), LOGISTIC)


@pytest.mark.parametrize(
    ("changed", "what"),
    [
        ({"y": -TARGET}, "data"),
        ({"max_degree": 4}, "max_degree"),
        ({"names": ["a", "b"]}, "names"),
        ({"exclude": ["x0"]}, "exclude"),
        ({"beta": 0.1}, "beta"),
    ],
)
def test_checkpoint_of_another_problem_is_refused_with_what_differs(changed, what):
    with pytest.raises(ValueError, match=f"differs in its {what}$"):
        train(TABLE, **{"y": TARGET} | changed, resume=FIRST_FORMAT)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "no checkpoint at"),
        (Path.mkdir, "no checkpoint at"),
        (Path.touch, "not a checkpoint"),
        (lambda path: path.write_text("t,x\n0,1\n"), "not a checkpoint"),
        (lambda path: path.write_bytes(FIRST_FORMAT.read_bytes()[:3000]), "damaged"),
        (lambda path: torch.save(torch.ones(3), path), "not a full checkpoint"),
        (lambda path: torch.save({"state_dict": {}}, path), "not a full checkpoint"),
    ],
)
def test_file_that_is_no_checkpoint_of_train_is_refused(write, message, logistic):
    write(Path("file.ckpt"))
    with pytest.raises(ValueError, match=message):
        train(logistic, resume="file.ckpt")
