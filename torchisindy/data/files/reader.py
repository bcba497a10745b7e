"""The front door: recognise a file's format, load it, and make the table."""

import os
import stat
from collections.abc import Callable, Sequence
from pathlib import Path
from zipfile import ZipFile

from torchisindy.data.files.arrays import load_mat, load_npy, load_npz
from torchisindy.data.files.limits import MAX_BYTES, check_limit
from torchisindy.data.files.options import Options
from torchisindy.data.files.parquet import load_parquet
from torchisindy.data.files.sheet import Sheet, parsing
from torchisindy.data.files.table import Table, to_table
from torchisindy.data.files.text import load_text
from torchisindy.data.files.workbook import load_workbook

Loader = Callable[[Path, Options], Sheet]

_BY_SIGNATURE: dict[bytes, Loader] = {
    b"\x93NUMPY": load_npy,
    b"PAR1\x15": load_parquet,
    b"MATLAB 5.0 MAT": load_mat,
}
_BY_SUFFIX: dict[str, Loader] = {".npy": load_npy, ".parquet": load_parquet, ".mat": load_mat}
_UNSUPPORTED = {
    b"MATLAB 7.3": "a MATLAB 7.3 file; save it again with save(..., '-v7')",
    b"\x89HDF": "an HDF5 file; save the array as .npy or CSV",
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook; save it as plain xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
}


def read(
    path: str | os.PathLike[str],
    *,
    time: str | bool | None = None,
    columns: Sequence[str] | None = None,
    time_unit: str = "s",
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    header: bool | None = None,
    key: str | None = None,
) -> Table:
    """Read variables and sample times from delimited text, xlsx, Parquet, .npy, .npz or .mat.

    Whatever is left as None is found from the file, and `Table.summary` says what was assumed.

    Args:
        time: The time column's name, or False if there is none.
        columns: The variables, in the order wanted. Other columns need not be numeric.
        time_unit: What timestamps count in: ns, us, ms, s, min, h, d, w or y.
        encoding: The encoding of a text file, such as "cp1250".
        separator: One character, "tab", or "space" for any run of spaces and tabs.
        decimal: The decimal mark, "." or ",".
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/24.
        header: Whether a row names the columns. Without one they are x0, x1, ...
        key: The sheet of a workbook, or the array of an .npz or .mat file.

    Raises:
        ValueError: The file is malformed, too large or ambiguous. The message names the place
            and the command-line flag that settles it; each flag is the keyword of the same name.
        OSError: The file cannot be opened.
        ImportError: The format needs the `files` extra.
    """
    options = Options(
        time, columns, time_unit, encoding, separator, decimal, date_order, header, key
    )
    file = Path(path).expanduser()
    try:
        load = _loader(file)
        if key is not None and load not in (load_workbook, load_npz, load_mat):
            raise ValueError("--key picks a sheet or an array, but this format has only one table")
        return to_table(load(file, options), options, file.name)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from error.__cause__


def _loader(path: Path) -> Loader:
    """Judge by content first, since extensions are often wrong."""
    status = path.stat()
    if stat.S_ISDIR(status.st_mode):
        raise IsADirectoryError(f"{path} is a folder; name a file in it")
    if not stat.S_ISREG(status.st_mode):
        raise OSError(f"{path} is a pipe or a device; save the data to a file")
    with path.open("rb") as stream:
        start = stream.read(16)
    if not start:
        raise ValueError("it is empty")
    for signature, description in _UNSUPPORTED.items():
        if start.startswith(signature):
            raise ValueError(f"it is {description}")

    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        load = _archive_loader(path)
    else:
        signed = (load for signature, load in _BY_SIGNATURE.items() if start.startswith(signature))
        load = next(signed, _BY_SUFFIX.get(path.suffix.lower(), load_text))
    if load is not load_npy:  # which is mapped, not read
        check_limit(status.st_size, MAX_BYTES, "bytes")
    return load


def _archive_loader(path: Path) -> Loader:
    with parsing("an xlsx or .npz file"), ZipFile(path) as archive:
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        return load_workbook
    if all(member.endswith(".npy") for member in members):
        return load_npz
    raise ValueError("it is a zip archive, but neither xlsx nor .npz; unpack it, or save it as CSV")
