"""A file inside gzip or zip, unpacked to a temporary one. The size limit applies to that."""

import gzip
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO, cast
from zipfile import ZipFile

from torchisindy.data.files import limits
from torchisindy.data.files.folders import named, tables_among
from torchisindy.data.files.sheet import listed, parsing

GZIP = b"\x1f\x8b"


@contextmanager
def unpacked(path: Path, key: str | None) -> Iterator[tuple[Path, str | None]]:
    """With `key`, unless that picked the archive's member."""
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        if file.peek(2).startswith(GZIP):
            name = path.stem
            source = cast(IO[bytes], gzip.GzipFile(fileobj=file))
        else:
            archive = stack.enter_context(ZipFile(file))
            name, key = _member(archive.namelist(), key)
            limits.check_limit(archive.getinfo(name).file_size, limits.MAX_BYTES, "bytes unpacked")
            with parsing("a zip archive"):
                source = archive.open(name)
        folder = stack.enter_context(TemporaryDirectory(ignore_cleanup_errors=True))
        target = Path(folder, "table" + PurePosixPath(name).suffix[:16])
        with source, target.open("wb") as sink:
            is_counted = not isinstance(source, gzip.GzipFile)  # A zip declares its sizes.
            for block in _blocks(source):
                sink.write(block)
                # At the rate so far it would pass the limit: find out before the disk is spent.
                if (
                    not is_counted
                    and sink.tell() * path.stat().st_size > limits.MAX_BYTES * file.tell()
                ):
                    with gzip.open(path) as again:
                        is_counted = all(_blocks(cast(IO[bytes], again)))
        yield target, key


def _blocks(source: IO[bytes]) -> Iterator[bytes]:
    """Yield the unpacked bytes, until they pass the limit."""
    size = 0
    while True:
        with parsing("gzip or zip"):
            block = source.read(2**20)
        if not block:
            return
        size += len(block)
        limits.check_limit(size, limits.MAX_BYTES, "bytes or more unpacked")
        yield block


def _member(names: list[str], key: str | None) -> tuple[str, str | None]:
    if chosen := named(names, key):
        return chosen, None
    files = tables_among(names)
    if len(files) != 1:
        raise ValueError(
            f"it is a zip archive of {listed(files) or 'no table'}; pick one with --key"
        )
    return files[0], key
