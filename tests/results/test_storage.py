import json
import math
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fixtures.problems import PREY_LAW
from tests.records import assert_recovers
from torchisindy import ISINDy, load
from torchisindy.language.signature import Signature
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.results import storage
from torchisindy.results.report import Report, Stage

FIXTURE = Path(__file__).parents[1] / "fixtures" / "model_v1.json"


def test_a_file_of_format_1_opens_whole():
    model = load(FIXTURE)
    assert model.signature == Signature("flow", ("θ",), ("drive 1",), order=2, step=0.01)
    assert model.vocabulary.functions == ("sin(θ)", "cos(θ)")
    assert (model.max_degree, model.head.weight.dtype) == (3, torch.float64)
    assert model.coefficients() == {
        "θ": {"θ_dot": 1.0},
        "θ_dot": {"1": 0.1, "sin(θ)": -64.22, "θ_dot^2*`drive 1`": 1e-12},
    }
    assert model.report == Report(
        summary="A pendulum.",
        stages=[Stage(6, 3), Stage(14, 3)],
        stop_reasons={"θ_dot": "the survivors repeated"},
        noise={"θ": 0.001},
        r_squared={"θ_dot": 0.9999},
        one_step_error={"θ": 0.002},
        rollout_error={"θ": math.inf},
        rollout_steps=10,
        standard_errors={"θ_dot": {"sin(θ)": 0.03}},
        inclusion={"θ_dot": {"sin(θ)": 1.0}},
        left_out=["2 spikes"],
        warnings=["The record is short."],
    )


def test_a_file_of_format_2_opens_whole():
    model = load(FIXTURE.with_name("model_v2.json"))
    assert model.signature == Signature("flow", ("x",), ("u",), step=0.1, held=("u",))
    assert model.coefficients() == {"x": {"x": -0.5, "u": 2}}
    assert model.report == Report(
        stages=[Stage(6, 2, "the trajectory"), Stage(6, 2, "joint weights", 4, 3, 1)],
        free_run_error={"x": 0.01},
        free_run_steps=99,
        diffusion={"x": 0.3},
    )


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(
    names=st.lists(st.text(min_size=1).filter(str.strip), min_size=2, max_size=2, unique=True),
    equation=st.dictionaries(
        st.lists(st.integers(0, 3), max_size=4).map(lambda term: tuple(sorted(term))),
        st.floats(-1e30, 1e30),
        max_size=4,
    ),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_the_round_trip_is_exact(tmp_path_factory, names, equation, dtype):
    signature, vocabulary = Signature("map", tuple(names)), Vocabulary(names, "reciprocal")
    model = ISINDy.assemble(signature, vocabulary, [equation, {}], dtype=dtype)
    path = tmp_path_factory.getbasetemp() / "round_trip.json"
    model.save(path)
    loaded = load(path)
    assert (loaded.signature, loaded.vocabulary) == (signature, vocabulary)
    assert (loaded.equations(), loaded.head.weight.dtype) == (model.equations(), dtype)


def test_a_report_with_non_finite_numbers_gives_valid_json(tmp_path):
    model = ISINDy(1)
    model.report = Report(noise={"x0": np.float32("nan")}, stages=[Stage(np.int64(2), 1)])
    model.save(tmp_path / "model.json")
    json.loads((tmp_path / "model.json").read_text(), parse_constant=pytest.fail)
    assert math.isnan(load(tmp_path / "model.json").report.noise["x0"])


def test_a_failed_save_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space left")

    path = tmp_path / "model.json"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        ISINDy(1).save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_model_that_could_not_be_loaded_is_not_saved(tmp_path):
    model = ISINDy(1)
    model.rebuild([{(0,): math.nan}])
    with pytest.raises(ValueError, match="must be finite"):
        model.save(tmp_path / "model.json")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"format": 1', '"format": 99', "newer"),
        ('"format": 1', '"format": "1"', "damaged: `format`"),
        ('"torchisindy"', '"other"', "not a torchisindy model"),
        ('"dtype"', '"type"', "`dtype` is missing"),
        ('"float64"', '"int8"', "`dtype` must be one of"),
        ('"flow"', '"wave"', "`signature.kind` holds 'wave'"),
        ('"order": 2', '"order": 1000000000', "cannot have order"),
        ('"lags": 1', '"lags": 1000000000', "cannot have 1000000000 lags"),
        ('"order": 2', '"order": 1', "does not match"),
        ('"cos(θ)"', '"print(θ)"', "'print' is not one of"),
        ('"1": 0.1', '"other": 0.1', "no variable named 'other'"),
        ('"1": 0.1', '"sin( θ )": 0.1', "repeats a term"),
        ("-64.22", "NaN", "must be finite"),
        ("-64.22", "[1]", "`equations` holds"),
        pytest.param("-64.22", "9" * 400, "damaged", id="huge number"),
        ('"rollout_steps": 10', '"rollout_steps": "ten"', "`report.rollout_steps` holds"),
        ('"equations": {', '"equations": ', "damaged, or is not JSON"),
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(tmp_path, old, new, cause):
    text = FIXTURE.read_text(encoding="utf-8")
    assert old in text
    (tmp_path / "model.json").write_text(text.replace(old, new), encoding="utf-8")
    with pytest.raises(ValueError, match=cause):
        load(tmp_path / "model.json")


@pytest.mark.parametrize(
    "content",
    [b"", b"[1]", b"PK\x03\x04\xff\xfe", b"[" * 100_000],
    ids=["empty", "list", "zip", "deep"],
)
def test_a_foreign_file_is_refused(tmp_path, content):
    (tmp_path / "model.json").write_bytes(content)
    with pytest.raises(ValueError, match=r"not JSON|not a torchisindy model"):
        load(tmp_path / "model.json")


@pytest.mark.parametrize(
    ("limit", "cause"),
    [("MAX_BYTES", "larger than"), ("MAX_FACTORS", "factors"), ("MAX_TABLE_ENTRIES", "too large")],
)
def test_an_oversized_file_is_refused(monkeypatch, limit, cause):
    monkeypatch.setattr(storage, limit, 4)
    with pytest.raises(ValueError, match=cause):
        load(FIXTURE)


def test_a_file_of_format_3_opens_with_its_fixed_coefficients():
    model = load(Path(__file__).parents[1] / "fixtures/model_v3.json")
    assert model.fixed == {"x0": {"x0": 1.0}}
    assert_recovers(model, PREY_LAW)
    assert model.report.standard_errors["x0"]["x0"] == 0


def test_a_file_of_format_3_opens_with_its_hidden_state_doses_and_spread():
    """Its subjects absorb a drug at a rate of 1.2, and eliminate it at 0.15 from a volume of 30."""
    model = load(Path(__file__).parents[1] / "fixtures/model_v3_study.json")
    assert (model.signature.hidden, model.signature.impulses) == (("gut",), ("dose",))
    assert (len(model.report.by_run), list(model.report.spread["blood"])) == (12, ["blood"])
    _, low, high = model.forecast([np.nan, np.nan], [0, 2], [150, 0])
    assert 2 < low[1] < 3.7 < high[1] < 6


RIVALS = Path(__file__).parents[1] / "fixtures/model_v3_rivals.json"


def test_a_file_of_format_3_opens_with_its_verdict_and_forecasts():
    """Its record is of x = 1 / (1 + 0.6 exp(-t)) up to t = 4, with a noise of 0.01."""
    model = load(RIVALS)
    assert (model.report.verdict, len(model.report.rivals) > 1) == ("ambiguous", True)
    _, low, high = model.forecast(np.r_[0.625, np.full(39, np.nan)])
    assert 0.95 < low[-1] < 0.989 < high[-1] < 1.03


@pytest.mark.parametrize(
    ("old", "new"),
    [('"on_velocity": false', '"on_velocity": true'), ('"root": [', '"root": [[], ')],
)
def test_a_damaged_uncertainty_is_refused(tmp_path, old, new):
    (tmp_path / "model.json").write_text(RIVALS.read_text().replace(old, new))
    with pytest.raises(ValueError, match=r"damaged: `report\.uncertainty`"):
        load(tmp_path / "model.json")
