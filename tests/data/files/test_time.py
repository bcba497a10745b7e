import numpy as np
import pytest
from numpy.testing import assert_array_equal

DAY = 86400


def with_times(name, times):
    return "\n".join([f"{name};a", *(f"{time};{k % 2}" for k, time in enumerate(times))])


@pytest.mark.parametrize(
    ("times", "options", "expected"),
    [
        (["2024-01-31", "2024-02-02"], {}, [0, 2 * DAY]),
        (["2024-01-31", "2024-02-02"], {"time_unit": "days"}, [0, 2]),
        (["2024/1/31", "2024/2/2"], {"time_unit": "h"}, [0, 48]),
        (["01.02.2024", "03.02.2024"], {}, [0, 2 * DAY]),
        (["1/31/24", "2/2/24"], {}, [0, 2 * DAY]),
        (["31-Jan-24", "2-FEB-24"], {}, [0, 2 * DAY]),
        (["January 31, 2024", "Feb 2, 2024 6:00 AM"], {}, [0, 2.25 * DAY]),
        (["2024-01", "2024-02"], {}, [0, 31 * DAY]),
        (["Jan 2024", "Feb 2024"], {}, [0, 31 * DAY]),
        (["20240131", "20240202"], {}, [0, 2 * DAY]),
        (["45322", "45324.25"], {}, [0, 2.25 * DAY]),
        (["01/02/2024", "02/02/2024"], {"date_order": "dmy"}, [0, DAY]),
        (["01/02/2024", "02/02/2024"], {"date_order": "mdy"}, [0, 31 * DAY]),
        (["01/02/2024 10:00", "01/02/2024 10:01"], {}, [0, 60]),
        (["2024-03-31T01:30+01:00", "2024-03-31T03:30+02:00"], {}, [0, 3600]),
        (["11:59:59,5", "12:00:01"], {}, [0, 1.5]),
        (["00:59.5", "01:01.0"], {}, [0, 1.5]),
        (["2024-02-02", "NA", "2024-01-31"], {}, [0, 2 * DAY]),
    ],
)
def test_timestamps_count_from_the_first(read_text, times, options, expected):
    assert_array_equal(read_text(with_times("date", times), **options).t, expected)


@pytest.mark.parametrize("name", ["t", "T", "time_s", "t [ms]", "Elapsed Time", "Zeit", "YEAR"])
def test_time_is_found_by_name_and_keeps_its_numbers(read_text, name):
    table = read_text(with_times(name, [1900, 1901, 1902]))
    assert (table.time_name, table.t.tolist()) == (name, [1900, 1901, 1902])


@pytest.mark.parametrize(
    ("contents", "options", "time_name", "variables"),
    [
        ("T,p\n20,1\n25,2\n21,3", {}, None, ["T", "p"]),
        ("T (K),p\n20,1\n21,2\n22,3", {}, None, ["T (K)", "p"]),
        ("T,t\n20,0\n21,1\n22,2", {}, "t", ["T"]),
        ("t,a\n0,1\n1,2", {"time": False}, None, ["t", "a"]),
        ("z,a\n0,1\n1,2", {"time": "Z"}, "z", ["a"]),
        ("when,a\n2024-01-01,1\n2024-01-02,2", {}, "when", ["a"]),
        ("when,a\n2024-01-01,1\n2024-01-02,2", {"time": False}, None, ["a"]),
        ("date,t,a\n2024-01-01,0,1\n2024-01-01,1,2", {}, "t", ["a"]),
        ("step,a\n1,5\n2,3\n3,4", {}, None, ["a"]),
        ("step,a\n1,5\n2,3\n3,4", {"time": "step"}, "step", ["a"]),
        ("0,5.5\n1,3\n2,4", {}, None, ["x0"]),
        ("0,5.5\n1,3\n2,4", {"time": "x0"}, "t", ["x0"]),
        ("0,5.5\n1,3\n2,4", {"time": False}, None, ["x0", "x1"]),
    ],
)
def test_columns_get_these_roles(read_text, contents, options, time_name, variables):
    table = read_text(contents, **options)
    assert (table.time_name, list(table.x)) == (time_name, variables)
    assert (table.t is None) == (time_name is None)


def test_unnamed_column_is_time_despite_rounding_and_a_gap(read_text):
    times = np.delete(np.arange(60) / 30, 20).round(3)
    assert_array_equal(read_text("\n".join(f"{t},0.5" for t in times)).t, times)


def test_unnamed_column_that_merely_drifts_is_a_variable(read_text):
    table = read_text("\n".join(f"{x},0.5" for x in np.exp(np.linspace(0, 0.1, 100))))
    assert table.t is None
    assert "--time x0" in table.summary


def test_rows_with_no_time_are_left_out_and_counted(read_text):
    table = read_text("t,a\n0,1\n,2\nNA,NA\n3,NA\n")
    assert_array_equal(table.t, [0, 3])
    assert_array_equal(table.x["a"], [1, np.nan])
    assert "left out 2 rows with no time" in table.summary


@pytest.mark.parametrize(
    ("contents", "options", "message"),
    [
        (
            with_times("t", [0, 1, 2, 3, 4, 5, 6, 4, 5, 6, 7]),
            {},
            "line 9, .* out of order.* --runs",
        ),
        (with_times("t", [0, 1, "inf"]), {}, "line 4, .* not a finite time"),
        (with_times("t", [0, "soon", 2]), {}, "line 3, .* 'soon' is not a number"),
        (with_times("t", ["", ""]), {}, "has no times"),
        (with_times("T", [90, 70, 60, 55]), {}, "pass --time T or --no-time"),
        (with_times("d", ["01/02/2024", "02/02/2024"]), {}, "line 2, .* --date-order dmy or"),
        (with_times("d", ["2024-02-28", "2024-02-30"]), {}, "line 3, .* not a date"),
        (with_times("d", ["13/01/2024"]), {"date_order": "mdy"}, "with --date-order mdy"),
        ("d,c,a\n2024-01-01,,1\n,12:30,2", {}, "has no times"),
        ("t,time,a\n0,0,1\n1,1,2", {}, "each of 't', 'time' may be time; name one with --time"),
        ("a,b\n0,1\n1,2", {"time": "t"}, "--time names 't'"),
    ],
)
def test_doubtful_time_names_the_cause(read_text, contents, options, message):
    with pytest.raises(ValueError, match=message):
        read_text(contents, **options)
