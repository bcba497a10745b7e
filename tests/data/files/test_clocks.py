"""Time as people log it. No row is sorted, split or averaged to suit a misread clock."""

import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from torchisindy.data.files import limits, read

COOLING = (20 + 60 * np.exp(-np.arange(96) / 30)).round(2)


def logged(**columns):
    return pd.DataFrame({**columns, "heat": COOLING}).to_csv(index=False)


def assert_is_in_order(table, times):
    np.testing.assert_array_equal(table.x, COOLING[:, None])
    np.testing.assert_allclose(table.t - table.t[0], times, atol=1e-6)


@settings(derandomize=True, max_examples=20, suppress_health_check=list(HealthCheck), deadline=None)
@given(
    st.integers(0, 1439), st.integers(1, 200), st.sampled_from(["%H:%M:%S", "%I:%M %p", "%I:%M"])
)
def test_a_clock_counts_on_as_it_comes_full_circle(read_text, start, step, form):
    minutes = start + step * np.arange(96)
    clock = (pd.Timestamp("2024-01-01") + pd.to_timedelta(minutes, "min")).strftime(form)
    assert_is_in_order(read_text(logged(Time=clock)), 60.0 * (minutes - start))


def test_a_clock_that_starts_again_for_another_subject_has_not_passed_midnight(read_text):
    clock = [f"{k % 24}:00" for k in range(96)]
    assert len(read_text(logged(subject=np.arange(96) // 24, Time=clock)).runs()) == 4


def test_hours_that_start_again_are_not_sorted_but_parts_out_of_order_are(read_text):
    with pytest.raises(ValueError, match=r"is out of order; pass --runs .* or --no-runs"):
        read_text(logged(time=(17 + np.arange(96) / 6) % 24))
    frame = pd.DataFrame({"time": np.arange(96.0), "heat": COOLING})
    table = read_text(pd.concat([frame[50:], frame[:50]]).to_csv(index=False))
    assert_is_in_order(table, np.arange(96))


HOURS = pd.date_range("2023-12-30 05:00", periods=96, freq="h")
K = np.arange(96)


@pytest.mark.parametrize(
    ("columns", "times"),
    [
        ({"year": 2000 + K // 12, "month": K % 12 + 1}, K / 12),
        ({"Year": 2000 + K // 4, "Quarter": K % 4 + 1}, K / 4),
        (
            {
                "year": 2000 + K // 12,
                "month": pd.to_datetime((K % 12 + 1).astype(str), format="%m").month_name(),
            },
            K / 12,
        ),
        (
            {"YY": HOURS.year, "MM": HOURS.month, "DD": HOURS.day, "hh": HOURS.hour, "mm": 0},
            3600 * K,
        ),
        ({"year": HOURS.year, "doy": HOURS.day_of_year, "hour": HOURS.hour}, 3600 * K),
        ({"date": HOURS.date, "hour": HOURS.hour}, 3600 * K),
        ({"day": K // 24, "hour": K % 24}, 3600 * K),
    ],
    ids=lambda each: " ".join(each) if isinstance(each, dict) else "",
)
def test_the_parts_of_a_date_are_joined(read_text, columns, times):
    assert_is_in_order(read_text(logged(**columns)), times)


@pytest.mark.parametrize("clock", ["age", "TAD"])
def test_a_clock_that_starts_again_for_each_subject_is_time(read_text, clock):
    table = read_text(logged(Tree=K // 8, **{clock: (K % 8) ** 2}))
    assert (table.time_name, len(table.x), list(table.x[0])) == (clock, 12, ["heat"])


@pytest.mark.parametrize("name", ["rownames", "...1", "X"])
def test_row_numbers_are_no_state(read_text, name):
    assert_is_in_order(read_text(logged(**{name: K + 1}, time=10 * K)), 10 * K)


def test_a_workbooks_clock_runs_past_a_day_and_its_formats_past_its_data(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Time", "heat"], *zip(K / 24, COOLING, strict=True)]:
        book.active.append(row)
    for cell in [*book.active["A"][1:], book.active.cell(2**20, 300)]:
        cell.number_format = "h:mm:ss"
    book.save(tmp_path / "run.xlsx")
    assert_is_in_order(read(tmp_path / "run.xlsx"), 3600 * K)


@pytest.mark.parametrize("is_zipped", [False, True])
def test_a_table_for_each_run_is_a_set_of_runs(tmp_path, is_zipped):
    files = {f"run{k}.csv": logged(t=k * K) for k in (10, 2)} | {"README.txt": "", "plot.png": ""}

    def packed():
        with zipfile.ZipFile(tmp_path.parent / "runs.zip", "w") as archive:
            for name, text in files.items():
                (tmp_path / name).write_text(text)
                archive.writestr(name, text)
        return archive.filename if is_zipped else tmp_path

    assert [t[1] for t in read(packed()).t] == [2, 10]
    files["weather.csv"] = "t,wind\n0,1\n1,3\n"
    with pytest.raises(ValueError, match="not runs of one system; pick one with --key"):
        read(packed())
    assert list(read(packed(), key="weather.csv").x) == ["wind"]


def test_an_oversized_gzip_is_refused_before_it_is_written_out(tmp_path, monkeypatch):
    (tmp_path / "big.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 2**24, 1))
    sizes, check = [], limits.check_limit

    def watching(count, limit, what):
        sizes.extend(path.stat().st_size for path in tmp_path.glob("*/table*"))
        check(count, limit, what)

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(limits, "MAX_BYTES", 2**25)
    monkeypatch.setattr(limits, "check_limit", watching)
    with pytest.raises(ValueError, match="bytes or more unpacked"):
        read(tmp_path / "big.csv.gz")
    assert 0 < max(sizes) < 2**25 * 0.75
