"""What earlier releases wrote. The files in `tests/fixtures` must never be written again."""

import pytest
import torch

import torchisindy as ti
from tests.fixtures.problems import GROWTH_LAW, PROBLEMS, TABLE, TABLE_LAW, TARGET, X, Y
from tests.records import assert_recovers, fit
from tests.training.support import CUBIC, ROOT, Mine, Widths, grow, train, whole

FIXTURES = ROOT / "tests/fixtures"
# The user's module at step 40, in its second stage, with centred and scaled weights.
MID_SEARCH = {
    "x0": {"1": -1.547085, "x0": -0.570515, "x1": -0.979598, "x0^2": 2.689232, "x0^3": 0.158090},
    "x1": {"1": 0.996192, "x0*x1": 0.499796},
}


def from_checkpoint():
    return Mine.load_from_checkpoint(FIXTURES / "checkpoint_v1_module.ckpt").dynamics


def from_state_dict():
    layer = ti.ISINDy(2)
    layer.load_state_dict(torch.load(FIXTURES / "state_dict_v1.pt"))
    return layer


def from_pickle():
    return torch.load(FIXTURES / "pickled_v1.pt", weights_only=False)


@pytest.mark.slow
@pytest.mark.parametrize("load", [from_checkpoint, from_state_dict, from_pickle])
def test_layer_of_format_1_opens_whole_and_grows_on(load):
    module = Mine()
    module.dynamics = layer = load()
    assert_recovers(layer, MID_SEARCH, rel=1e-5)
    torch.testing.assert_close(layer(X), ti.ISINDy.from_equations(MID_SEARCH)(X), atol=1e-4, rtol=0)
    assert (layer.max_degree, layer.report.stages[0].survivors) == (3, 5)
    assert "5 -> 5" in str(layer.report)
    grow(module, whole(X, Y, steps=1))
    assert_recovers(layer, CUBIC)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "stages"), [("v1_module", 1), ("v1_last_stage", 3), ("v2_module", 1)]
)
def test_users_checkpoint_resumes(name, stages):
    module, path = Mine(), FIXTURES / f"checkpoint_{name}.ckpt"
    before = Mine.load_from_checkpoint(path).dynamics.report.stages
    grow(module, whole(X, Y, steps=1), ckpt_path=path)
    assert_recovers(module.dynamics, CUBIC)
    assert len(before) == stages
    assert module.dynamics.report.stages[:stages] == before
    assert not module.dynamics.report.warnings


def test_first_checkpoint_of_train_loads_and_resumes():
    path, widths = FIXTURES / "checkpoint_v1.ckpt", Widths()
    loaded = ti.ISINDyModule.load_from_checkpoint(path).model
    assert loaded.signature.targets == ("y0",)
    assert loaded.coefficients()["y0"]
    resumed = train(TABLE, y=TARGET, resume=path, callbacks=widths)
    assert len(set(widths.seen)) > 1
    assert_recovers(resumed, TABLE_LAW, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "name"), [*((1, name) for name in PROBLEMS), (2, "flow")])
def test_checkpoint_of_train_resumes(version, name):
    resumed = train(**PROBLEMS[name], resume=FIXTURES / f"checkpoint_v{version}_{name}.ckpt")
    if name == "beta":
        direct = fit(**PROBLEMS[name]).coefficients()["y0"]
        assert resumed.coefficients()["y0"] == pytest.approx(direct, abs=1e-9)
    else:
        assert_recovers(resumed, GROWTH_LAW)
    assert not resumed.report.warnings
