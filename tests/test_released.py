"""All that the releases of formats 2 and 3 store must open, whole, in every later release.

Those releases wrote the fixtures, and the `expected_*.json` files say what they held then.
None of them may be written again. These tests use only the public API.
"""

import json
import pickle

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import torchisindy as ti
from tests.fixtures import problems
from tests.fixtures.problems import PROBLEMS_V2, SUBSTRATE, UPTAKE, X, Y
from tests.records import assert_recovers
from tests.training.support import CUBIC, ROOT, Each, Mine, grow, train, whole

FIXTURES = ROOT / "tests/fixtures"
MODELS = json.loads((FIXTURES / "expected_v2_models.json").read_text())
TRAINING = json.loads((FIXTURES / "expected_v2_training.json").read_text())
TRAINING |= json.loads((FIXTURES / "expected_v3_training.json").read_text())


@pytest.fixture(autouse=True)
def _seeded_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


def from_file(name):
    return ti.load(FIXTURES / f"model_v2_{name}.json")


def from_torch_pickle(name):
    return torch.load(FIXTURES / f"pickled_v2_{name}.pt", weights_only=False)


def from_plain_pickle(name):
    return pickle.loads((FIXTURES / f"pickled_v2_{name}.pkl").read_bytes())


def from_state_dict(name):
    model = ti.PDE("w", {"y": 1.0}) if name == "pde" else ti.ISINDy(1)
    model.load_state_dict(torch.load(FIXTURES / f"state_dict_v2_{name}.pt", weights_only=True))
    return model


def from_pickled_module(_):
    return from_torch_pickle("isindy_module").model


# "full" has constraints, a trapping region, inclusion, a sample left out, and warnings.
# "wave" is a written PDE of order 2, with a given field, walls and an uneven grid.
FILES = ["held", "second_order", "lags", "regression", "numbers", "bounded", "bootstrap"]
STORED = [
    *((from_file, name) for name in [*FILES, "pde", "wave"]),
    *(
        (load, name)
        for load in (from_torch_pickle, from_plain_pickle, from_state_dict)
        for name in ("full", "numbers", "pde")
    ),
    (from_pickled_module, "full"),
]
each_model = pytest.mark.parametrize(("load", "name"), STORED)


def assert_holds(found, expected):
    """`found` has all that was stored. An object may have gained attributes since."""
    if isinstance(expected, dict):
        if isinstance(found, dict):
            assert found.keys() == expected.keys()
        for key, value in expected.items():
            assert_holds(found[key] if isinstance(found, dict) else getattr(found, key), value)
    elif isinstance(expected, list):
        for part, value in zip(found, expected, strict=True):
            assert_holds(part, value)
    else:
        assert found == expected


def arguments_of(name):
    return {key: np.array(values) for key, values in MODELS[name]["arguments"].items()}


def assert_is_whole(model, name):
    expected = MODELS[name]
    assert isinstance(model, ti.PDE) == bool(expected["signature"]["space"])
    assert model.head.weight.dtype == torch.float64
    assert_recovers(model, expected["coefficients"], rel=1e-12)
    for attribute in ("signature", "max_degree", "constraints", "report"):
        assert_holds(getattr(model, attribute), expected[attribute])


@each_model
def test_model_opens_whole(load, name):
    assert_is_whole(load(name), name)


@each_model
def test_model_predicts_as_it_did(load, name):
    predictions = load(name).predict(**arguments_of(name))
    expected = np.array(MODELS[name]["predictions"], float)
    assert predictions.shape == expected.shape
    np.testing.assert_allclose(predictions, expected, rtol=1e-8, atol=1e-8)


@each_model
def test_model_prints_as_it_did(load, name):
    model = load(name)
    assert str(model) == MODELS[name]["text"]
    assert str(model.report) == MODELS[name]["report_text"]


@each_model
def test_model_can_be_stored_again(load, name):
    model = load(name)
    model.save("again.json")
    assert_is_whole(ti.load("again.json"), name)
    assert_is_whole(pickle.loads(pickle.dumps(model)), name)


@pytest.mark.parametrize(("load", "name"), [c for c in STORED if "simulation" in MODELS[c[1]]])
def test_pde_simulates_as_it_did(load, name):
    arguments = arguments_of(name)
    with torch.no_grad():
        path = load(name).simulate(arguments["x"], MODELS[name]["times"], arguments.get("given"))
    np.testing.assert_allclose(path, MODELS[name]["simulation"], atol=1e-4)


@pytest.mark.parametrize("load", [from_file, from_torch_pickle, from_plain_pickle, from_state_dict])
def test_fitted_number_is_still_a_parameter(load):
    model = load("numbers")
    model(torch.ones(1, 1, dtype=torch.float64)).sum().backward()
    assert model.library.shifts.grad.all()


def assert_is_as_stored(model, name):
    """In float32, a coefficient is a sum that each processor rounds in its own way."""
    expected = TRAINING[name]
    found = model.coefficients()
    assert found.keys() == expected["coefficients"].keys()
    for equation, terms in expected["coefficients"].items():
        assert found[equation] == pytest.approx(terms, rel=1e-4, abs=1e-5)
    assert_holds(model.report.stages, expected["stages"])
    assert str(model.report) == expected["report_text"]


def assert_kept_its_stages(model, name):
    before = TRAINING[name]["stages"]
    assert before
    assert_holds(model.report.stages[: len(before)], before)


def assert_has_the_law(model, law):
    """A fitted number is part of its term's name, so that such a law is compared by its values."""
    if not model.report.numbers:
        assert_recovers(model, law)
        return
    [number] = model.report.numbers
    levels = np.linspace(0.1, 5, 20)
    truth = ti.ISINDy.from_equations(law)
    assert number.value == pytest.approx(0.5, rel=0.02)
    assert len(model.coefficients()["x0"]) == 1
    np.testing.assert_allclose(model.predict(levels), truth.predict(levels), rtol=0.02)


def counting(steps):
    return Each(lambda trainer, _: steps.append(trainer.global_step))


def checkpoint(name):
    return FIXTURES / f"checkpoint_v2_{name}.ckpt"


def test_pickled_isindy_module_keeps_its_options():
    module = from_torch_pickle("isindy_module")
    assert dict(module.hparams) == {"lr": 0.02, "l1": 1e-4, "period": 25}
    [optimizer], _ = module.configure_optimizers()
    assert optimizer.param_groups[0]["l1"] == 1e-4


def test_users_pickled_module_opens_whole_and_trains_on():
    module = from_torch_pickle("users_module")
    assert_is_as_stored(module.dynamics, "users_module")
    grow(module, whole(X, Y, steps=1))
    assert_recovers(module.dynamics, CUBIC)


@pytest.mark.parametrize("name", PROBLEMS_V2)
def test_checkpoint_of_train_opens_whole(name):
    module = ti.ISINDyModule.load_from_checkpoint(checkpoint(f"train_{name}"))
    assert_is_as_stored(module.model, f"train_{name}")


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("independent", problems.RESPONSE_LAW),
        ("joint", problems.PREY_LAW),
        ("map", problems.MACHINE_LAW),
        ("beta", problems.RESPONSE_LAW),
        ("horizon", problems.GROWTH_LAW),
        ("constraints", problems.EPIDEMIC_LAW),
        ("number", problems.ENZYME_LAW),
    ],
    ids=lambda value: value if isinstance(value, str) else "law",
)
def test_checkpoint_of_train_resumes_to_the_law(name, law):
    stored = f"train_{name}"
    steps = []
    model = train(**PROBLEMS_V2[name], resume=checkpoint(stored), callbacks=counting(steps))
    assert steps[0] == TRAINING[stored]["step"] + 1
    assert_has_the_law(model, law)
    assert_kept_its_stages(model, stored)
    assert list(model.constraints) == PROBLEMS_V2[name].get("constraints", [])
    assert not any("Training" in warning for warning in model.report.warnings)


def test_finished_checkpoint_of_train_resumes_without_a_step():
    steps = []
    path = checkpoint("train_finished")
    model = train(**PROBLEMS_V2["finished"], resume=path, callbacks=counting(steps))
    assert steps == []
    assert_is_as_stored(model, "train_finished")
    assert_recovers(model, problems.PREY_LAW)


@pytest.mark.parametrize("name", ["module_growing", "module_last_stage", "module_number"])
def test_users_checkpoint_opens_whole(name):
    assert_is_as_stored(Mine.load_from_checkpoint(checkpoint(name)).dynamics, name)


@pytest.mark.parametrize("name", ["module_growing", "module_last_stage"])
def test_users_checkpoint_resumes_to_the_law(name):
    module = Mine()
    steps = []
    grow(module, whole(X, Y, steps=1), counting(steps), ckpt_path=checkpoint(name))
    assert steps[0] == TRAINING[name]["step"] + 1
    assert_recovers(module.dynamics, CUBIC)
    assert_kept_its_stages(module.dynamics, name)
    assert not module.dynamics.report.warnings


def test_users_checkpoint_in_the_last_stage_only_finishes_that_stage():
    module = Mine()
    trainer = grow(module, whole(X, Y, steps=1), ckpt_path=checkpoint("module_last_stage"))
    assert trainer.global_step == 100
    assert trainer.optimizers[0].param_groups[0]["l1"] == 0
    assert_holds(module.dynamics.report.stages, TRAINING["module_last_stage"]["stages"])


def test_users_checkpoint_with_a_number_resumes_to_the_law():
    module = Mine()
    module.dynamics = ti.ISINDy(1, functions=["1/(?+x0)"], max_degree=2)
    grow(module, whole(SUBSTRATE, UPTAKE, steps=1), ckpt_path=checkpoint("module_number"))
    assert_has_the_law(module.dynamics, problems.UPTAKE_LAW)
    assert_kept_its_stages(module.dynamics, "module_number")
    assert not module.dynamics.report.warnings


def test_checkpoint_of_train_in_format_3_opens_whole_and_resumes_to_the_law():
    name = "v3_train_constraints"
    path = FIXTURES / f"checkpoint_{name}.ckpt"
    assert_is_as_stored(ti.ISINDyModule.load_from_checkpoint(path).model, name)
    steps = []
    model = train(**PROBLEMS_V2["constraints"], resume=path, callbacks=counting(steps))
    assert steps[0] == TRAINING[name]["step"] + 1
    assert_recovers(model, problems.EPIDEMIC_LAW)
    assert_kept_its_stages(model, name)


def test_users_checkpoint_in_format_3_opens_whole_and_resumes_to_the_law():
    name = "v3_module_growing"
    path = FIXTURES / f"checkpoint_{name}.ckpt"
    assert_is_as_stored(Mine.load_from_checkpoint(path).dynamics, name)
    module = Mine()
    steps = []
    grow(module, whole(X, Y, steps=1), counting(steps), ckpt_path=path)
    assert steps[0] == TRAINING[name]["step"] + 1
    assert_recovers(module.dynamics, CUBIC)
    assert_kept_its_stages(module.dynamics, name)


@pytest.mark.parametrize("name", ["study", "rivals"])
def test_pickle_of_format_3_holds_all_that_its_model_file_does(name, tmp_path):
    pickle.loads((FIXTURES / f"pickled_v3_{name}.pkl").read_bytes()).save("from_pickle.json")
    ti.load(FIXTURES / f"model_v3_{name}.json").save("from_file.json")
    assert (tmp_path / "from_pickle.json").read_text() == (tmp_path / "from_file.json").read_text()


def test_damaged_state_of_a_search_is_refused_with_the_place():
    state = torch.load(FIXTURES / "state_dict_v3_loop.pt", weights_only=True)["search"]
    state["solvers"][""]["search"]["open"] = "all"
    model = ti.ISINDy(2, max_degree=3)
    search = ti.ExpandPrune(25)
    search.load_state_dict(state)
    with pytest.raises(ValueError, match=r"damaged: .*search\.open"):
        search.step(model, ti.ProximalAdam(model.parameters()), lambda: None, torch.ones(()))


@pytest.mark.parametrize("version", [2, 3])
def test_plain_loop_resumes_to_the_law(version):
    stored = torch.load(FIXTURES / f"state_dict_v{version}_loop.pt", weights_only=True)
    model = ti.ISINDy(2, max_degree=3)
    optimizer = ti.ProximalAdam(model.parameters(), lr=1e-2, l1=1e-3)
    search = ti.ExpandPrune(25)
    model.load_state_dict(stored["model"])
    optimizer.load_state_dict(stored["optimizer"])
    search.load_state_dict(stored["search"])
    before = model.report.stages
    if version == 2:
        assert_is_as_stored(model, "loop")

    def closure():
        return F.mse_loss(model(X), Y)

    for _ in range(1000):
        optimizer.zero_grad()
        loss = closure()
        loss.backward()
        optimizer.step()
        search.step(model, optimizer, closure, loss)
        if search.done:
            break
    assert search.done
    assert_recovers(model, CUBIC)
    assert before
    assert model.report.stages[: len(before)] == before
    assert not model.report.warnings
