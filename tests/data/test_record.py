from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
import torch

from torchisindy.data import chunks
from torchisindy.data.record import make_record

X = np.arange(60.0).reshape(20, 3)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])
SECONDS = np.arange(20) * 0.25
STAMPS = pd.Timestamp("2020-01-01") + pd.to_timedelta(SECONDS, "s")

TABLES = {
    "lists": X.tolist(),
    "Fortran": np.asfortranarray(X),
    "big-endian": X.astype(">f8"),
    "long double": X.astype(np.longdouble),
    "unsigned": X.astype(np.uint8),
    "objects": X.astype(object),
    "tensor with grad": torch.tensor(X, requires_grad=True),
    "bfloat16": torch.tensor(X).bfloat16(),
    "unlabelled frame": pd.DataFrame(X),
}
NAMED = {"frame": FRAME, "dict": dict(FRAME), "structured": FRAME.to_records(index=False)}
CLOCKS = {
    "step": 0.25,
    "step in a list": [0.25],
    "step in a tensor": torch.tensor(0.25),
    "timedelta": timedelta(milliseconds=250),
    "timedelta64": np.timedelta64(250, "ms"),
    "list": SECONDS.tolist(),
    "column": SECONDS[:, None],
    "listed column": SECONDS[:, None].tolist(),
    "tensor with grad": torch.tensor(SECONDS, requires_grad=True),
    "series": pd.Series(SECONDS, index=range(7, 27)),
    "since 1970": SECONDS + 1.7e9,
    "datetime64": STAMPS.to_numpy(),
    "datetime index": STAMPS,
    "datetime frame": pd.DataFrame({"t": STAMPS}),
    "time zone": pd.Series(STAMPS.tz_localize("UTC")),
    "datetimes": [datetime(2020, 1, 1) + timedelta(seconds=s) for s in SECONDS],
    "durations": STAMPS - STAMPS[0],
}


@pytest.mark.parametrize("form", TABLES)
def test_any_table_of_numbers_is_one_run(form):
    record = make_record(TABLES[form])
    [run] = record.runs
    np.testing.assert_array_equal(run.x, X)
    assert record.signature.variables == ("x0", "x1", "x2")


@pytest.mark.parametrize("form", NAMED)
def test_labels_name_the_variables_unless_names_are_given(form):
    record = make_record(NAMED[form])
    np.testing.assert_array_equal(record.runs[0].x, X)
    assert record.signature.variables == ("a", "b", "c")
    assert make_record(NAMED[form], names=[*"pqr"]).signature.variables == ("p", "q", "r")


@pytest.mark.parametrize("x", [SECONDS, SECONDS.tolist(), pd.Series(SECONDS)], ids=type)
def test_one_dimension_is_one_variable(x):
    assert make_record(x).runs[0].x.shape == (20, 1)


@pytest.mark.parametrize("x", [[X, X], (X.tolist(), X.tolist()), np.stack([X, X])], ids=type)
def test_list_of_tables_is_a_list_of_runs(x):
    assert [run.x.shape for run in make_record(x).runs] == [(20, 3)] * 2


def test_few_long_vectors_are_runs_of_one_variable():
    assert [run.x.shape for run in make_record([SECONDS, SECONDS]).runs] == [(20, 1)] * 2


def test_targets_may_be_a_list_of_rows():
    np.testing.assert_array_equal(make_record(X, y=list(X)).runs[0].y, X)


def test_columns_of_later_runs_are_matched_by_name():
    record = make_record([X, FRAME, FRAME[["c", "a", "b"]]])
    assert record.signature.variables == ("a", "b", "c")
    np.testing.assert_array_equal([run.x for run in record.runs], [X] * 3)


@pytest.mark.parametrize(
    "x", [np.ma.masked_equal(X, 4), FRAME.astype("Float64").mask(FRAME == 4)], ids=type
)
def test_masked_values_are_missing(x):
    assert np.argwhere(np.isnan(make_record(x).runs[0].x)).tolist() == [[1, 1]]


def test_arrays_and_tensors_are_not_copied():
    single = X.astype(np.float32)
    for x in (single, torch.from_numpy(single), [single[:9], single[9:]], single[:, 0]):
        assert np.shares_memory(make_record(x).runs[0].x, single)


@pytest.mark.parametrize("form", CLOCKS)
def test_even_times_in_any_form_reduce_to_their_step_in_seconds(form):
    record = make_record(X, CLOCKS[form])
    assert record.runs[0].t == record.signature.step == 0.25


@pytest.mark.parametrize(
    ("t", "step"),
    [
        ([date(2020, 1, day) for day in range(1, 21)], 86_400),
        ((np.arange(20) * 3000 - 30_000).astype(np.int16), 3000),
        (np.arange(1000, 2000, 50).astype("datetime64[Y]"), 50 * 365.24 * 86_400),
    ],
)
def test_long_spans_of_time_do_not_overflow(t, step):
    assert make_record(X, t).signature.step == pytest.approx(step, rel=1e-3)


def test_rounding_of_float32_times_is_not_unevenness():
    t = (1000 + np.arange(20) * 0.01).astype(np.float32)
    assert np.ptp(np.diff(t)) > 0
    assert make_record(X, t).runs[0].t == pytest.approx(0.01, rel=1e-3)


def test_uneven_times_are_kept():
    np.testing.assert_array_equal(make_record(X, SECONDS**2).runs[0].t, SECONDS**2)


@pytest.mark.parametrize(
    "t",
    [[0.25, 0.5], np.array([0.25, 0.5]), [0.25, 2 * SECONDS], np.stack([SECONDS, 2 * SECONDS])],
    ids=["steps", "array of steps", "mixed", "array of times"],
)
def test_each_run_may_have_its_own_clock(t):
    assert [run.t for run in make_record([X, X], t).runs] == [0.25, 0.5]


@pytest.mark.parametrize("t", [0.25, SECONDS, SECONDS.tolist()], ids=type)
def test_runs_may_share_one_clock(t):
    assert [run.t for run in make_record([X, X], t).runs] == [0.25, 0.25]


def test_run_of_one_sample_has_no_say_in_the_step():
    record = make_record([X, X[:1], X[:1]], [SECONDS, SECONDS[:1], SECONDS[:1]], discrete=True)
    assert record.signature.step == 0.25


def test_times_are_checked_across_the_edge_of_a_chunk(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_VALUES", 4 * 5)
    with pytest.raises(ValueError, match="must increase, but sample 10"):
        make_record(X, np.r_[:10, 9:19])
