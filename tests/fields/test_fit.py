from ast import literal_eval

import numpy as np
import pytest
import torch
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft

import torchisindy as ti
from experiments.fields import (
    GINZBURG_LANDAU,
    frames,
    ginzburg_landau,
    random_field,
    waves,
    with_noise,
)
from tests.records import assert_recovers
from torchisindy.data.fields import tiles
from torchisindy.language.calculus import Calculus
from torchisindy.search import fields as search

pytestmark = pytest.mark.filterwarnings("error::torchisindy.FitWarning")
BURGERS = {"u": {"u_xx": 0.1, "u*u_x": -1}}


def simulated(law, start, step=0.05, count=80, **options):
    with torch.no_grad():
        model = ti.PDE.from_equations(law, {"x": 0.1}, **options)
        return model.simulate(start, np.arange(count) * step).numpy()


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.lists(st.integers(0, 11), min_size=1, max_size=3))
def test_integration_by_parts_is_an_identity(factors):
    signature = ti.PDE(["u", "v"], {"x": 1, "y": 1}).signature
    term, k = tuple(sorted(factors)), 1j * waves(48, 2 * np.pi)
    fields = [random_field([48, 48], 1.5, seed) for seed in (0, 1)]

    def derived(field, orders):
        return fft.ifft2(fft.fft2(field) * k[:, None] ** orders[1] * k ** orders[2]).real

    def value(term):
        return np.prod(
            [derived(fields[signature.jets[f].source], signature.jets[f].orders) for f in term], 0
        )

    parts = Calculus(signature).by_parts(term)
    total = sum(weight * derived(value(primitive), a) for (a, primitive), weight in parts.items())
    np.testing.assert_allclose(total, value(term), atol=1e-6 * np.abs(total).max())


@pytest.mark.parametrize("level", [0, 0.01, 0.3])
def test_burgers_at_any_noise(burgers, level):
    model = ti.fit_pde(with_noise(burgers, level), 0.05, {"x": 0.1})
    assert_recovers(model, BURGERS, rel=1e-4 + level / 5)
    assert model.report.noise["u"] == pytest.approx(level * burgers.std(), rel=0.05, abs=1e-3)


def test_intervals_cover_the_truth(burgers):
    models = [ti.fit_pde(with_noise(burgers, 0.1, seed), 0.05, 0.1) for seed in range(10)]
    scores = [
        (model.coefficients()["u"][term] - c) / model.report.standard_errors["u"][term]
        for model in models
        for term, c in BURGERS["u"].items()
    ]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 2


def test_units_change_only_the_coefficients(burgers):
    model = ti.fit_pde(1e6 * with_noise(burgers, 0.01), 5e-5, {"x": 100.0})
    assert_recovers(model, {"u": {"u_xx": 1e8, "u*u_x": -1}})


@pytest.mark.parametrize(
    ("law", "options"),
    [
        ({"u_xx": 0.2, "u_x^2": 0.5}, {}),
        ({"u_xx": -0.3, "u_xxxx": -0.02, "u*u_x": -1}, {}),
        ({"u_xx": 0.2, "u_x^2": 0.05, "u*u_xx": 0.05}, {}),
        ({"u": 1, "u_xx": 0.1, "u^3": -1}, {"boundary": ("fixed", "no-flux")}),
    ],
    ids=["surface", "fourth", "nonlinear diffusion", "walls"],
)
def test_other_laws_on_a_line(law, options):
    model = ti.fit_pde(
        with_noise(simulated({"u": law}, random_field([128], 3), **options), 0.01), 0.05, 0.1
    )
    assert_recovers(model, {"u": law}, rel=0.03)
    assert model.signature.space[0].boundary == options.get("boundary", ("periodic",) * 2)


def test_a_damped_wave_with_a_function():
    law = {"u": {"u_dot": 1}, "u_dot": {"u_dot": -0.2, "u_xx": 1, "sin(u)": -1}}
    u = simulated(law, [1.5 * random_field([128], 3), random_field([128], 3, 1)], count=160)[:, 0]
    assert_recovers(
        ti.fit_pde(with_noise(u, 0.1), 0.05, 0.1, order=2, functions=["sin"]), law, 0.05
    )


def test_a_complex_field_is_its_two_parts():
    fields = ginzburg_landau(48, 40, 10.0)
    model = ti.fit_pde(
        with_noise(fields["u"], 0.01) + 1j * fields["v"], 0.1, {"x": 10 / 48, "y": 10 / 48}
    )
    renamed = str(GINZBURG_LANDAU).replace("u", "U").replace("v", "u_im").replace("U", "u_re")
    assert_recovers(model, literal_eval(renamed), rel=0.02)


def test_vorticity_with_given_velocities():
    k = waves(64, 2 * np.pi)
    kx, ky, squares = 1j * k[:, None], 1j * k, k[:, None] ** 2 + k**2

    def velocity(w):
        return fft.ifft2(np.array([ky + 0 * kx, 0 * ky - kx]) * w / squares.clip(1)).real

    def advection(w):
        return -fft.fft2((velocity(w) * fft.ifft2([kx * w, ky * w]).real).sum(0))

    w = np.array(
        list(frames(3 * random_field([64, 64], 3), -0.02 * squares, advection, 0.05, 50))
    ).real
    u, v = np.stack([velocity(each) for each in fft.fft2(w)], 1)
    fields = {
        name: with_noise(f, 0.1, k) for k, (name, f) in enumerate({"w": w, "u": u, "v": v}.items())
    }
    model = ti.fit_pde(fields, 0.05, dict.fromkeys("xy", np.pi / 32), given=["u", "v"])
    assert_recovers(model, {"w": {"w_xx": 0.02, "w_yy": 0.02, "u*w_x": -1, "v*w_y": -1}}, 0.05)


def test_diffusion_in_three_dimensions():
    k = waves(20, 2 * np.pi) ** 2
    linear = -0.1 * (k[:, None, None] + 2 * k[:, None] + 3 * k)
    u = np.array(list(frames(random_field([20] * 3, 2.5), linear, np.zeros_like, 0.05, 20, 1))).real
    model = ti.fit_pde(with_noise(u, 0.01), 0.05, dict.fromkeys("xyz", np.pi / 10))
    assert_recovers(model, {"u": {"u_xx": 0.1, "u_yy": 0.2, "u_zz": 0.3}}, 0.02)


def scattered(u, rng):
    return np.where(rng.random(u.shape) < 0.1, np.nan, u), 0.05, 0.1


def hidden(u, rng):
    u[20:50, 40:75] = np.nan
    return np.ma.masked_invalid(u), 0.05, 0.1


def multiplicative(u, rng):
    return u * rng.normal(1, 0.1, u.shape), 0.05, 0.1


def uneven(u, rng):
    t, x = (np.sort(rng.choice(n, 3 * n // 4, replace=False)) for n in u.shape)
    return u[t][:, x], 0.05 * t, {"x": 0.1 * x}


def in_runs(u, rng):
    return [u[:40], u[40::2]], [0.05, 0.1], 0.1


def labelled(u, rng):
    coords = {"x": 0.1 * np.arange(128)[::-1], "time": 0.05 * np.arange(80)}
    return (xr.DataArray(u.T[::-1], coords, ["x", "time"]),)


@pytest.mark.parametrize("form", [scattered, hidden, multiplicative, uneven, in_runs, labelled])
def test_fields_as_they_come(burgers, form):
    model = ti.fit_pde(*form(with_noise(burgers, 0.01), np.random.default_rng(0)))
    assert_recovers(model, BURGERS, rel=0.08 if form is multiplicative else 0.02)
    assert ("of the grid" in str(model.report.left_out)) == (form is hidden)


def test_a_large_grid_is_searched_on_some_tiles_and_fitted_on_all(burgers, monkeypatch):
    monkeypatch.setattr(tiles, "TILE_POINTS", 2000)
    monkeypatch.setattr(search, "SEARCHED_POINTS", 6000)
    model = ti.fit_pde(with_noise(burgers, 0.01), 0.05, 0.1)
    assert_recovers(model, BURGERS)
    assert model.report.stages[-1].phase == "the weak form on the whole record"


def test_what_is_known_is_kept(burgers):
    model = ti.fit_pde(
        with_noise(burgers, 0.01), 0.05, 0.1, fixed={"u": {"u*u_x": -1}}, include=["u"]
    )
    found = model.coefficients()["u"]
    assert (list(found), found["u*u_x"]) == (["u", "u_xx", "u*u_x"], -1)


def test_records_that_cannot_tell_their_law_warn(burgers):
    x, t = np.linspace(-20, 20, 128), np.linspace(0, 10, 60)[:, None]
    with pytest.warns(ti.FitWarning, match="one travelling wave"):
        ti.fit_pde(with_noise(np.cosh(0.5 * (x - t + 5)) ** -2, 0.01), t, x)
    with pytest.warns(ti.FitWarning) as caught:
        ti.fit_pde(
            {"u": with_noise(burgers, 0.01), "v": with_noise(2 * burgers, 0.01, 1)}, 0.05, 0.1
        )
    assert "tied by an identity" in str(caught[0].message)
    with pytest.warns(ti.FitWarning) as caught:
        ti.fit_pde(with_noise(burgers, 0.01), 0.05, 0.1, max_derivative=1)
    assert "a term is missing" in str(caught[-1].message)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.ones((30, 20)), np.arange(20), np.arange(30)), r"need \(20, 30\): transpose them"),
        ((np.ones((30, 20)), 1, {"x": 1, "y": 1}), r"needs \(times, x, y\)"),
        (({"u": np.ones((30, 20)), "v": np.ones((20, 30))}, 1, 1), "'v' has the shape"),
        ((np.ones((30, 2)), 1, 1), "at least 3 points along x, but there are 2"),
        ((np.ones((5, 6)), 1, 1), "too small to tell a law from noise: it needs 9 frames"),
        ((np.ones((30, 20)), 1, -np.arange(20)), "must be finite, and increase"),
        ((np.ones((30, 20)), 0, 1), "step of t must be a positive number"),
        ((np.ones((30, 20)), 1), "`space` must name the axes"),
        ((np.full((30, 20), np.nan), 1, 1), "masked so widely"),
        ((np.full((30, 20), np.inf), 1, 1), "infinite values"),
        ((np.broadcast_to(1.0, (10**5, 10**5)), 1, 1), "the limit is 4,000,000,000"),
        (({"u": np.ones((30, 20)), "u_x": np.ones((30, 20))}, 1, 1), "'u_x' repeats"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        ti.fit_pde(*arguments)
