"""CSV output that spreadsheets show as it is, and that `read` gives back exactly."""

import os
import re
from pathlib import Path
from typing import TextIO

import pandas as pd

from torchisindy.data.files.names import escape


def write_csv(stream_or_path: TextIO | str | os.PathLike[str], frame: pd.DataFrame) -> None:
    """Write a frame of numbers at full precision, without its index, to a text stream or a file.

    A name that a spreadsheet might run as a formula, such as `=cmd()`, gets a leading apostrophe,
    which `read` removes. Missing values are spelled NaN, so that a missing sample keeps its row.
    """
    if isinstance(stream_or_path, str | os.PathLike):
        with Path(stream_or_path).open("w", encoding="utf-8", newline="") as stream:
            write_csv(stream, frame)
        return
    stream_or_path.write(",".join(_field(str(name)) for name in frame.columns) + "\n")
    frame.to_csv(stream_or_path, header=False, index=False, na_rep="NaN", lineterminator="\n")


def _field(name: str) -> str:
    # Some spreadsheets split at semicolons or tabs, where a formula could then start.
    text = escape(name)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;|\t\r\n]', text) else text
