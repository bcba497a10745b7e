"""Fields that come as a DataFrame."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import torchisindy as ti
from tests.records import assert_recovers
from torchisindy.data.fields.tables import gridded

pytestmark = pytest.mark.filterwarnings("ignore::torchisindy.FitWarning")


def spots(t, x, y):
    places = [(3, 1, 0.5), (2, -1.5, -1)]
    return sum(a * np.exp(-((x - p) ** 2 + (y - q) ** 2) / (1.2 * t)) / t for a, p, q in places)


@given(st.integers(0, 1000), st.integers(3, 6), st.integers(3, 6))
def test_a_long_table_in_any_order_is_its_grid(seed, frames, points):
    rng = np.random.default_rng(seed)
    t, x, u = rng.random(frames).cumsum(), rng.random(points).cumsum(), rng.random((frames, points))
    table = pd.DataFrame({"T": u.ravel(), "x_mm": np.tile(x, frames), "Time": t.repeat(points)})
    found = gridded(table.sample(frac=1, random_state=seed))
    np.testing.assert_equal(found[:3], ({"T": u}, t, {"x_mm": x}))


@pytest.mark.parametrize(
    ("names", "positions"),
    [
        (["T_10cm", "T_2cm", "T_5cm"], [2, 5, 10]),
        (["-0.5", "0", "1e-1"], [-0.5, 0, 0.1]),
        (["TC-1", "TC-2", "TC-3"], [1, 2, 3]),
        (["x=0,5 m", "x=1,5 m", "x=-2 m"], [-2, 0.5, 1.5]),
        (["T1 at 4 mm (W/m2)", "T2 at 8 mm (W/m2)", "T3 at 20 mm (W/m2)"], [4, 8, 20]),
    ],
)
def test_a_wide_table_has_its_positions_in_its_names(names, positions):
    clock = pd.date_range("2024-01-01", periods=4, freq="min")
    found = gridded(pd.DataFrame(np.ones((4, 3)), clock, names))
    assert (found.t.tolist(), found.space["x"].tolist()) == ([0, 60, 120, 180], positions)


@pytest.mark.parametrize("stay", [True, False], ids=["fixed sensors", "moving particles"])
def test_points_off_a_grid_give_the_law(stay):
    rng, t = np.random.default_rng(0), np.linspace(0.8, 3, 20)
    points = rng.uniform(-4, 4, (1 if stay else len(t), 600, 2)) * np.ones((len(t), 1, 1))
    table = pd.DataFrame(points.reshape(-1, 2), columns=["x", "y"]).assign(t=t.repeat(600))
    model = ti.fit_pde(table.assign(u=spots(table.t, table.x, table.y)))
    assert_recovers(model, {"u": {"u_xx": 0.3, "u_yy": 0.3}}, rel=0.03)
    assert "took the scattered points to a grid" in model.report.notes[0]


def test_points_scattered_in_time_too_give_the_law():
    t, x = np.random.default_rng(0).uniform([0.5, -3], [5, 9], (4000, 2)).T
    table = pd.DataFrame({"t": t, "x": x, "c": np.exp(-((x - t) ** 2) / (1.2 * t)) / np.sqrt(t)})
    assert_recovers(ti.fit_pde(table), {"c": {"c_x": -1, "c_xx": 0.3}}, rel=0.02)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"t": [0, 1, 2], "left": 1, "right": 2}, "a column for each position"),
        ({"t": [0, 0, 1], "x": 0, "u": 1}, "some rows have the same time and x"),
        ({"t": [0, 1, 2], "x": [0, 1, 2]}, "no field beside its coordinates"),
        ({"t": [0, 1, 2], "x": [0, 1, 2], "u": "hot"}, "the column 'u' must hold numbers"),
    ],
)
def test_a_table_that_is_no_field_is_refused(table, cause):
    with pytest.raises(ValueError, match=cause):
        ti.fit_pde(pd.DataFrame(table))


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_time_is_the_axis_of_dates_by_any_name_and_in_any_calendar(calendar):
    t, x = np.arange(40.0), np.arange(48) * np.pi / 24
    u = sum(np.exp(-0.01 * k**2 * t) * np.sin(k * x[:, None] + k) for k in (1, 2, 4))
    marks = {"units": "days since 2000-02-01", "calendar": calendar}
    data = xr.Dataset({"u": (("x", "valid"), u)}, {"x": x, "valid": ("valid", t, marks)})
    assert_recovers(ti.fit_pde(xr.decode_cf(data)), {"u": {"u_xx": 0.01 / 86400}})
