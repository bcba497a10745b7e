"""Any two options of `fit` work together, or are refused with the reason."""

import warnings
from functools import cache
from itertools import combinations

import numpy as np
import pytest
import torch

import torchisindy as ti
from experiments.systems import noisy
from tests.fixtures.problems import _flow
from tests.records import assert_recovers
from tests.training.support import train

STEP = 0.15
OPTIONS = {
    "u": {},
    "y": {},
    "discrete": {"discrete": True},
    "order": {"order": 2},
    "lags": {"lags": 2},
    "auto lags": {"lags": "auto"},
    "u_lags": {"u_lags": 2},
    "hold": {"hold": True},
    "max_degree": {"max_degree": 1},
    "beta": {"beta": 0.01},
    "expand": {"expand": False},
    "functions": {"functions": ["sin(x0)"]},
    "number": {"functions": ["tanh(?*x0)"]},
    "auto functions": {"functions": ["auto"]},
    "include": {"include": ["x1"]},
    "exclude": {"exclude": ["x0^2"]},
    "fixed": {},
    "constraints": {},
    "bounded": {"constraints": ["bounded"]},
    "bootstrap": {"bootstrap": 3},
}
MAPS = {"discrete", "lags", "auto lags", "u_lags"}
DRIVEN = {"u", "u_lags", "hold"}
REFUSED = {
    *(frozenset(["y", other]) for other in [*MAPS - {"discrete"}, "order", "bounded"]),
    *(frozenset(["order", other]) for other in [*MAPS, "bounded"]),
    *(frozenset(["beta", other]) for other in ["number", "auto functions", "constraints"]),
    *(
        frozenset(["bounded", other])
        for other in [*MAPS, *DRIVEN, "beta", "functions", "number", "auto functions"]
    ),
}
PAIRS = [
    pair
    for pair in combinations(OPTIONS, 2)
    if pair[1] == "bounded" or OPTIONS[pair[0]].keys().isdisjoint(OPTIONS[pair[1]])
]


@cache
def record(driven):
    """Return four noisy runs of a damped oscillator, and the force in each."""
    force = (lambda t: 1 / (1 + (t - 3) ** 2)) if driven else (lambda t: 0 * t)
    starts = [(1, 0, 0), (-0.5, 1, 1), (0.2, -1.5, 2), (-1, -0.3, 3)]
    runs = [_flow(lambda x, v, t: [v, force(t) - x - v, 1], x0, 30, STEP) for x0 in starts]
    x = [noisy(run[:, :2], 1e-3, k) for k, run in enumerate(runs)]
    return x, [force(run[:, 2]) for run in runs]


def arguments(pair):
    x, u = record(not DRIVEN.isdisjoint(pair))
    found = {"x": x, "max_degree": 2} | OPTIONS[pair[0]] | OPTIONS[pair[1]]
    if not DRIVEN.isdisjoint(pair):
        found["u"] = u
    if "y" in pair:
        found["y"] = [run @ [[0, -1], [1, -1]] for run in x]
    elif MAPS.isdisjoint(pair):
        found["t"] = STEP
    equation = "y1" if "y" in pair else "x1_dot" if "order" in pair else "x1"
    if "fixed" in pair:
        found["fixed"] = {equation: {"x0": -0.5}}
    if "constraints" in pair:
        found["constraints"] = [f"{equation}:x1 <= 1", *found.get("constraints", [])]
    return found


@pytest.mark.slow
@pytest.mark.parametrize("pair", [p for p in PAIRS if frozenset(p) not in REFUSED], ids="+".join)
def test_pair_gives_a_model_that_is_reported_stored_and_refitted(pair, tmp_path):
    given = arguments(pair)
    with warnings.catch_warnings(action="ignore", category=ti.FitWarning):
        model = ti.fit(**given)
        model.save(tmp_path / "model.json")
        data = {name: given[name] for name in ("x", "t", "y", "u") if name in given}
        again = ti.refit(ti.load(tmp_path / "model.json"), **data)
    found = model.coefficients()
    for name, errors in model.report.standard_errors.items():
        assert errors.keys() == found[name].keys()
        assert len(again.coefficients()[name]) == len(found[name])
    assert np.isfinite([c for equation in found.values() for c in equation.values()]).all()
    for name, known in given.get("fixed", {}).items():
        assert found[name]["x0"] == again.coefficients()[name]["x0"] == known["x0"]
    assert again.constraints == model.constraints
    assert again.signature.held == model.signature.held


@pytest.mark.slow
@pytest.mark.parametrize("option", [each for each in OPTIONS if each not in ("y", "beta")])
def test_horizon_goes_with_the_options_of_fit(option):
    model = train(**arguments((option, option)), horizon=2)
    assert model.report.summary.startswith(f"A {model.signature.kind} of 2 variables")
    assert model.report.standard_errors.keys() <= model.coefficients().keys()
    assert any(model.coefficients().values())


def test_train_works_in_inference_mode():
    with torch.inference_mode():
        model = train(record(False)[0], STEP)
    assert_recovers(model, {"x0": {"x1": 1}, "x1": {"x0": -1, "x1": -1}})


@pytest.mark.parametrize("pair", [p for p in PAIRS if frozenset(p) in REFUSED], ids="+".join)
def test_pair_is_refused_by_name(pair):
    with pytest.raises(ValueError, match=r"`(y|order|beta|lags|u_lags|discrete)|bounded"):
        ti.fit(**arguments(pair))
