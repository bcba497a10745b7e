"""MATLAB files that hold objects beside their arrays, or declare more than can be held."""

import io
import struct

import h5py
import numpy as np
import pytest
from scipy.io import savemat

T, X = np.arange(30) * 0.1, np.random.default_rng(0).normal(size=(30, 2))
MATRIX, BYTES, WORDS, INTEGERS, OPAQUE = 14, 1, 6, 5, 17


def tagged(kind, payload):
    return struct.pack("<II", kind, len(payload)) + payload.ljust(-(-len(payload) // 8) * 8, b"\0")


def array(matlab_class, shape, kind, payload):
    parts = [(WORDS, struct.pack("<II", matlab_class, 0)), (INTEGERS, struct.pack("<ii", *shape))]
    return tagged(
        MATRIX, b"".join(tagged(*part) for part in [*parts, (BYTES, b""), (kind, payload)])
    )


def with_an_object(arrays, name, matlab_class):
    """An object is a reference into the nameless bytes that end the file."""
    savemat(stream := io.BytesIO(), arrays)
    words = b"".join(tagged(BYTES, word.encode()) for word in (name, "MCOS", matlab_class))
    reference = array(13, (6, 1), WORDS, struct.pack("<6I", 0xDD << 24, 2, 1, 1, 1, 1))
    opaque = tagged(MATRIX, tagged(WORDS, struct.pack("<II", OPAQUE, 0)) + words + reference)
    return stream.getvalue() + opaque + array(9, (1, 400), 2, bytes(400))


@pytest.mark.parametrize("arrays", [{"t": T, "x": X}, {"data": {"t": T, "x": X}}])
def test_objects_beside_the_arrays_are_passed_over(read_text, arrays):
    table = read_text(with_an_object(arrays, "label", "string"), "run.mat")
    np.testing.assert_array_equal(np.c_[table.t, table.x], np.c_[T, X])


def test_a_file_with_nothing_numeric_says_what_it_has(read_text):
    with pytest.raises(ValueError, match=r"only 'note' \(char\), 'results' \(table\); in MATLAB"):
        read_text(with_an_object({"note": "hot"}, "results", "table"), "run.mat")


def test_an_oversized_array_of_version_7_3_is_refused_from_its_shape(read_text, tmp_path):
    with h5py.File(tmp_path / "big.mat", "w", userblock_size=512) as file:
        for name in "ab":
            file.create_dataset(name, (20_000, 20_000), float, chunks=(100, 100))
    contents = b"MATLAB 7.3" + (tmp_path / "big.mat").read_bytes()[10:]
    with pytest.raises(ValueError, match="800,000,000 values, and the limit"):
        read_text(contents, "run.mat")


def test_an_early_file_of_version_7_3_calls_itself_7_0(tmp_path, read_text):
    with h5py.File(tmp_path / "early.mat", "w", userblock_size=512) as file:
        file.create_dataset("a", data=[[1.0, 2.0, 4.0]]).attrs["MATLAB_class"] = b"double"
    contents = b"MATLAB 7.0" + (tmp_path / "early.mat").read_bytes()[10:]
    assert list(read_text(contents, "run.mat").x.a) == [1, 2, 4]
