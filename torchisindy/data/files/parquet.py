"""A Parquet table."""

from pathlib import Path

import pandas as pd

from torchisindy.data.files.limits import MAX_BYTES, MAX_COLUMNS, MAX_VALUES, check_limit
from torchisindy.data.files.names import SAVED_INDEX, tidy
from torchisindy.data.files.options import Options
from torchisindy.data.files.sheet import Sheet, parsing
from torchisindy.errors import require

_FORM = "a Parquet file"


def load_parquet(path: Path, options: Options) -> Sheet:
    parquet = require("pyarrow.parquet", "files")
    with path.open("rb") as stream:
        with parsing(_FORM):
            file = parquet.ParquetFile(stream)
        meta = file.metadata
        unpacked = sum(meta.row_group(k).total_byte_size for k in range(meta.num_row_groups))
        check_limit(meta.num_columns, MAX_COLUMNS, "columns")
        check_limit(meta.num_rows * meta.num_columns, MAX_VALUES, "values")
        check_limit(unpacked, MAX_BYTES, "bytes unpacked")
        with parsing(_FORM):
            frame = file.read().to_pandas()

    names = [tidy(name) for name in frame.columns]
    if names == [str(k) for k in range(len(names))]:  # pandas' stand-in for no names
        names = [""] * len(names)
    if frame.index.names != [None] or not isinstance(frame.index, pd.RangeIndex):
        names = [SAVED_INDEX if name is None else tidy(name) for name in frame.index.names] + names
        frame = frame.reset_index(allow_duplicates=True)
    return Sheet.of(frame, names)
