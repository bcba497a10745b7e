import numpy as np
import pytest
import sympy
import torch

import torchisindy as ti
from experiments import closure
from experiments.rigs import heated_rod
from tests.records import assert_recovers

X = np.linspace(0, np.pi, 41)
BURGERS = {"u": "0.1*u_xx - u*u_x"}


@pytest.mark.parametrize(
    ("boundary", "x", "mode"),
    [
        ("periodic", X[:-1], np.sin(2 * X[:-1] + 1)),
        ("periodic-closed", X, np.sin(2 * X + 1)),
        ("fixed", X, np.sin(2 * X)),
        ("no-flux", X, np.cos(2 * X)),
        ("no-flux", X + 0.1 * np.sin(2 * X), np.cos(2 * X + 0.2 * np.sin(2 * X))),
    ],
)
def test_a_stiff_mode_decays_as_it_should_between_any_boundaries(boundary, x, mode):
    model = ti.PDE.from_equations({"u": "0.1*u_xx - 0.05*u_xxxx"}, {"x": x}, boundary=boundary)
    np.testing.assert_allclose(model.predict(3 + mode), -1.2 * mode, atol=1e-4)
    path = model.simulate(3 + mode, [0, 1, 2]).detach()
    np.testing.assert_allclose(path, 3 + np.exp(-1.2 * np.arange(3))[:, None] * mode, atol=1e-4)


def test_given_fields_drive_a_plane_whose_axes_have_their_own_boundaries():
    boundary, t = {"x": "no-flux", "y": "fixed"}, np.linspace(0, 1, 6)
    model = ti.PDE.from_equations(
        {"u": "u_xx + u_yy + f"}, {"x": X[::2], "y": X[::2]}, given=["f"], boundary=boundary
    )
    mode = np.outer(np.cos(X[::2]), np.sin(X[::2]))
    path = model.simulate(0 * mode, t, {"f": (1 + 2 * t)[:, None, None] * mode}).detach()
    np.testing.assert_allclose(path, t[:, None, None] * mode, atol=1e-4)


@pytest.mark.slow
def test_a_fitted_model_redraws_its_record_and_draws_the_difference(burgers, tmp_path):
    model = ti.fit_pde(burgers, 0.05, {"x": 0.1})
    path = model.simulate(burgers[0], 0.05 * np.arange(80)).detach().numpy()
    assert np.std(path - burgers) < 1e-3 * burgers.std()
    titles = [axes.get_title("left") for axes in model.plot(burgers, path=tmp_path / "u.png").axes]
    assert [title[:10] for title in titles[:3]] == ["u: data", "Simulation", "Difference"]


def test_a_simulation_is_differentiable():
    model = ti.PDE.from_equations({"u": "0.1*u_xx"}, {"x": X}, boundary="no-flux")
    model.simulate(np.cos(X), [0, 0.5])[-1, 0].backward()
    assert model.head.weight.grad[0, 1] == pytest.approx(-0.5 * np.exp(-0.05), rel=1e-4)


def test_a_divergence_gives_nan_frames_and_a_warning():
    with pytest.warns(ti.FitWarning, match="diverged after t = 0.5"):
        path = ti.PDE.from_equations({"u": "u^2"}, {"x": 1}).simulate(np.ones(10), [0, 0.5, 2])
    assert path[:, 0].tolist() == pytest.approx([1, 2, np.nan], rel=1e-4, nan_ok=True)


def test_exports_show_real_derivatives():
    model, (t, x) = ti.PDE.from_equations(BURGERS, {"x": 1}), sympy.symbols("t x")
    u = sympy.Function("u")(t, x)
    assert model.to_sympy() == {"u": 0.1 * u.diff(x, 2) - 1.0 * u * u.diff(x)}
    assert (
        r"\frac{\partial u}{\partial t} &= 0.1\,\frac{\partial^{2} u}{\partial x^{2}}"
        in model.to_latex()
    )
    assert str(model) == "u_t = 0.1*u_xx - 1*u*u_x"


def test_a_file_and_a_state_dict_keep_the_grid(tmp_path):
    model = ti.PDE.from_equations(BURGERS, {"x": X**2}, boundary=("fixed", "no-flux"))
    model.save(tmp_path / "model.json")
    fresh = ti.PDE("w", {"y": 1})
    fresh.load_state_dict(model.state_dict())
    for copy in (ti.load(tmp_path / "model.json"), fresh):
        assert (type(copy), copy.signature) == (ti.PDE, model.signature)
        np.testing.assert_array_equal(copy.predict(np.sin(X)), model.predict(np.sin(X)))
    with pytest.raises(ValueError, match="loads into a `PDE`"):
        ti.ISINDy(1).load_state_dict(model.state_dict())


def test_the_layer_maps_batches_of_fields_to_rates():
    layer = ti.PDE(["u", "v"], {"x": 1, "y": 1}, order=2, max_derivative=2)
    x = torch.randn(3, 4, 10, 12)
    torch.testing.assert_close(layer(x), torch.cat([x[:, 2:], 0 * x[:, 2:]], 1))
    with pytest.raises(ValueError, match=r"must have the shape \(..., 4, x, y\)"):
        layer(x[:, :2])
    with pytest.raises(ValueError, match="`boundary` must be one of"):
        ti.PDE("u", {"x": 1}, boundary=("periodic", "fixed"))


@pytest.mark.slow
def test_a_missing_term_grows_through_a_solver():
    assert_recovers(closure.learn(), {"u": closure.MISSING}, rel=0.01)


def test_a_simulation_follows_measured_ends_and_has_its_gradient():
    rod = heated_rod(15)
    t, u = rod.t[:30], rod.u[:30]
    model = ti.PDE.from_equations(rod.law, rod.space, boundary="fixed")
    path = model.simulate(u[0], t, ends=u)
    assert np.std(path.detach().numpy() - u) < 0.01 * u.std()
    path[-1, 7].backward()
    model.head.weight.data *= 1.01
    moved = model.simulate(u[0], t, ends=u)[-1, 7] - path[-1, 7]
    assert 0.005 * model.head.weight.grad.sum() == pytest.approx(moved.item(), rel=0.05)


def test_a_driven_end_is_recognised_drawn_and_asked_for():
    rod = heated_rod(30).seen(0.01)
    model = ti.fit_pde(rod.u, rod.t, rod.space)
    title = model.plot(rod.u, rod.t).axes[2].get_title("left")
    assert float(title.split()[1].rstrip("%")) < 2
    with pytest.warns(ti.FitWarning, match="has a measured end, which keeps its first value"):
        path = model.simulate(rod.u[0], rod.t[:5])
    assert path[-1, 0] == rod.u[0, 0]
    with pytest.raises(ValueError, match="a frame on the grid of `x0` for each time"):
        model.simulate(rod.u[0], rod.t[:5], ends=rod.u)
    with pytest.raises(ValueError, match="a periodic grid has no `ends`"):
        model.simulate(rod.u[0], rod.t, ends=rod.u, boundary="periodic")
