import pytest

from torchisindy.data.files import read


@pytest.fixture
def read_text(tmp_path):
    """Read a file with the given contents."""

    def read_text(contents, name="run.csv", **options):
        path = tmp_path / name
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return read(path, **options)

    return read_text
