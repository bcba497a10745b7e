import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from torchisindy.data.files import read, text


@pytest.mark.parametrize(
    ("contents", "options", "expected"),
    [
        ('a,b\n"1,234.5",2\n"2,000",3', {}, {"a": [1234.5, 2000], "b": [2, 3]}),
        ("a;b\n1.234,5;2\n2.000;3", {}, {"a": [1234.5, 2000], "b": [2, 3]}),
        ("a;b\n1\xa0234,5;(2)\n1,250;3-", {}, {"a": [1234.5, 1.25], "b": [-2, -3]}),
        ("a;b\n1,234;0,5\n2,345;1", {}, {"a": [1.234, 2.345], "b": [0.5, 1]}),
        ("a;b\n0.5;0,5\n1.5;1,5", {}, {"a": [0.5, 1.5], "b": [0.5, 1.5]}),
        ("a;b\n1,234;1\n2,345;2", {"decimal": "."}, {"a": [1234, 2345], "b": [1, 2]}),
        ("a;b\n1.234;1\n987;2", {"decimal": ","}, {"a": [1234, 987], "b": [1, 2]}),
        ("a\n1,5\n2,7", {"decimal": ","}, {"a": [1.5, 2.7]}),
        ("1,5\n2,7", {"separator": ","}, {"x0": [1, 2], "x1": [5, 7]}),
        ("a,b\n100,200\n300,400", {}, {"a": [100, 300], "b": [200, 400]}),
        ("a:b\n1:2\n3:4", {"separator": ":"}, {"a": [1, 3], "b": [2, 4]}),
        ("my angle\n1.5\n\n2.5", {}, {"my angle": [1.5, 2.5]}),
        ('"a\n(m)",b\n1,2\n3,4', {}, {"a (m)": [1, 3], "b": [2, 4]}),
        ("Na,K\n1,2\n3,4", {}, {"Na": [1, 3], "K": [2, 4]}),
        ("a,,x0\n1,2,3\n4,5,6", {}, {"a": [1, 4], "x1": [2, 5], "x0": [3, 6]}),
        ("a,b\n-,-\n1,2\n3,4", {}, {"a": [1, 3], "b": [2, 4]}),
        ("a,b\nm,1\n1,2\n3,4", {}, {"a": [1, 3], "b": [2, 4]}),
        ("a,b\nNA,NA\n,2\n3,4", {}, {"a": [nan, nan, 3], "b": [nan, 2, 4]}),
        ("a,b\n,2\n# paused\n# again\n3,4", {}, {"a": [nan, 3], "b": [2, 4]}),
        ("a,b\n1,2\nNA,nan\n\n,\n3,4", {}, {"a": [1, nan, 3], "b": [2, nan, 4]}),
        ("a\tb\n1\t\n\t2\n3\t4", {}, {"a": [1, nan, 3], "b": [nan, 2, 4]}),
        ("a,b,c\n1,,2\n3,,4", {}, {"a": [1, 3], "c": [2, 4]}),
        ("a,b\n1,inf\n3,4", {}, {"a": [1, 3], "b": [np.inf, 4]}),
        ("time,400,500\n0,1,2\n1,3,4", {}, {"400": [1, 3], "500": [2, 4]}),
        (",0,1\n0,0.5,2\n1,0.25,4", {}, {"x0": [0.5, 0.25], "x1": [2, 4]}),
        ("0,1\n0.7,2\n0.2,4", {"header": True}, {"x0": [0.7, 0.2], "x1": [2, 4]}),
        ("0,1\n0.7,2\n0.2,4", {"header": False}, {"x0": [0, 0.7, 0.2], "x1": [1, 2, 4]}),
        ("Rate,100\n\n0.7,2\n0.2,4", {}, {"x0": [0.7, 0.2], "x1": [2, 4]}),
        ("a,b,c\n1,x,2\n3,4,5", {"columns": ["C", "a"]}, {"c": [2, 5], "a": [1, 3]}),
        ("t,a,b\n0,1,2\n1,3,4", {"columns": ["t", "b"]}, {"b": [2, 4]}),
        ("a,u,u\n1,m,s\n3,m,s", {}, {"a": [1, 3]}),
    ],
)
def test_text_gives_these_variables(read_text, contents, options, expected):
    x = read_text(contents, **options).x
    assert list(x) == list(expected)
    assert_array_equal(x.to_numpy().T, list(expected.values()))


@pytest.mark.parametrize("spelling", ["", "NA", "n/a", "NaN", "null", "-", "?", "#N/A", "#DIV/0!"])
def test_missing_values_become_nan(read_text, spelling):
    table = read_text(f"a,b\n1,2\n{spelling},4\n5,{spelling}\n")
    assert_array_equal(table.x, [[1, 2], [nan, 4], [5, nan]])


@pytest.mark.parametrize(
    ("names", "encoding", "options"),
    [
        (["température", "größe"], "cp1252", {}),
        (["температура воздуха", "скорость ветра"], "cp1251", {}),
        (["prędkość", "kąt"], "cp1250", {"encoding": "cp1250"}),
    ],
)
def test_names_survive_a_code_page(read_text, names, encoding, options):
    contents = ",".join(names) + "\n1,2\n3,4\n"
    assert list(read_text(contents.encode(encoding), **options).x) == names


@pytest.mark.parametrize(
    ("contents", "options", "message"),
    [
        ("", {}, "run.csv: it is empty"),
        ("\n \n", {}, "it is empty"),
        ("a,b\n", {}, "no rows of numbers"),
        ("time,T at 0 cm,T at 5 cm\n", {}, "no rows of numbers"),
        (bytes(range(256)), {}, "binary data"),
        ("a,b\n1,2\n3,\0\0\0", {}, "binary data"),
        (b"\x1f\x8b\x08", {}, "gzip"),
        (b"\xd0\xcf\x11\xe0", {}, "save it as plain xlsx"),
        (b"MATLAB 7.3 MAT-file", {}, "not a .mat file"),
        ("a,b\n1,2".encode("utf-16")[:-1], {}, "line 2: .* not valid utf-16"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", {}, "line 4 has 2 fields .* cut short"),
        ("a,b,c\n1,2\n4,5,6\n7,8,9", {}, "line 2 has 2 fields"),
        ("a,b\n1,2\n3,4,5\n6,7", {}, "line 3 has 3 fields"),
        ("a b c\n1 2 3\n4 5\n6 7 8", {}, "line 3 has 2 fields"),
        ("a,b\n5,2,3\n4,5,6", {}, "line 1 has 2 names but line 2 has 3 fields"),
        ('a,b\n1,x\n2,"y\n3,z\n', {}, "line 3 opens a quote"),
        ("a,a\n1,2\n3,4", {}, "more than one column is named 'a'"),
        ("a,b\n1,2\n\n3,oops\n5,6", {}, "line 4, column 'b': 'oops' is not a number"),
        ("a,b\nabout 1,2\n3,4\n5,6", {}, "line 2, column 'a': 'about 1'"),
        ("a,b\n1,2\na,4\n5,6", {}, "line 3, column 'a'"),
        ("a,b\n1,2 V\n3,4 V", {}, "'2 V' is not a number"),
        ("a,b\n1,2\n3,1_0", {}, "'1_0' is not a number"),
        ("a;b\n1,5;1\n2.5;2", {}, "line 3, .* '2.5' .* --decimal"),
        ("a;b\n1,234;1\n2,345;2", {}, "line 2, .* '1,234' is 1234 with --decimal . but 1.234"),
        ("a;b\n1.234;1\n987;2", {}, "'1.234' .* --decimal"),
        ("a\n1,5\n2,7", {}, "line 2: '1,5' may be one number or two; pass --decimal"),
        ("0,1\n0.7,2\n0.2,4", {}, "line 1: .* --header or --no-header"),
        ("light,400\n1,2\n3,4", {}, "'light' .* pass --header"),
        ("t\n1\n2", {}, "no column of numbers"),
        ("a,b\n1,2", {"columns": ["c"]}, "--columns names 'c', .* among 'a', 'b'"),
        ("a,b\n1,x\n2,y", {"columns": ["b"]}, "column 'b', which holds text"),
        ("a,b\n1,2", {"columns": []}, "`columns` is empty"),
        ("a,b\n1,2", {"key": "a"}, "--key picks a sheet"),
        ("a,b\n1,2", {"encoding": "klingon"}, "`encoding` must"),
        ("a,b\n1,2", {"separator": ",,"}, "`separator` must"),
        ("a,b\n1,2", {"decimal": ";"}, "`decimal` must"),
        ("a,b\n1,2", {"time_unit": "m"}, "`time_unit` must"),
    ],
)
def test_bad_or_ambiguous_text_names_the_cause(read_text, contents, options, message):
    with pytest.raises(ValueError, match=message):
        read_text(contents, **options)


def test_folder_and_missing_file_are_os_errors(tmp_path):
    with pytest.raises(IsADirectoryError, match="is a folder"):
        read(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"absent\.csv"):
        read(tmp_path / "absent.csv")


def test_fault_far_below_the_head_is_placed_exactly(read_text):
    lines = ["a,b", *["1.5,2.5"] * 3000]
    lines[2500] = "1.5"
    with pytest.raises(ValueError, match="line 2501 has 1 field "):
        read_text("\n".join(lines))


@pytest.mark.parametrize(
    "contents",
    [
        "t,a\n0,1.5\n1,\n2,NA\n\n",
        "Title\r\nt;a\r\n0;1,5\r\n1;2\r\n",
        " 0.5  1.5\n 0.1  2.5\n",
        "date,a,note\n2024-01-01,1.5,x\n2024-01-02,2.5,y\n",
    ],
)
def test_regular_body_is_never_read_row_by_row(read_text, monkeypatch, contents):
    monkeypatch.delattr(text, "gather")
    assert read_text(contents).x.to_numpy()[0, -1] == 1.5
