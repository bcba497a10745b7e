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


def swing(start, force=0.0, t=T):
    x, v = odeint(
        lambda s, _: [s[1], force - 2 * s[0] - 0.3 * s[1]], start, [0, *t], rtol=1e-12, atol=1e-12
    )[1:].T
    return pd.DataFrame({"t": t, "x": x, "v": v})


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
    "a step in every row": (ONE[["x", "v"]].assign(**{"Ts (ms)": 50}), "a step of 0.05"),
    "uneven time under a longer name": (
        stacked(subject="abc").query("t < 2 or index % 2 == 0").rename(columns={"t": "TimePoint"}),
        "moves one way",
    ),
    "labels that start with a digit": (stacked(file=["1.csv", "2.csv", "3.csv"]), "by 'file'"),
    "a clock that runs on": (stacked(test_id=[1, 2, 3]).eval("t = t + 6 * test_id"), "3 runs"),
    "numbered rows in runs": (stacked(animal="abc").assign(tube_id=range(360)), "(identifiers)"),
    "joined files": (
        pd.concat([RUNS[0], pd.DataFrame([ONE.columns], columns=ONE.columns), RUNS[1]]),
        "skipped 1 repeated header; 2 runs",
    ),
    "long with row numbers": (ONE.melt("t").assign(id=range(240)), "left out 'id'"),
    "long, logged twice": (ONE.melt("t").iloc[[*range(240), 3, 4, 5]], "dropped 3 rows"),
    "sensors read in turn": (
        pd.concat([ONE[["t", "x"]].melt("t"), swing([2, 0], t=T + 0.001)[["t", "v"]].melt("t")]),
        "240 rows x 2 columns",
    ),
    "remarks": (remarked("2nd attempt", "3 knocks heard"), "left out 'status' (text)"),
    "a number among remarks": (remarked("door opened", "42", "1 of 2 lamps"), "left out 'status'"),
}


@pytest.mark.slow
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


def as_numbered_structs():
    savemat("file", {f"run{k}": fields(run) for k, run in enumerate(RUNS)}, appendmat=False)


def as_signals():
    signals = {name: {"time": T, "data": ONE[name].to_numpy()} for name in "xv"}
    savemat("file", signals, appendmat=False)


def as_struct_with_a_step():
    savemat("file", {"data": fields(ONE[["x", "v"]]), "Ts": 0.05, "x0": [2, 0]}, appendmat=False)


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
    "write",
    [
        as_gzip,
        as_zip,
        as_struct,
        as_cells,
        as_structs,
        as_numbered_structs,
        as_signals,
        as_struct_with_a_step,
        as_version_7_3,
    ],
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


def test_structs_with_the_same_fields_are_not_merged(run, refusal):
    savemat("file.mat", {"measured": fields(ONE), "reference": fields(RUNS[1])})
    assert "--key" in refusal("fit file.mat")
    assert run("fit file.mat --key measured").out == SPRING


def test_a_stored_step_yields_to_the_flag_and_is_not_read_as_time(run):
    np.savez("file", x=ONE.x, v=ONE.v, dt=0.1)
    assert run("fit file.npz").out.startswith("x' = 0.5*v")
    assert run("fit file.npz --dt 0.05").out == SPRING
    assert ti.read("file.npz").t is None


def test_a_long_table_may_name_its_variables_by_codes(run):
    ONE.rename(columns={"x": 1, "v": 2}).melt("t", var_name="channel").to_csv("t.csv", index=False)
    assert run("fit t.csv").out == SPRING.replace("x", "channel_1").replace("v", "channel_2")


def test_a_long_table_may_not_mix_units(refusal):
    ONE.melt("t").assign(unit=["m"] * 60 + ["cm"] * 180).to_csv("t.csv", index=False)
    assert "'x' has several units" in refusal("fit t.csv")


def test_a_measurement_named_like_a_label_stays(tmp_path):
    stacked(run="abc").rename(columns={"x": "Id"}).round(1).to_csv(tmp_path / "t.csv", index=False)
    assert list(ti.read(tmp_path / "t.csv").x[0]) == ["Id", "v"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape",
    [
        lambda run, force: run.assign(force=force),
        lambda run, force: alone("force", force, run),
        lambda run, force: run.melt("t").assign(force=force),
    ],
    ids=["in every row", "in the first row", "long"],
)
def test_a_column_that_is_constant_in_each_run_is_an_input(run, shape):
    pd.concat(shape(swing([2, 1], f), f) for f in (0, 1, 3, -2)).to_csv("t.csv", index=False)
    outcome = run("fit t.csv --test t.csv")
    assert outcome.out == "x' = 1*v\nv' = -2*x - 0.3*v + 1*force\n"
    assert "took 'force' as an input" in outcome.err
    assert "(0.0% of its deviation)" in outcome.err


def test_a_second_clock_is_no_state_unless_it_is_named(run):
    ONE.assign(test_time=(5 + T / 60).round(5)).to_csv("t.csv", index=False)
    outcome = run("fit t.csv")
    assert outcome.out == SPRING
    assert "left out 'test_time', which is another clock" in outcome.err
    assert "another clock" not in run("fit t.csv --u test_time").err
    ONE.assign(reaction_time=np.exp(-T / 50)).to_csv("t.csv", index=False)
    assert "reaction_time' = -0.02*reaction_time" in run("fit t.csv").out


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


def test_unlabelled_runs_are_not_averaged_as_replicates(refusal):
    stacked().sort_values("t").to_csv("table.csv", index=False)
    assert "--no-runs to average them" in refusal("fit table.csv")


def test_uneven_days_in_runs_are_a_doubt_only_where_time_is_wanted(refusal):
    days = stacked(subject=[1, 2, 3]).rename(columns={"t": "day"}).eval("day = day ** 2")
    days.to_csv("t.csv", index=False)
    assert "--time day" in refusal("fit t.csv")
    assert list(ti.read("t.csv").x) == list(days)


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
    with pytest.raises(ValueError, match="no label"):
        ti.fit(mistyped(table, "subject", None), t="time", runs="subject")

    one = table.query("force == 3").sort_values("time")
    assert model.free_run(one, "time", "force") == pytest.approx(one[["x", "v"]], abs=1e-6)
    assert model.plot(table, "time", "force", runs="subject").axes


def test_a_dataframe_loses_no_measurement():
    assert f"{ti.fit(TABLES['replicates'][0].astype({'v': object}), 't')}\n" == SPRING
    with pytest.raises(ValueError, match=r"'n\.d\.' in the column 'v'"):
        ti.fit(mistyped(ONE, "v", "n.d."), t="t")


@pytest.mark.parametrize("span", ["--steps 100000000000", "--until 1e300", "--steps " + "9" * 400])
def test_a_simulation_too_large_to_hold_is_refused_by_its_limit(refusal, span):
    ti.ISINDy.from_equations({"x": "-x"}).save("model.json")
    assert "the limit is 500,000,000" in refusal(f"simulate model.json --x0 1 --dt 1 {span}")


def test_days_that_start_again_with_any_label_are_time(run):
    stacked(town=["north", "east", "south"]).rename(columns={"t": "day"}).to_csv(
        "table.csv", index=False
    )
    assert run("fit table.csv").out == SPRING
