import json

import numpy as np
import pandas as pd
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


def in_a_model_calendar():
    clock = "step", T, {"units": "seconds since 2000-01-01", "calendar": "noleap"}
    xr.Dataset({"u": (["x", "step"], U.T)}, {"x": X, "step": clock}).to_netcdf("u.nc")
    return "u.nc", "stored as (x, t)"


@pytest.mark.parametrize("form", [as_mat, as_npz, as_npy, as_netcdf, in_a_model_calendar])
def test_every_format_gives_the_law_and_says_what_it_assumed(run, form):
    arguments, says = form()
    outcome = run(f"pde {arguments}")
    assert outcome.out == LAW
    assert says in outcome.err
    assert "x periodic" in outcome.err


@pytest.mark.parametrize(("array", "order"), [(U, "(t, x)"), (U.T, "(x, t)")])
def test_the_order_of_a_bare_array_is_decided_from_the_data(run, array, order):
    np.save("u.npy", array)
    outcome = run("pde u.npy")
    assert "took a step of 1 for t, x" in outcome.err
    assert f"stored as {order}, since the other order gives a worse law" in outcome.err
    assert "Warning" not in outcome.err


def test_the_order_is_asked_for_if_the_data_cannot_tell(run):
    np.save("u.npy", np.sin(X - T[:, None]) + np.sin(2 * (X - T[:, None])))
    assert "cannot tell whether time is the first axis or the last" in run("pde u.npy").err


def test_a_square_file_is_simulated_the_way_that_suits_the_model(run):
    np.savez("u.npz", u=U[:, :30].T, t=T, x=X[:30])
    assert run("pde u.npz -o model.json").out == LAW
    assert "stored as (x, t)" in run("simulate model.json --x0 u.npz --steps 29 -o path.npz").err
    np.testing.assert_allclose(np.load("path.npz")["u"], U[:, :30], atol=0.01)


def as_long():
    t, x = np.meshgrid(T, X, indexing="ij")
    return pd.DataFrame({"x (m)": x.ravel(), "Time (s)": t.ravel(), "u": U.ravel()}).sample(frac=1)


def as_wide():
    return pd.DataFrame({"t": T} | {f"u at {x}": U[:, k] for k, x in enumerate(X)})


def by_position():
    return pd.DataFrame({"x": X} | dict(zip(T, U, strict=True)))


@pytest.mark.parametrize("table", [as_long, as_wide, by_position])
def test_tables_give_the_law(run, table):
    table().to_csv("u.csv", index=False, sep=";", decimal=",")
    assert run("pde u.csv").out == LAW


def test_other_columns_of_a_table_are_named_or_left_out(run, refusal):
    as_long().rename(columns={"x (m)": "s"}).assign(room=20.5).to_csv("u.csv", index=False)
    assert "needs columns such as t, x and u" in refusal("pde u.csv")
    assert run("pde u.csv --axes s --fields u").out == LAW.replace("x", "s")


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
