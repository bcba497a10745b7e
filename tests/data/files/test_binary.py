import sys
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from tests.data.files.forms import FORMS
from torchisindy.data.files import read

VALUES = np.random.default_rng(0).normal(size=(40, 3))
TIMES = np.arange(40) / 8
FRAME = pd.DataFrame({"t": TIMES, "a": VALUES[:, 0].round(6)})


@pytest.fixture(params=[".npz", ".mat"])
def save(request, tmp_path):
    def save(**arrays):
        path = tmp_path / f"arrays{request.param}"
        np.savez(path, **arrays) if request.param == ".npz" else savemat(path, arrays)
        return path

    return save


@pytest.mark.parametrize("stored", [VALUES, VALUES.T, np.column_stack([TIMES, VALUES])])
def test_float64_npy_is_mapped_without_a_copy(tmp_path, stored):
    np.save(tmp_path / "x.npy", stored)
    x = read(tmp_path / "x.npy").x.to_numpy()
    assert_array_equal(x, VALUES)
    while isinstance(x, np.ndarray) and not isinstance(x, np.memmap):
        x = x.base
    assert isinstance(x, np.memmap)
    assert x.filename is not None


@pytest.mark.parametrize("dtype", ["float32", "int16", ">f8", "bool"])
def test_other_types_become_float64(tmp_path, dtype):
    stored = (10 * VALUES).astype(dtype)
    np.save(tmp_path / "x.npy", stored)
    assert_array_equal(read(tmp_path / "x.npy").x, stored.astype(float), strict=True)


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        (np.array([{}, {}]), "pickled"),
        (np.zeros((2, 3, 4)), r"shape \(2, 3, 4\)"),
        (np.zeros((0, 3)), r"shape \(0, 3\)"),
        (np.array(["a", "b"]), "type <U1"),
        (1j * VALUES, "complex"),
    ],
)
def test_array_that_is_no_table_is_refused(tmp_path, stored, message):
    np.save(tmp_path / "x.npy", stored)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "x.npy")


def test_key_picks_a_wide_array_and_transposes_it(save):
    cells = np.array(["first", "second"], dtype=object)
    path = save(train=VALUES[:30].T, test=VALUES.T, adjacency=np.eye(3), cells=cells)
    with pytest.raises(ValueError, match=r"'test' \(3 x 40\).* --key"):
        read(path)
    with pytest.raises(ValueError, match="a vector or matrix of numbers"):
        read(path, key="cells")
    table = read(path, key="test")
    assert_array_equal(table.x, VALUES)
    assert "transposed from 3 x 40" in table.summary


def test_picked_array_keeps_the_time_vector(save):
    table = read(save(t=TIMES, x=VALUES, dx=-VALUES), key="dx")
    assert_array_equal(table.x, -VALUES)
    assert_array_equal(table.t, TIMES)


def test_arrays_of_another_length_are_left_out_and_named(save):
    table = read(save(time=TIMES, a=VALUES[:, 0], b=VALUES[:, 1], gains=[1.0, 2.0]))
    assert list(table.x) == ["a", "b"]
    assert "left out 'gains'" in table.summary


def test_time_vector_must_fit(save):
    with pytest.raises(ValueError, match="'t' has 39 times"):
        read(save(t=TIMES[1:], x=VALUES))


def test_workbook_with_two_tables_needs_a_key(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        FRAME.to_excel(book, sheet_name="one")
        FRAME[:5].to_excel(book, sheet_name="two")
    with pytest.raises(ValueError, match="'one', 'two' all hold numbers; pick one with --key"):
        read(path)
    with pytest.raises(ValueError, match="the sheets are 'one', 'two'"):
        read(path, key="three")
    assert_array_equal(read(path, key="two").x, FRAME[["a"]][:5])


def test_workbook_dates_are_time_and_stored_numbers_ignore_the_decimal_mark(tmp_path):
    moments = pd.date_range("2024-01-01", periods=3, freq="12h")
    frame = pd.DataFrame({"when": moments, "a": ["0,5", 1.234, None]})
    frame.to_excel(tmp_path / "book.xlsx", index=False)
    table = read(tmp_path / "book.xlsx", time_unit="h")
    assert_array_equal(table.t, [0, 12, 24])
    assert_array_equal(table.x["a"], [0.5, 1.234, np.nan])


def test_parquet_nulls_labels_and_a_filtered_index(tmp_path):
    counts = pd.array([1, None, 3], dtype="Int64")
    frame = pd.DataFrame({"count": counts, "site": pd.Categorical(["a", "b", "a"])}, [2, 5, 6])
    frame.to_parquet(tmp_path / "x.parquet")
    assert_array_equal(read(tmp_path / "x.parquet").x, [[1], [np.nan], [3]])


def test_key_picks_among_the_tables_of_a_zip_archive(tmp_path):
    with ZipFile(tmp_path / "runs.zip", "w") as archive:
        archive.writestr("run.csv", "a\n1\n")
        archive.writestr("other.csv", "b\n2\n")
    with pytest.raises(ValueError, match="pick one with --key"):
        read(tmp_path / "runs.zip")
    assert list(read(tmp_path / "runs.zip", key="other.csv").x) == ["b"]


@pytest.mark.parametrize(("form", "module"), [("xlsx", "openpyxl"), ("parquet", "pyarrow.parquet")])
def test_missing_extra_is_named(tmp_path, monkeypatch, form, module):
    path = FORMS[form].save(FRAME, tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match="`files` extra"):
        read(path)


@pytest.mark.parametrize(
    ("form", "limit"),
    [
        ("clean", "reader.MAX_BYTES"),
        ("clean", "text.MAX_LINE_BYTES"),
        ("clean", "header.MAX_COLUMNS"),
        ("xlsx", "workbook.MAX_WORKBOOK_BYTES"),
        ("xlsx", "workbook.MAX_WORKBOOK_CELLS"),
        ("parquet", "parquet.MAX_VALUES"),
        ("npz matrix", "arrays.MAX_BYTES"),
        ("npz matrix", "arrays.MAX_VALUES"),
        ("mat matrix", "matlab.MAX_VALUES"),
    ],
)
def test_file_beyond_a_limit_is_refused(tmp_path, monkeypatch, form, limit):
    monkeypatch.setattr(f"torchisindy.data.files.{limit}", 1)
    with pytest.raises(ValueError, match=r"the limit(,| is) 1\b"):
        read(FORMS[form].save(FRAME, tmp_path))
