"""Bytes in any encoding to UTF-8 with plain line ends."""

import codecs
import re

from charset_normalizer import from_bytes

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1e]")
_SAMPLE_BYTES = 2**16


def to_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    encoding = encoding or _marked_encoding(data)
    if encoding is not None:
        data = _transcode(data, encoding)
    if b"\0" in data or _CONTROL.search(data, 0, _SAMPLE_BYTES):
        raise ValueError(
            "it holds binary data, and is not text, xlsx, Parquet, .npy, .npz or .mat; "
            "if it is text, name its encoding with --encoding"
        )
    if encoding is None and not _is_utf8(data):
        encoding = _guess_code_page(data)
        notes.append(f"assumed the encoding {encoding} (--encoding sets it)")
        data = _transcode(data, encoding)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")  # DOS's end-of-file mark


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in its digits: every other byte is zero.
    even = data[0:_SAMPLE_BYTES:2]
    odd = data[1:_SAMPLE_BYTES:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.7 * len(high) and low.count(0) < 0.1 * len(low):
            return encoding
    return None


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _guess_code_page(data: bytes) -> str:
    """A header is too short for statistics to tell Latin code pages apart, so Western wins there.

    Accents come singly or in pairs, whereas other scripts give runs of non-ASCII bytes.
    """
    sample = b"\n".join(line for line in data[:_SAMPLE_BYTES].splitlines() if not line.isascii())
    if re.search(rb"[\x80-\xff]{3}", sample):
        best = from_bytes(sample, cp_isolation=_OTHER_SCRIPTS).best()
        if best is not None:
            return best.encoding
    return "cp1252"


def _transcode(data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except LookupError:
        raise ValueError(f"`encoding` must name a text encoding, not {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(
            f"line {line}: {data[error.start : error.end]!r} is not valid {encoding}; "
            "the file is cut short, or needs another --encoding"
        ) from None
