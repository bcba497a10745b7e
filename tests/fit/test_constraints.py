import numpy as np
import pytest
import torch
from scipy.integrate import odeint

import torchisindy as ti
from experiments.systems import lorenz96, noisy
from tests.records import fit

pytestmark = pytest.mark.filterwarnings("error::torchisindy.FitWarning")
SIRS = {"S": {"R", "S*I"}, "I": {"I", "S*I"}, "R": {"I", "R"}}
CONSERVED = {"names": list(SIRS), "constraints": ["S' + I' + R' = 0"]}


def runs(law, starts, t, level):
    rates = ti.ISINDy.from_equations(law).to_numpy()
    return [noisy(odeint(rates, s, t, tfirst=True), level, k) for k, s in enumerate(starts)]


def epidemics(samples=60, step=1 / 3, level=0.05, copies=1):
    law = {"S": "0.05*R - 0.6*S*I", "I": "0.6*S*I - 0.2*I", "R": "0.2*I - 0.05*R"}
    starts = np.random.default_rng(0).uniform(0.1, 2, (3 * copies, 3))
    return runs(law, starts, np.arange(samples) * step, level), step


def leak(model, weights=1):
    x = np.random.default_rng(0).uniform(0, 2, (50, len(model.signature.inputs)))
    return np.abs((model.predict(x) * weights).sum(1)).max()


def terms(model):
    return {name: set(equation) for name, equation in model.coefficients().items()}


@pytest.mark.slow
@pytest.mark.parametrize(
    "way",
    [
        lambda: ti.fit(*epidemics(), **CONSERVED),
        lambda: ti.fit(*epidemics(600, 0.04), **CONSERVED),
        lambda: ti.fit(*epidemics(4, 1.0, 0.002, copies=8), **CONSERVED),
        lambda: ti.fit(*epidemics(), **CONSERVED, fixed={"S": {"S*I": -0.6}}),
        lambda: ti.train(*epidemics(), **CONSERVED, barebones=True),
        lambda: ti.train(*epidemics(), **CONSERVED, barebones=True, horizon=3),
    ],
    ids=["short", "long", "ragged", "fixed", "train", "horizon"],
)
def test_a_conserved_sum_holds_to_rounding(way):
    model = way()
    assert terms(model) == SIRS
    assert leak(model) < 1e-14


def test_constraints_survive_saving_refit_and_bootstrap(tmp_path):
    x, step = epidemics()
    model = ti.fit(x, step, **CONSERVED, bootstrap=10)
    assert model.report.inclusion["S"]["R"] == model.report.inclusion["R"]["R"] == 1
    errors = model.report.standard_errors
    assert errors["S"]["S*I"] == errors["I"]["S*I"] > 0
    model.save(tmp_path / "model.json")
    assert leak(ti.refit(ti.load(tmp_path / "model.json"), x[:2], step)) < 1e-14


def test_one_equations_evidence_brings_a_term_into_another():
    law = {"a": "-a - 0.01*a*b", "b": "-0.3*b", "c": "a + 0.3*b + 0.01*a*b"}
    x = runs(law, [[5, 4, 0], [3, 9, 1], [9, 1, 5]], np.arange(100) * 0.05, 0.002)
    x = list(x + np.random.default_rng(9).normal(size=np.shape(x)) * [0, 0, 0.3])
    assert "a*b" not in fit(x, 0.05, names=list(law)).coefficients()["c"]
    model = fit(x, 0.05, names=list(law), constraints=["a' + b' + c' = 0"])
    assert terms(model) == terms(ti.ISINDy.from_equations(law))


def test_two_weighted_sums_hold_together():
    law = {"h": "-2*h*o + w", "o": "-h*o + 0.5*w", "w": "2*h*o - w"}
    x = runs(law, [[3, 1, 0], [1, 2, 3], [0.2, 0.5, 4]], np.arange(80) * 0.03, 0.02)
    model = fit(x, 0.03, names=list(law), constraints=["h' + w' = 0", "2*o' + w' = 0"])
    assert terms(model) == terms(ti.ISINDy.from_equations(law))
    assert max(leak(model, [1, 0, 1]), leak(model, [0, 2, 1])) < 1e-14


def test_a_map_conserves_its_sum():
    rng, x = np.random.default_rng(0), []
    for a, b in rng.uniform(0, 1, (6, 2)):
        x.append([(a := a - (flow := 0.4 * a * b - 0.1 * b), b := b + flow) for _ in range(30)])
    model = ti.fit([noisy(np.array(run), 0.01) for run in x], constraints=["x0' + x1' = 0"])
    assert model.predict([[0.3, 0.9]]).sum() == pytest.approx(1.2, abs=1e-14)


def test_an_inequality_binds_only_where_it_must(noisy_lorenz):
    free = ti.fit(noisy_lorenz, 0.01).coefficients()
    tight = round(free["x2"]["x2"], 4) - 1e-4
    found = ti.fit(
        noisy_lorenz, 0.01, constraints=["x0:x0 <= 0", f"x2:x2 <= {tight}"]
    ).coefficients()
    assert found["x2"]["x2"] == tight
    assert found["x0"] == pytest.approx(free["x0"], rel=1e-4)


def test_a_sign_shapes_the_choice_and_a_false_one_is_blamed():
    x = np.random.default_rng(0).uniform(1, 2, (300, 2))
    y = noisy((x[:, 0] - 2 * x[:, 1])[:, None], 0.01)
    with pytest.warns(ti.FitWarning) as caught:
        found = ti.fit(x, y=y, constraints=["y0:x1 >= 0"]).coefficients()["y0"]
    assert "does not obey the constraints" in str(caught[0].message)
    assert found.get("x1", 0) >= 0 > found["x1^2"]


def test_a_contradiction_names_only_the_guilty(noisy_lorenz):
    rules = ["x0:x0 <= -1", "x1:x1 <= 0", "x0:x0 >= x2:x2", "x2:x2 = 1"]
    with pytest.raises(ValueError, match="contradict") as error:
        ti.fit(noisy_lorenz, 0.01, constraints=rules)
    assert [rule in str(error.value) for rule in rules] == [True, False, True, True]
    with pytest.raises(ValueError, match="'x0:x0 = 1' cannot hold"):
        ti.fit(noisy_lorenz, 0.01, constraints=["x0:x0 = 1"], exclude=["x0"])


def assert_trapped(model):
    region, count = model.report.trapping_region, len(model.signature.states)
    y = np.random.default_rng(0).normal(size=(2000, count))
    y *= 1.001 * region.radius / np.linalg.norm(y, axis=1, keepdims=True)
    for far in (1, 1e3):
        assert ((model.predict(region.centre + far * y) * y).sum(1) < 0).all()
    quadratic = model.predict(y) + model.predict(-y) - 2 * model.predict(0 * y)
    assert np.abs((quadratic * y).sum(1)).max() < 1e-12 * region.radius**3


def test_bounded_certifies_a_flow_that_has_a_trap(noisy_lorenz):
    model = ti.fit(noisy_lorenz, 0.01, constraints=["bounded"])
    assert terms(model) == terms(ti.fit(noisy_lorenz, 0.01))
    assert_trapped(model)
    assert "Trapping region: every orbit ends within 10" in str(model.report)


@pytest.mark.slow
def test_bounded_serves_many_variables():
    x, true = lorenz96(40, 2000)
    model = ti.fit(noisy(x, 0.01), 0.01, constraints=["bounded"])
    assert terms(model) == {name: set(equation) for name, equation in true.items()}
    assert_trapped(model)


def test_bounded_damps_a_flow_that_has_none_or_says_that_it_cannot():
    [x] = runs({"a": "b", "b": "-a"}, [[1, 0]], np.arange(600) * 0.05, 0.01)
    model = fit(x, 0.05, constraints=["bounded"], max_degree=1)
    assert_trapped(model)
    with torch.no_grad():
        assert model.simulate(x[0], [0, 6]).norm(dim=1)[-1] > 0.8
    report = fit(x, 0.05, constraints=["bounded"], max_degree=1, exclude={"x0": ["x0"]}).report
    assert report.trapping_region is None
    assert report.warnings[0].startswith("No trapping region was found")
