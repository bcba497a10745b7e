import re

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchisindy as ti
from tests.training.support import train
from torchisindy.training import monitor


def events():
    return EventAccumulator("lightning_logs/version_0").Reload()


def test_bar_counts_the_stages_of_the_report_on_standard_error(logistic, capsys):
    stages = len(ti.train(logistic).report.stages)
    out, err = capsys.readouterr()
    labels = list(dict.fromkeys(re.findall(r"\r([\w ]+):", err)))
    assert labels == [*(f"Stage {n + 1}" for n in range(stages)), "Final fit"]
    assert (out, "Epoch" in err) == ("", False)


def test_tensorboard_has_curves_by_term_the_equations_and_a_picture(logistic):
    model = train(logistic, names=["p"], logger=True)
    log = events()
    last = {tag: log.Scalars(tag)[-1].value for tag in log.Tags()["scalars"]}
    assert last["search/stage"] == len(model.report.stages)
    assert last["search/active_terms"] == last["search/dictionary_size"] == 2
    assert last["terms of p/p^2"] == pytest.approx(-3.9)
    assert len(log.Scalars("search/loss")) > 4
    text = log.Tensors("equations/text_summary")[-1].tensor_proto.string_val[0].decode()
    assert text == f"    {model}"
    assert log.Tags()["images"] == ["coefficients"]


def test_curves_and_lines_are_capped(henon, monkeypatch):
    monkeypatch.setattr(monitor, "TRACES", 2)
    monkeypatch.setattr(monitor, "LINES", 1)
    train(henon, logger=True, max_steps=101)
    log = events()
    assert sum(tag.startswith("terms of") for tag in log.Tags()["scalars"]) == 2
    assert b"and 1 more" in log.Tensors("equations/text_summary")[-1].tensor_proto.string_val[0]
