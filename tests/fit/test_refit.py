"""`refit` keeps all that a model was fitted with, also once it has been saved."""

import numpy as np
import pytest

import torchisindy as ti
from experiments.systems import noisy
from tests.fixtures.problems import ENZYME, PREY
from tests.records import assert_recovers, fit


@pytest.fixture(params=["as fitted", "loaded"])
def kept(request, tmp_path):
    def loaded(model):
        model.save(tmp_path / "model.json")
        return ti.load(tmp_path / "model.json")

    return loaded if request.param == "loaded" else lambda model: model


def test_held_control_stays_held(kept):
    u = np.sin(0.5 * np.arange(200)) + np.sin(0.23 * np.arange(200))
    x = np.zeros(200)
    for k in range(199):
        x[k + 1] = np.exp(-0.3) * x[k] + (1 - np.exp(-0.3)) * u[k]
    x = noisy(x, 0.01)
    model = kept(fit(x, 0.1, u=u, hold=True))
    assert_recovers(ti.refit(model, x, 0.1, u=u), {"x0": {"x0": -3, "u0": 3}}, rel=0.02)


def test_fixed_coefficient_stays_fixed(kept):
    model = kept(fit(PREY, 0.1, fixed={"x0": {"x0": 1.001}}))
    assert ti.refit(model, PREY[0], 0.1).coefficients()["x0"]["x0"] == 1.001


def test_number_is_fitted_anew_from_the_models_own(kept):
    model = kept(ti.ISINDy.from_equations({"x0": "-1.0*x0/(?0.7+x0)"}))
    [number] = ti.refit(model, ENZYME, 0.1).report.numbers
    assert number.value == pytest.approx(0.5, rel=0.02)
