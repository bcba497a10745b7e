import numpy as np
import pandas as pd
import pytest

from tests.data.files.forms import FORMS
from torchisindy.data.files import read

TIMES = np.arange(12) / 4
CLEAN = pd.DataFrame({"t": TIMES, "angle": 2000 * np.sin(TIMES), "speed": np.cos(TIMES)}).round(9)


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_clean_table(name, tmp_path):
    form = FORMS[name]
    table = read(form.save(CLEAN, tmp_path))

    assert [n.lower() for n in table.x] == (["angle", "speed"] if form.named else ["x0", "x1"])
    assert all(type(name) is str for name in table.x)
    assert table.x.index.equals(CLEAN.index)
    np.testing.assert_array_equal(table.x, CLEAN[["angle", "speed"]], strict=True)
    np.testing.assert_array_equal(table.t, TIMES, strict=True)
    assert "12 rows x 2 columns" in table.summary
    assert form.says in table.summary
    assert "\n" not in table.summary


@pytest.mark.parametrize("name", ["xlsx", "parquet", "npy", "npz matrix", "mat vectors"])
@pytest.mark.parametrize("kept", [0.02, 0.5, 0.95])
def test_truncated_binary_file_is_refused(name, kept, tmp_path):
    path = FORMS[name].save(CLEAN, tmp_path)
    data = path.read_bytes()
    path.write_bytes(data[: int(kept * len(data))])
    with pytest.raises(ValueError, match="cut short"):
        read(path)
