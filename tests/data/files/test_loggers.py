"""What data loggers write besides numbers in plain columns. Every file holds the same cooling."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

K = np.arange(200)
COOLING = (20 + 60 * np.exp(-K / 60)).round(3)


def logged(**columns):
    return pd.DataFrame({**columns, "heat": columns.get("heat", COOLING)}).to_csv(index=False)


def assert_is_whole(table, step):
    np.testing.assert_array_equal(table.x, COOLING[:, None])
    np.testing.assert_allclose(table.t, step * K, atol=1e-6)


# For each way of logging time: the seconds between samples, and the format of each column.
LAYOUTS = [
    (600, {"TIMESTAMP": "%Y%m%d%H%M"}),
    (7, {"log time": "%Y%m%d%H%M%S"}),
    (3600, {"date": "%Y%m%d%H"}),
    (1, {"Time": "%Y%m%dT%H%M%SZ"}),
    (600, {"time": "%Y%m%d:%H%M"}),
    (1, {"Time": "%H%M%S"}),
    (60, {"Time": "%H%M%S"}),
    (600, {"Date": "%Y%m%d", "Time": "%H%M"}),
    (600, {"Date": "%Y%m%d", "Time": "%H:%M"}),
    (60, {"Year": "%Y", "DOY": "%j", "MST": "%H%M"}),
    (3600, {"Year": "%Y", "DOY": "%j", "hhmm": "%H%M"}),
    (600, {"Year": "%Y", "MON/MMM": "%m", "Day": "%d", "Time": "%H:%M"}),
    (3600, {"Month": "%m", "Day": "%d", "Hour (UTC)": "%H"}),
    (20, {"Date": "%Y-%m-%d", "Hours": "%H", "Minutes": "%M", "Seconds": "%S"}),
    (600, {"Time": "%Y-%m-%d %H:%M:%S CET"}),
    (0.125, {"Time": "%Y/%m/%d %H:%M:%S:%f"}),
    (0.125, {"Time": "%Y-%m-%d %H:%M:%S", "us": "%f"}),
]


@pytest.mark.parametrize(("step", "layout"), LAYOUTS, ids=str)
@settings(derandomize=True, max_examples=4, suppress_health_check=list(HealthCheck), deadline=None)
@given(day=st.sampled_from(["2023-12-31", "2024-02-28", "2023-02-28"]), hour=st.integers(1, 23))
def test_time_steps_evenly_however_it_is_logged(read_text, step, layout, day, hour):
    moments = pd.Timestamp(day) + pd.to_timedelta(3600 * hour + step * K, "s")
    columns = {name: moments.strftime(form) for name, form in layout.items()}
    assert_is_whole(read_text(logged(**columns)), step)


@pytest.mark.parametrize(
    "times",
    [
        [0, 10, 20, 30, 40, 50, 100],
        [0, 15, 30, 45, 100, 200, 300, 400],
        [*range(0, 2400, 100)] * 2,
        [*range(59)],
        [1704101000 + k for k in range(20)],
    ],
    ids=["one leap", "a schedule", "hundreds", "seconds", "since 1970"],
)
def test_numbers_that_a_clock_could_show_stay_numbers(read_text, times):
    table = read_text(logged(Time=times, heat=COOLING[: len(times)]))
    np.testing.assert_array_equal(np.hstack(table.t), times)


def test_a_unit_keeps_bursts_of_a_minute_from_being_read_as_a_clock(read_text):
    times = K // 60 * 100 + K % 60
    np.testing.assert_array_equal(read_text(logged(**{"Time (s)": times})).t, times)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y"])
def test_a_day_may_end_at_24_o_clock(read_text, form):
    days = (pd.Timestamp("2023-12-28") + pd.to_timedelta(K // 24, "D")).strftime(form)
    stamps = [f"{day} {k % 24 + 1:02}:00" for k, day in enumerate(days)]
    assert_is_whole(read_text(logged(Time=stamps)), 3600)


def test_elapsed_times_may_count_days(read_text):
    assert_is_whole(read_text(logged(elapsed=pd.to_timedelta(K, "h"))), 3600)


def test_a_change_between_named_zones_is_refused(read_text):
    stamps = ["2024-03-31 00:30 GMT", "2024-03-31 02:00 BST", "2024-03-31 02:30 BST"]
    with pytest.raises(ValueError, match="mixes the time zones 'BST', 'UTC'"):
        read_text(logged(Time=stamps, heat=COOLING[:3]))


def test_days_are_joined_to_hours_that_fill_them_and_are_otherwise_runs(read_text):
    assert_is_whole(read_text(logged(Day=K // 48, Hour=K % 48 / 2)), 1800)
    table = read_text(logged(Day=K // 5, Hour=K % 5))
    np.testing.assert_array_equal(table.t, [range(5)] * 40)


def test_a_variable_named_like_milliseconds_stays_a_variable(read_text):
    stamps = pd.date_range("2024-01-01", periods=len(K), freq="s")
    assert list(read_text(logged(Time=stamps, Ms=K % 7)).x) == ["Ms", "heat"]


def test_rows_of_one_date_are_neither_runs_nor_replicates(read_text):
    with pytest.raises(ValueError, match="all rows have one time in column 'Date'"):
        read_text(logged(Date="2024-01-31", gain=1))


def test_a_measurement_does_not_tell_runs_apart(read_text):
    table = read_text(logged(t=K // 100, heat=COOLING + 1000 * (K // 100)))
    assert len(table.runs()) == 1


@pytest.mark.parametrize("code", [-9999, -99.99, -7999, 9.9e37])
def test_a_code_far_from_the_readings_is_missing(read_text, code):
    is_lost = (K > 50) & (K < 70)
    table = read_text(logged(t=K, heat=np.where(is_lost, code, COOLING)))
    np.testing.assert_array_equal(table.x.heat, np.where(is_lost, np.nan, COOLING))
    assert f"took {code:g} in 'heat' as missing" in table.summary


@pytest.mark.parametrize(
    "values", [-999 + 3.0 * K, np.minimum(9000 + 7.0 * K, 9999), -999.0 * (K % 2)]
)
def test_a_reading_or_a_setting_may_equal_a_code(read_text, values):
    np.testing.assert_array_equal(read_text(logged(t=K, heat=values)).x.heat, values)


def test_a_legend_below_the_table_is_skipped(read_text):
    table = read_text(logged(t=K, gain=1) + "\n======\nheat: the oven's, in C\n(c) The lab, Ulm")
    np.testing.assert_array_equal(table.x.heat, COOLING)
    assert "skipped the footer '======' on line 203, and 2 more" in table.summary


def test_prose_with_a_number_in_it_is_no_table(read_text):
    with pytest.raises(ValueError, match=r"fields? where the table has"):
        read_text(
            "we had 3 runs\nand all of them were lost\nin the fire\nso we began again at once"
        )


def test_row_numbers_that_start_again_in_each_run_are_no_state(read_text):
    table = read_text(logged(well=K // 50, idx=K % 50, t=K % 50 * 12))
    assert [list(x) for x in table.x] == [["heat"]] * 4


def test_a_clock_that_runs_past_a_day_is_not_added_to_the_days(read_text):
    table = read_text(logged(Day=K // 24, Time=[f"{k}:00" for k in K]), columns=["heat"])
    assert_is_whole(table, 3600)
