"""Limits on size. They are checked before the memory is spent, so a refusal is quick."""

from zipfile import ZipFile

MAX_BYTES = 4 * 2**30
"""Of a file that is read whole, and of an .npz file's unpacked contents."""
MAX_WORKBOOK_BYTES = 2**30
"""Of a workbook's unpacked contents. Parsing this much XML already takes minutes."""
MAX_LINE_BYTES = 2**24
"""Room for the most columns allowed, at any precision."""
MAX_VALUES = 500_000_000
"""Of a format that declares its shape: 4 GB as float64."""
MAX_WORKBOOK_CELLS = 50_000_000
MAX_COLUMNS = 100_000


def check_limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ValueError(f"it has {count:,} {what}, and the limit is {limit:,}")


def check_unpacked_size(archive: ZipFile, limit: int) -> None:
    # zipfile never yields more than a member declares, so the declared sizes can be trusted.
    check_limit(sum(member.file_size for member in archive.infolist()), limit, "bytes unpacked")
