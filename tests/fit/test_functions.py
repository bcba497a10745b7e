"""Numbers inside functions, and `functions="auto"`."""

import re

import numpy as np
import pytest
import torch
from scipy.integrate import odeint

import torchisindy as ti
from experiments.systems import LORENZ, noisy
from tests.records import fit, iterate

pytestmark = pytest.mark.filterwarnings("error::torchisindy.FitWarning")


def runs(rates, starts, t, level=0.02):
    paths = (odeint(lambda x, t: rates(t, *x), s, t, rtol=1e-10, atol=1e-12) for s in starts)
    return [noisy(path, level, seed) for seed, path in enumerate(paths)]


def enzyme(unit=1.0, half=0.5):
    x = runs(lambda _, s: [-1.2 * s / (half + s)], [[2], [5], [8]], np.arange(120) * 0.1)
    return {"x": [unit * each for each in x], "t": 0.1}


def repressor():
    def rates(_, m, p):
        return [4 / (1 + abs(p / 1.5) ** 3) - 0.8 * m, m - 0.5 * p]

    return {"x": runs(rates, [[0, 0], [3, 0.2], [0.1, 6]], np.arange(150) * 0.1), "t": 0.1}


def arrhenius():
    heat = np.random.default_rng(0).uniform(280, 420, 200)
    return {"x": heat, "y": noisy(2e6 * np.exp(-5000 / heat[:, None]), 0.002)}


def driven():
    t = np.arange(1000) * 0.1
    [x] = runs(lambda t, x, v: [v, -x - 0.2 * v + 0.5 * np.cos(1.7 * t)], [[1, 0]], t)
    return {"x": x, "t": t, "u": {"t": t}}


def ricker():
    x = iterate(lambda x: [17 * x * np.exp(-0.8 * x)], [0.5], 301)
    # At 2% noise, one record in seven gets other terms. At this level, none of 30 did.
    return {"x": noisy(x, 0.005)}


def five_samples_a_run():
    starts = np.linspace(0.5, 5, 12)[:, None]
    return {"x": runs(lambda _, s: [-1.2 * s / (0.5 + s)], starts, np.arange(5.0), 0.01), "t": 1.0}


def numbers(model):
    return [number.value for number in model.report.numbers]


def sizes(model):
    return [list(equation.values()) for equation in model.coefficients().values()]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("record", "function", "true", "coefficients"),
    [
        (enzyme, "1/(?+x0)", [0.5], [-1.2]),
        (repressor, "1/(1+(x1/?)^?)", [1.5, 3], [-0.8, 4, 1, -0.5]),
        (arrhenius, "exp(-?/x0)", [5000], [2e6]),
        (driven, "cos(?*t)", [1.7], [1, -1, -0.2, 0.5]),
        (ricker, "exp(?*x0)", [-0.8], [17]),
        (five_samples_a_run, "1/(?+x0)", [0.5], [-1.2]),
    ],
)
def test_numbers_need_no_guess_and_get_an_honest_error(record, function, true, coefficients):
    model = ti.fit(**record(), functions=[function])
    np.testing.assert_allclose(np.concatenate(sizes(model)), coefficients, rtol=0.05)
    np.testing.assert_allclose(numbers(model), true, rtol=0.05)
    for number, value in zip(model.report.numbers, true, strict=True):
        assert abs(number.value - value) < 4 * number.standard_error < 0.2 * abs(value)


@pytest.fixture(scope="module")
def saturating():
    return ti.fit(**enzyme(), names=["s"], functions="auto")


@pytest.mark.slow
def test_auto_finds_saturation_and_prints_it_as_a_fraction(saturating):
    [half], [[speed]] = numbers(saturating), sizes(saturating)
    assert str(saturating) == f"s' = {speed:.4g}*s/({half:.4g}+s)"
    assert (half, speed) == pytest.approx((0.5, -1.2), rel=0.05)
    assert f"Fitted in 1/({half:.4g}+s): {half:.4g} +-" in str(saturating.report)


@pytest.mark.slow
def test_the_choice_does_not_depend_on_units(saturating):
    model = ti.fit(**enzyme(unit=1e-6), functions="auto")
    assert numbers(model) == pytest.approx([1e-6 * numbers(saturating)[0]], rel=1e-3)


def test_every_copy_and_export_has_the_fitted_number(saturating, tmp_path):
    saturating.save(tmp_path / "model.json")
    fresh, rate = ti.ISINDy(1), saturating.predict([[1.0]]).item()
    fresh.load_state_dict(saturating.state_dict())
    written = ti.ISINDy.from_equations(saturating.coefficients())
    for copy in (ti.load(tmp_path / "model.json"), fresh, written):
        assert copy.predict([[1.0]]).item() == pytest.approx(rate, rel=1e-14)
    assert float(saturating.to_sympy()["s"].subs("s", 1)) == pytest.approx(rate)
    assert saturating.to_numpy()(0, [1.0]) == pytest.approx(rate)
    assert f"{numbers(saturating)[0]:.4g}}}" in saturating.to_latex()


def test_refit_fits_the_numbers_of_a_saved_or_a_written_model(saturating, tmp_path):
    saturating.save(tmp_path / "model.json")
    for model in (ti.load(tmp_path / "model.json"), ti.ISINDy.from_equations({"s": "-?*s/(?+s)"})):
        assert numbers(ti.refit(model, **enzyme(half=3.0))) == pytest.approx([3.0], rel=0.05)


def test_a_simulation_is_differentiable_by_its_numbers():
    def end(half):
        model = ti.ISINDy.from_equations({"s": f"-s/(?{half}+s)"})
        return model, model.simulate([1.0], [0.0, 1.0])[-1, 0]

    model, value = end(1.0)
    [slope] = torch.autograd.grad(value, model.library.shifts)
    assert slope.item() == pytest.approx((end(1.001)[1] - end(0.999)[1]).item() / 0.002, rel=1e-4)


@pytest.mark.slow
def test_train_takes_numbers_too(tmp_path):
    model = ti.train(**enzyme(), functions=["1/(?+x0)"], default_root_dir=tmp_path, barebones=True)
    assert [*numbers(model), *sizes(model)[0]] == pytest.approx([0.5, -1.2], rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "starts"),
    [
        ({"x0": "0.3*x0*log(4/x0)"}, [[0.1], [9]]),
        ({"x0": "0.2 - 0.5*sqrt(x0)"}, [[4], [0.02]]),
        ({"x0": "1 - 2*x0/(0.3 + x0 + 0.2*x0^2)"}, [[0.01], [3], [5]]),
        ({"x0": "1 + sin(x1-x0)", "x1": "2.2 + 0.5*sin(x0-x1)"}, [[0, 3], [2, -1]]),
        ({"x0": "x1", "x1": "-x0 - 0.4*x1*abs(x1)"}, [[3, 0], [0, 1]]),
    ],
)
def test_auto_finds_laws_that_hold_off_the_record(law, starts):
    true = ti.ISINDy.from_equations(law)
    x = runs(lambda t, *x: true.to_numpy()(t, x), starts, np.arange(300) * 0.03, 1e-5)
    model, beyond = ti.fit(x, 0.03, functions="auto"), 1.2 * np.vstack(x)
    np.testing.assert_allclose(model.predict(beyond), true.predict(beyond), rtol=2e-3, atol=2e-3)


@pytest.mark.slow
def test_a_polynomial_law_stays_polynomial(noisy_lorenz):
    model = ti.fit(noisy_lorenz, 0.01, functions="auto")
    assert model.coefficients() == ti.fit(noisy_lorenz, 0.01).coefficients()
    assert list(map(set, model.coefficients().values())) == list(
        map(set, LORENZ.equations.values())
    )
    x = runs(lambda _, x, v: [v, x - x**3 - 0.2 * v], [[2, 0], [0, 1]], np.arange(200) * 0.1)
    assert not ti.fit(x, 0.1, functions="auto").vocabulary.functions


def test_no_pole_is_put_among_the_data():
    x = np.r_[np.linspace(0, 0.9, 50), np.linspace(1.1, 2, 50)]
    model = fit(x, y=1 / (x - 1), functions=["1/(?+x0)"])
    assert np.abs(model.predict(np.linspace(0, 2, 2001)[:, None])).max() < 30
    with pytest.raises(ValueError, match=r"\?/\(x0-1\) has a pole"):
        ti.fit(x, y=x, functions=["?/(x0-1)"])


@pytest.mark.slow
def test_a_series_of_powers_suggests_auto():
    report = fit(**enzyme(half=2.0)).report
    assert re.search(r'series of a function.*1 term, not.*functions="auto"', report.warnings[0])
    assert report.verdict == "ambiguous"


@pytest.mark.slow
def test_a_true_cubic_does_not():
    x = runs(
        lambda _, x: [-x + 1.5 * x**2 - 0.3 * x**3],
        [[0.7], [0.9], [7]],
        np.arange(200) * 0.03,
        0.002,
    )
    assert list(ti.fit(x, 0.03).coefficients()["x0"]) == ["x0", "x0^2", "x0^3"]


def test_beta_and_layers_refuse_auto():
    with pytest.raises(ValueError, match="`beta` needs its functions in full"):
        ti.fit(**enzyme(), functions="auto", beta=0.1)
    with pytest.raises(ValueError, match="is for `fit` and `train`"):
        ti.ISINDy(1, functions="auto")
