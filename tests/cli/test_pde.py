import json

import numpy as np
import pytest
import xarray as xr
from scipy.io import savemat

T, X = np.arange(30) * 0.05, np.arange(40) * np.pi / 20
U = sum(np.exp(-0.2 * k**2 * T[:, None]) * np.sin(k * (X - T[:, None]) + k) for k in (1, 2, 3))
LAW = "u_t = -1*u_x + 0.2*u_xx\n"


def as_mat():
    savemat("u.mat", {"usol": U.T + 0j, "tt": T[:, None], "x": X, "nu": 0.2})
    return "u.mat", "stored as (x, tt); named the field 'usol' u"


def as_npz():
    t, x = np.meshgrid(T, X[::-1], indexing="ij")
    np.savez("u.npz", u=U[:, ::-1], t=t, x=x)
    return "u.npz", "u on 30 t x 40 x; stored as (t, x)"


def as_npy():
    np.save("u.npy", U.T)
    return f"u.npy --axes x,t --dt 0.05 --space x={X[1]}", "stored as (x, t)"


def as_netcdf():
    xr.Dataset({"u": (["x", "time"], U.T)}, {"x": X, "time": T}).to_netcdf("u.nc")
    return "u.nc", "stored as (x, time)"


@pytest.mark.parametrize("form", [as_mat, as_npz, as_npy, as_netcdf])
def test_every_format_gives_the_law_and_says_what_it_assumed(run, form):
    arguments, says = form()
    outcome = run(f"pde {arguments}")
    assert outcome.out == LAW
    assert says in outcome.err
    assert "x periodic" in outcome.err


def test_a_bare_array_is_said_to_lack_its_steps_and_order(run):
    np.save("u.npy", U)
    err = run("pde u.npy").err
    assert "took a step of 1 for t, x" in err
    assert "another order, which --axes would give" in err


@pytest.mark.slow
def test_show_and_simulate_take_the_model(run, tmp_path):
    as_mat()
    assert run("pde u.mat -o model.json --plot u.png").code == 0
    assert (tmp_path / "u.png").stat().st_size > 10_000
    assert json.loads(run("show model.json --json").out)["u"]["u_xx"] == pytest.approx(0.2)
    assert run("simulate model.json --x0 u.mat --steps 29 -o path.npz").code == 0
    np.testing.assert_allclose(np.load("path.npz")["u"], U, atol=1e-3)
    lines = run("simulate model.json --x0 u.mat --steps 1 --boundary fixed").out.splitlines()
    assert (lines[0], len(lines)) == ("t,x,u", 81)
    assert lines[1].split(",")[2] == lines[41].split(",")[2]


def test_axes_that_do_not_match_name_the_flag(refusal):
    np.savez("u.npz", u=U, t=T[:-1], x=X)
    assert "do not match the shape (30, 40): name its axes with --axes" in refusal("pde u.npz")
    np.savez("v.npz", t=T)
    assert "a field is an array of 2 to 4 axes" in refusal("pde v.npz")
