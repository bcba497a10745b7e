"""Tables of ordinary shapes give the clean file's equations, and the summary says what was done."""

import gzip
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import odeint
from scipy.io import savemat

import torchisindy as ti
from torchisindy.data.files import limits

SPRING = "x' = 1*v\nv' = -2*x - 0.3*v\n"
T = np.arange(120) / 20


def swing(start, force=0.0):
    x, v = odeint(
        lambda s, _: [s[1], force - 2 * s[0] - 0.3 * s[1]], start, T, rtol=1e-12, atol=1e-12
    ).T
    return pd.DataFrame({"t": T, "x": x, "v": v})


ONE, RUNS = swing([2, 0]), [swing(start) for start in ([2, 0], [0, 1], [-1, 3])]


def stacked(**columns):
    return pd.concat(
        run.assign(**{name: values[k] for name, values in columns.items()})
        for k, run in enumerate(RUNS)
    )


def alone(name, value, frame=ONE):
    return frame.assign(**{name: [value] + [None] * (len(frame) - 1)})


def remarked(*remarks):
    return ONE.assign(status=pd.Series(dict(zip([3, 50, 90], remarks, strict=False))))


def mistyped(frame, column, *cells):
    frame = frame.astype({column: object}).reset_index(drop=True)
    frame.loc[range(len(cells)), column] = cells
    return frame


TABLES = {
    "slips in a label": (mistyped(stacked(site="abc"), "site", " a ", "A", "\uff41"), "3 runs"),
    "labels that differ in case": (stacked(site="aAb"), "3 runs"),
    "slips in a long table": (
        mistyped(mistyped(ONE.melt("t"), "variable", "X", "x "), "t", "\uff10"),
        "120 rows x 2 columns",
    ),
    "numbered runs": (stacked(run=[1, 2, 3]), "3 runs, told apart by 'run'"),
    "interleaved labels": (stacked(site="abc").sort_values("t"), "3 runs, told apart by 'site'"),
    "labels of any name": (stacked(spring="abc"), "3 runs, told apart by 'spring'"),
    "two labels": (stacked(site="aab", subject=[1, 2, 1]), "by 'site', 'subject'"),
    "shuffled runs": (stacked(subject=[7, 3, 5]).sample(frac=1, random_state=0), "sorted the rows"),
    "time goes on": (stacked(run=[1, 2, 3]).eval("t = t + 10 * run"), "3 runs"),
    "days in runs": (stacked(subject="abc").rename(columns={"t": "day"}), "time from 'day'"),
    "time starts again": (stacked(), "3 runs, told apart by time starting again"),
    "long": (ONE.melt("t"), "made 2 columns of the values by 'variable'"),
    "long runs": (
        stacked(run="abc")
        .melt(["run", "t"])
        .sort_values(["t", "variable"], ascending=[True, False]),
        "3 runs",
    ),
    "long restarts": (stacked().melt("t", var_name="what"), "3 runs"),
    "logged twice": (pd.concat([ONE[:60], ONE[55:]]), "dropped 5 rows logged twice"),
    "replicates": (
        pd.concat([ONE.eval("x = x + 0.1"), ONE.eval("x = x - 0.1")]).sort_values("t"),
        "averaged 120",
    ),
    "sorted by a variable": (ONE.sort_values("x"), "sorted the rows by time"),
    "another name": (
        ONE[["x", "v", "t"]].rename(columns={"t": "sampling_time"}),
        "'sampling_time'",
    ),
    "any name with time": (ONE[["x", "t", "v"]].rename(columns={"t": "rig time"}), "steps evenly"),
    "a step": (alone("Ts", 0.05, ONE[["x", "v"]]), "a step of 0.05"),
    "a rate beside time": (alone("fs", 20), "took 'fs' for a setting"),
    "another setting": (alone("mass", 3), "left out 'mass', which holds one setting"),
    "remarks": (remarked("2nd attempt", "3 knocks heard"), "left out 'status' (text)"),
    "a number among remarks": (remarked("door opened", "42", "1 of 2 lamps"), "left out 'status'"),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_of_any_shape_needs_no_flag(run, name):
    table, says = TABLES[name]
    table.to_csv("table.csv", index=False)
    outcome = run("fit table.csv")
    assert (outcome.out, says in outcome.err) == (SPRING, True), outcome.err


def as_gzip():
    Path("file").write_bytes(gzip.compress(ONE.to_csv(index=False).encode()))


def as_zip():
    with zipfile.ZipFile("file", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data/spring.csv", ONE.to_csv(index=False))
        archive.writestr("__MACOSX/._spring.csv", "")


def fields(frame):
    return {name: column.to_numpy()[:, None] for name, column in frame.items()}


def as_struct():
    savemat("file", {"data": fields(ONE) | {"note": "first"}}, appendmat=False, do_compression=True)


def as_cells():
    cells = {name: np.empty(3, object) for name in "xv"}
    for name, cell in cells.items():
        cell[:] = [run[name].to_numpy() for run in RUNS]
    savemat("file", {"t": T, **cells}, appendmat=False)


def as_structs():
    savemat("file", {"runs": np.array(list(map(fields, RUNS)), object)}, appendmat=False)


def as_version_7_3():
    with h5py.File("file", "w", userblock_size=512, track_order=True) as file:
        file["t"] = T[None]
        for name in "xv":
            each = [
                file.create_dataset(f"#refs#/{name}{k}", data=[run[name]])
                for k, run in enumerate(RUNS)
            ]
            file.create_dataset(name, data=[[one.ref for one in each]], dtype=h5py.ref_dtype)
    with Path("file").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize(
    "write", [as_gzip, as_zip, as_struct, as_cells, as_structs, as_version_7_3]
)
def test_packed_and_nested_files_need_no_flag(run, write):
    write()
    outcome = run("fit file")
    assert outcome.out == SPRING, outcome.err
    assert "unpacked" in outcome.err or "opened" in outcome.err


@pytest.mark.parametrize("write", [as_gzip, as_zip])
def test_the_size_limit_is_on_the_unpacked_data(refusal, monkeypatch, write):
    write()
    monkeypatch.setattr(limits, "MAX_BYTES", Path("file").stat().st_size + 1)
    assert "unpacked, and the limit is" in refusal("fit file")


def test_a_column_that_is_constant_in_each_run_is_an_input(run):
    pd.concat(swing([2, 1], force).assign(force=force) for force in (0, 1, 3, -2)).to_csv(
        "t.csv", index=False
    )
    outcome = run("fit t.csv --test t.csv")
    assert outcome.out == "x' = 1*v\nv' = -2*x - 0.3*v + 1*force\n"
    assert "took 'force' as an input" in outcome.err
    assert "(0.0% of its deviation)" in outcome.err


@pytest.mark.parametrize(
    ("table", "flag", "cure"),
    [
        (
            ONE.melt("t", var_name="what", value_name="how"),
            "--long what or --runs what",
            "--long what",
        ),
        (pd.concat([ONE[:80], RUNS[1].eval("t = t + 3.51")]), "--runs", "--runs t"),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(run, refusal, table, flag, cure):
    table.to_csv("table.csv", index=False)
    assert flag in refusal("fit table.csv")
    assert run(f"fit table.csv {cure}").out == SPRING


def test_read_lists_runs_only_where_it_must(run):
    for name in ("numbered runs", "time goes on"):
        TABLES[name][0].to_csv(name, index=False)
    table = ti.read("numbered runs")
    assert f"{ti.fit(table.x, table.t)}\n" == SPRING
    assert list(ti.read("time goes on").x) == ["x", "v", "run"]


def test_a_dataframes_columns_may_be_named():
    runs = (swing([2, 1], f).assign(force=f, subject=f"s{f}", note="ok") for f in (0, 1, 3, -2))
    table = pd.concat(runs).rename(columns={"t": "time"}).sample(frac=1, random_state=0)
    model = ti.fit(table, t="time", u=["force"], runs="subject")
    assert str(model) == "x' = 1*v\nv' = -2*x - 0.3*v + 1*force"
    assert str(ti.refit(model, table.set_index("time"), "time", u="force", runs="subject")) == str(
        model
    )
    with pytest.raises(ValueError, match="name the column of runs"):
        ti.fit(table, t="time")
    with pytest.raises(ValueError, match="`t` names 'clock'"):
        ti.fit(table, t="clock")


@pytest.mark.parametrize("span", ["--steps 100000000000", "--until 1e300"])
def test_a_simulation_too_large_to_hold_is_refused_by_its_limit(refusal, span):
    ti.ISINDy.from_equations({"x": "-x"}).save("model.json")
    assert "the limit is 500,000,000" in refusal(f"simulate model.json --x0 1 --dt 1 {span}")
