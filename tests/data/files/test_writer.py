import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from torchisindy.data.files import read, write_csv

NAMES = ["=cmd()", "+a", "-b", "@c", "'d", "#e", "% f", "1", "NA", 'g,"h"', "i;=j", "θ (rad)"]


def test_plain_names_and_numbers_are_written_plainly():
    stream = io.StringIO()
    write_csv(stream, pd.DataFrame({"t": [0.0, 0.1], "x0": [1 / 3, np.nan]}))
    assert stream.getvalue() == "t,x0\n0.0,0.3333333333333333\n0.1,NaN\n"


@pytest.mark.parametrize("name", NAMES)
def test_name_is_no_formula_and_comes_back(tmp_path, name):
    path = tmp_path / "out.csv"
    write_csv(path, pd.DataFrame({name: [0.5, 0.25]}))
    (field,), *_ = csv.reader(path.read_text("utf-8").splitlines())
    assert field[0] not in "=+-@"
    assert list(read(path).x) == [name]


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(data=st.data(), names=st.lists(st.sampled_from(NAMES), min_size=1, max_size=4, unique=True))
def test_any_floats_come_back_exactly(tmp_path_factory, data, names):
    rows = data.draw(st.integers(1, 6))
    values = data.draw(arrays(float, (rows, len(names)), elements=st.floats()))
    values[-1] = np.nan_to_num(values[-1])  # a column with no value at all would be left out
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    write_csv(path, pd.DataFrame(values, columns=names))
    x = read(path).x
    assert list(x) == names
    assert_array_equal(x, values)
