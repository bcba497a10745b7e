"""Tables with one row for each event, as NONMEM reads them."""

import numpy as np
import pytest

import torchisindy as ti


@pytest.fixture
def read(tmp_path):
    def read(*lines, **options):
        (tmp_path / "trial.csv").write_text("\n".join(lines))
        return ti.read(tmp_path / "trial.csv", **options)

    return read


def test_each_subject_is_a_run_of_values_and_doses_in_the_order_of_its_rows(read):
    table = read(
        "ID,TIME,DV,AMT,EVID,MDV,WT",
        *("7,0,0,100,1,1,70", "7,1,2.5,.,0,0,70", "7,12,0.5,0,0,0,70", "7,12,.,50,1,1,70"),
        *("7,13,9.9,0,0,1,70", "3,0,.,80,1,1,60", "3,2,1.5,0,0,0,60"),
    )
    assert table.impulses == ("AMT",)
    np.testing.assert_array_equal(table.x[0].DV, [np.nan, 2.5, 0.5, np.nan, np.nan])
    np.testing.assert_array_equal(table.x[0].AMT, [100, 0, 0, 50, 0])
    assert table.t[0] == pytest.approx([0, 1, 12, 12, 13], abs=1e-4)
    assert (np.diff(table.t[0]) > 0).all()
    assert table.x[1].shape == (2, 2)
    assert "2 subjects and 3 doses; left out 'WT'" in table.summary


def test_additional_doses_are_spelled_out_and_a_reset_begins_a_run(read):
    table = read(
        "id,time,dv,amt,evid,addl,ii",
        *("1,0,.,10,1,2,8", "1,4,1,.,0,.,.", "1,20,2,.,0,.,.", "1,0,.,30,4,.,.", "1,3,5,.,0,.,."),
    )
    assert table.t[0].tolist() == [0, 4, 8, 16, 20]
    assert [run.amt.tolist() for run in table.x] == [[10, 0, 10, 10, 0], [30, 0]]


def test_kinds_of_measurement_get_a_column_each(read):
    table = read("ID,TIME,DV,AMT,DVID", "1,0,.,5,0", "1,1,2,0,1", "1,1,40,0,2", "1,2,1,0,1")
    assert list(table.x) == ["DV_1", "DV_2", "AMT"]
    assert table.x.iloc[1].tolist() == [2, 40, 0]


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("RATE", "1,0,.,5,2", "infusion"),
        ("SS", "1,0,.,5,1", "steady state"),
        ("EVID", "1,0,.,5,7", "none of 0 to 4"),
        ("ADDL", "1,0,.,5,3", "II gives no interval"),
        ("ADDL", "1,0,.,5,1e12", "no likely count"),
    ],
)
def test_event_that_cannot_be_followed_is_refused_with_its_place(read, header, row, message):
    with pytest.raises(ValueError, match=f"line 2.*{message}"):
        read(f"ID,TIME,DV,AMT,{header}", row, "1,1,2,0,0", "1,2,1,0,0")


def test_value_below_the_limit_is_left_out_and_counted(read):
    table = read("ID,TIME,DV,AMT", "1,0,.,5", "1,1,2.5,0", "1,9,BLQ,0", "1,12,<0.05,0")
    assert table.x.DV.count() == 1
    assert "2 censored values" in table.summary


def test_plan_of_doses_needs_no_measurement(read):
    assert read("ID,TIME,DV,AMT", "1,0,.,5", "1,1,.,0").x.shape == (2, 2)


def test_value_is_not_guessed_where_other_columns_have_both_decimal_marks(read):
    with pytest.raises(ValueError, match="pass one of the two"):
        read("ID;TIME;DV;AMT", "1;0,0;.;100.0", "1;0,5;1.173;.", "1;1,5;2.084;.")
