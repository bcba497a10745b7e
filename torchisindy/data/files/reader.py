"""The front door: recognise a file's format, load it, and make the table."""

import os
import stat
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal
from zipfile import ZipFile, is_zipfile

from torchisindy.data.files.arrays import load_mat, load_npy, load_npz
from torchisindy.data.files.folders import as_runs, named, tables_among, tables_in
from torchisindy.data.files.limits import MAX_BYTES, check_limit
from torchisindy.data.files.matlab import HDF5_BASED
from torchisindy.data.files.options import Options
from torchisindy.data.files.packed import GZIP, unpacked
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
    HDF5_BASED: load_mat,
}
_BY_SUFFIX: dict[str, Loader] = {".npy": load_npy, ".parquet": load_parquet, ".mat": load_mat}
_UNSUPPORTED = {
    b"\x89HDF": "an HDF5 file; save the array as .npy or CSV",
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook; save it as plain xlsx or CSV",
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
    runs: str | Sequence[str] | Literal[False] | None = None,
    long: str | None = None,
) -> Table:
    """Read variables and sample times from delimited text, xlsx, Parquet, .npy, .npz or .mat.

    Whatever is left as None is found from the file, and `Table.summary` says what was assumed.

    Args:
        path: The file, which may be inside gzip or zip. Its content decides the format, before its
            suffix does. A folder or a zip of several tables gives a run for each.
        time: The time column's name, or False if there is none.
        columns: The variables, in the order wanted. Other columns need not be numeric.
        time_unit: What timestamps count in: ns, us, ms, s, min, h, d, w or y.
        encoding: The encoding of a text file, such as "cp1250".
        separator: One character, "tab", or "space" for any run of spaces and tabs.
        decimal: The decimal mark, "." or ",".
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/24.
        header: Whether a row names the columns. Without one they are x0, x1, ...
        key: The sheet of a workbook, the array of an .npz or .mat file, or a packed file.
        runs: The columns that tell runs apart, or the time column if each run starts it again.
            False makes one run of all rows.
        long: The column that names the variable, in a table with one value a row.

    Returns:
        A `Table`. Its `x` is a DataFrame of shape `(samples, variables)`, and its `t` holds the
        times, of shape `(samples,)`, or is None. If the file holds several runs, both list them.
        It also has the time column's `time_name`, and a one-line `summary` of what was read.
        For a pharmacometric table, `impulses` names the columns of `x` that hold doses.

    Raises:
        ValueError: The file is malformed, too large or ambiguous. The message names the place
            and the command-line flag that settles it; each flag is the keyword of the same name.
            It is also raised for a keyword whose value is not one of those above.
        OSError: The file cannot be opened.
        ImportError: The format needs the `files` extra.
    """
    options = Options(
        time, columns, time_unit, encoding, separator, decimal, date_order, header, key, runs, long
    )
    return read_with(path, options)


def read_with(path: str | os.PathLike[str], options: Options) -> Table:
    file = Path(path).expanduser()
    try:
        if file.is_dir():
            return _read_folder(file, options)
        if len(members := _tables_in_archive(file)) > 1 and options.key is None:
            return _read_each(
                file.name,
                members,
                lambda name: load_sheet(file, replace(options, key=name)),
                options,
            )
        return to_table(load_sheet(file, options), options, file.name)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from error.__cause__


def _read_folder(folder: Path, options: Options) -> Table:
    names = tables_in(folder)
    if chosen := named(names, options.key):
        names, options = [chosen], replace(options, key=None)
    if not names:
        raise IsADirectoryError(f"{folder} is a folder with no table in it; name a file")
    check_limit(sum((folder / name).stat().st_size for name in names), MAX_BYTES, "bytes")
    return _read_each(
        folder.resolve().name, names, lambda name: load_sheet(folder / name, options), options
    )


def _tables_in_archive(path: Path) -> list[str]:
    """Return the tables in a zip archive, or none if the file is of another kind."""
    if _loader(path) is not _load_packed or not is_zipfile(path):
        return []
    with ZipFile(path) as archive:
        names = tables_among(archive.namelist())
        check_limit(
            sum(archive.getinfo(name).file_size for name in names), MAX_BYTES, "bytes unpacked"
        )
    return names


def _read_each(
    whole: str, names: list[str], load: Callable[[str], Sheet], options: Options
) -> Table:
    """Return the runs of the tables of these `names`."""
    tables = {}
    for name in names:
        try:
            tables[name] = to_table(load(name), replace(options), name)
        except ValueError as error:
            hint = "; or pick another table with --key" if len(names) > 1 else ""
            raise ValueError(f"{name}: {error}{hint}") from error.__cause__
    return as_runs(whole, tables) if len(tables) > 1 else tables[names[0]]


def load_sheet(path: Path, options: Options) -> Sheet:
    """Return the columns of a file, as they are stored."""
    return _load(_loader(path), path, options)


def _load(load: Loader, path: Path, options: Options) -> Sheet:
    if options.key is not None and load not in (load_workbook, load_npz, load_mat, _load_packed):
        raise ValueError("--key picks a sheet or an array, but this format has only one table")
    return load(path, options)


def _load_packed(path: Path, options: Options) -> Sheet:
    with unpacked(path, options.key) as (inner, key):
        if (load := _loader(inner)) is _load_packed:
            raise ValueError("it is packed twice; unpack it once")
        sheet = _load(load, inner, replace(options, key=key))
        sheet.frame = sheet.frame.copy()  # It may be mapped from a file that is about to go.
    sheet.notes.insert(0, "unpacked")
    return sheet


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
    elif start.startswith(GZIP):
        load = _load_packed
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
    if "mimetype" in members or "[Content_Types].xml" in members:
        raise ValueError("it is an office document, but not xlsx; save it as xlsx or CSV")
    return _load_packed
