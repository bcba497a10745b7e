"""Tables from the files people have: delimited text, workbooks, Parquet, NumPy and MATLAB.

Each format's loader gives a `Sheet`, the columns as stored. What they mean (time, a saved index,
a variable) is then decided in one place, `table.py`, for all formats alike.
"""

from torchisindy.data.files.reader import read
from torchisindy.data.files.table import Table
from torchisindy.data.files.writer import write_csv

__all__ = ["Table", "read", "write_csv"]
