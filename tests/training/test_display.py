import re
import sys

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchisindy as ti
from experiments.systems import noisy
from tests.training.support import train
from torchisindy.training import monitor


def events():
    return EventAccumulator("lightning_logs/version_0").Reload()


def trained_stages(model):
    return sum(stage.entered > 0 for stage in model.report.stages)


def test_bar_counts_the_stages_of_the_report_on_standard_error(henon, capsys, monkeypatch):
    ti.train(henon)
    assert "Stage" not in capsys.readouterr().err  # It is a pipe.
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    stages = trained_stages(ti.train(henon))
    out, err = capsys.readouterr()
    labels = list(dict.fromkeys(re.findall(r"\r([\w ]+):", err)))
    assert labels == [f"Stage {n + 1}" for n in range(stages)]
    assert (out, "Epoch" in err) == ("", False)


def test_tensorboard_has_curves_by_term_the_equations_and_a_picture(logistic):
    model = train(logistic, names=["p"], logger=True)
    log = events()
    last = {tag: log.Scalars(tag)[-1].value for tag in log.Tags()["scalars"]}
    assert last["search/stage"] == len(model.report.stages)
    assert last["search/active_terms"] == last["search/dictionary_size"] == 2
    assert last["terms of p/p^2"] == pytest.approx(-3.9)
    assert len(log.Scalars("search/loss")) == 2 * trained_stages(model) + 1
    text = log.Tensors("equations/text_summary")[-1].tensor_proto.string_val[0].decode()
    assert text == f"    {model}"
    assert log.Tags()["images"] == ["coefficients"]


@pytest.mark.slow
@pytest.mark.parametrize("system", ["flow", "map"])
def test_logged_loss_keeps_its_units_and_falls_over_a_good_run(system, noisy_lorenz, henon):
    """It is the mean share of a target's energy that the equations leave unexplained."""
    model = (
        train(noisy_lorenz, 0.01, logger=True)
        if system == "flow"
        else train(noisy(henon, 0.01), logger=True)
    )
    log = events()
    losses = np.array([event.value for event in log.Scalars("search/loss")])
    assert len(losses) > 2
    assert (losses[1:] < 1.2 * np.minimum.accumulate(losses)[:-1]).all()
    assert losses[-1] < losses[0] / 20
    assert log.Scalars("train_loss")[-1].value == pytest.approx(losses[-1], rel=0.1)
    if system == "map":
        x = noisy(henon, 0.01)
        shares = ((model.predict(x[:-1]) - x[1:]) ** 2).mean(0) / (x[1:] ** 2).mean(0)
        assert losses[-1] == pytest.approx(shares.mean(), rel=0.1)


def test_curves_and_lines_are_capped(henon, monkeypatch):
    monkeypatch.setattr(monitor, "TRACES", 2)
    monkeypatch.setattr(monitor, "LINES", 1)
    train(henon, logger=True, max_steps=51)
    log = events()
    assert sum(tag.startswith("terms of") for tag in log.Tags()["scalars"]) == 2
    assert b"and 1 more" in log.Tensors("equations/text_summary")[-1].tensor_proto.string_val[0]
