"""One table, saved in the many ways that people save it.

`FORMS[name].save(frame, folder)` writes a frame whose first column is an evenly stepping time
named `t`, and returns the path. Reading it with no options must give the frame's numbers.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
from scipy.io import savemat

Write = Callable[[pd.DataFrame, Path], object]


@dataclass(frozen=True)
class Form:
    write: Write
    suffix: str = ".csv"
    named: bool = True
    """Whether the variables keep their names, up to letter case, or become x0, x1, ..."""
    says: str = ""
    """What the summary must mention."""

    def save(self, frame: pd.DataFrame, folder: Path) -> Path:
        path = folder / f"run{self.suffix}"
        self.write(frame, path)
        return path


def text(edit=str, *, prepare=lambda frame: frame, encoding="utf-8", **to_csv) -> Write:
    """Write `prepare(frame)` as CSV, and pass the text through `edit`."""
    to_csv = {"index": False, "lineterminator": "\n", **to_csv}
    return lambda frame, path: path.write_bytes(
        edit(prepare(frame).to_csv(**to_csv)).encode(encoding)
    )


def insert(position: int, line: str) -> Callable[[str], str]:
    def edit(csv):
        lines = csv.splitlines()
        return "\n".join([*lines[:position], line, *lines[position:]]) + "\n"

    return edit


def time_named(name: str) -> Write:
    return text(prepare=lambda frame: frame.rename(columns={"t": name}))


def stamped(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with timestamps for times. They must be whole milliseconds."""
    elapsed = pd.to_timedelta((frame["t"] * 1000).round(), unit="ms")
    return frame.assign(t=pd.Timestamp("2024-01-31 23:59:59") + elapsed)


def with_stamps(spelling: str) -> Write:
    return text(prepare=stamped, date_format=spelling)


def date_and_clock(frame: pd.DataFrame) -> pd.DataFrame:
    moments = stamped(frame)["t"].dt
    parts = {"Date": moments.strftime("%d.%m.%Y"), "Time": moments.strftime("%H:%M:%S.%f")}
    return pd.concat([pd.DataFrame(parts), frame.drop(columns="t")], axis=1)


def with_units(csv: str) -> str:
    return insert(1, "s" + ",m/s" * csv.partition("\n")[0].count(","))(csv)


def with_groups(csv: str) -> str:
    return "Clock" + ",Measured" * csv.partition("\n")[0].count(",") + "\n" + csv


def as_r_writes(frame: pd.DataFrame, path: Path) -> None:
    frame.set_axis(range(1, len(frame) + 1)).to_csv(path, sep=" ", index_label=False)


def aligned(frame: pd.DataFrame, path: Path) -> None:
    table = frame.rename(columns={"t": "Time (s)"}).to_string(index=False, float_format=str)
    path.write_text(table)


def workbook(*, above=(), margin=0, cell=lambda value: value, notes_first=False) -> Write:
    """Write an xlsx file. openpyxl keeps 16 significant digits."""

    def write(frame, path):
        book = openpyxl.Workbook()
        values = [[cell(value) for value in row] for row in frame.to_numpy().tolist()]
        for row in [*above, list(frame), *values]:
            book.active.append([None] * margin + row)
        if notes_first:
            book.create_sheet("Notes", 0).append(["Version", 2])
        book.save(path)

    return write


def vectors(frame: pd.DataFrame) -> dict[str, np.ndarray]:
    return {name: column.to_numpy() for name, column in frame.items()}


def matrix(frame: pd.DataFrame, *, transposed=False) -> dict[str, np.ndarray]:
    values = frame.drop(columns="t").to_numpy()
    return {"t": frame["t"].to_numpy(), "X": values.T if transposed else values}


FORMS = {
    "clean": Form(text()),
    # Encodings and line ends
    "byte-order mark": Form(text(encoding="utf-8-sig")),
    "utf-16": Form(text(encoding="utf-16", sep="\t"), ".txt"),
    "utf-16 unmarked": Form(text(encoding="utf-16-be")),
    "utf-32": Form(text(encoding="utf-32")),
    "cp1252": Form(text(insert(0, "Mesuré à 20 °C"), encoding="cp1252"), says="cp1252"),
    "crlf": Form(text(lineterminator="\r\n")),
    "cr": Form(text(lineterminator="\r")),
    "no final newline": Form(text(str.rstrip)),
    # Separators and numbers
    "tabs": Form(text(sep="\t"), ".tsv"),
    "semicolons": Form(text(sep=";")),
    "bars": Form(text(sep="|")),
    "spaces": Form(text(sep=" "), ".dat"),
    "aligned": Form(aligned, ".txt"),
    "padded": Form(text(lambda csv: csv.replace(",", " , "))),
    "quoted": Form(text(quoting=1)),
    "sep line": Form(text(insert(0, "sep=;"), sep=";")),
    "trailing separator": Form(text(edit=lambda csv: csv.replace("\n", ",\n"))),
    "decimal commas": Form(text(sep=";", decimal=",")),
    "decimal commas, quoted": Form(text(decimal=",")),
    "decimal commas, spaces": Form(text(sep=" ", decimal=",")),
    "typographic minus": Form(text(lambda csv: csv.replace("-", "\N{MINUS SIGN}"))),
    "fortran exponents": Form(text(lambda s: re.sub(r"e(?=[+-])", "D", s), float_format="%.17e")),
    # Rows around the values
    "title": Form(text(insert(0, "Run 3 of 5, Tuesday\n")), says="1 line above"),
    "settings": Form(text(insert(0, "Rate,100\nExported,2024-01-15\nBy,Kim")), says="3 lines"),
    "comments": Form(text(lambda csv: "# a, b\n" + insert(3, "# paused")(csv)), says="1 comment"),
    "code fence": Form(text(lambda csv: f"```csv\n{csv}```\n")),
    "units": Form(text(with_units), says="units"),
    "groups": Form(text(with_groups), says="1 line above"),
    "empty rows": Form(text(insert(3, "\n  \n,,")), says="3 empty lines"),
    "totals": Form(text(lambda csv: csv + "Total,1,2\n"), says="footer"),
    "savetxt": Form(lambda f, path: np.savetxt(path, f, header=" ".join(f)), ".txt"),
    # Columns and their order
    "capitals": Form(text(str.upper), ".CSV"),
    "Time (s)": Form(time_named("Time (s)"), says="'Time (s)'"),
    "TIME": Form(time_named("TIME")),
    "year": Form(time_named("year")),
    "time last": Form(text(prepare=lambda frame: frame[[*frame.columns[1:], "t"]])),
    "labels": Form(text(prepare=lambda frame: frame.assign(note="a b")), says="'note' (text)"),
    "saved index": Form(text(index=True), says="row numbers"),
    "index saved twice": Form(
        text(index=True, prepare=lambda f: f.reset_index(names="Unnamed: 0"))
    ),
    "time as index": Form(text(index=True, prepare=lambda f: f.set_index("t").rename_axis(None))),
    "R row names": Form(as_r_writes, says="row numbers"),
    "no header": Form(text(header=False), named=False, says="steps evenly"),
    "no header, index": Form(text(header=False, index=True), named=False),
    "newest first": Form(text(prepare=lambda frame: frame[::-1]), says="reversed"),
    "newest first, no header": Form(text(prepare=lambda f: f[::-1], header=False), named=False),
    # Timestamps
    "iso": Form(with_stamps("%Y-%m-%dT%H:%M:%S.%fZ"), says="in s from the first"),
    "day first": Form(with_stamps("%d/%m/%Y %H:%M:%S.%f"), says="day first"),
    "month first": Form(with_stamps("%m/%d/%y %I:%M:%S.%f %p"), says="month first"),
    "month names": Form(with_stamps("%a, %d %b %Y %H:%M:%S.%f +0100")),
    "date and clock": Form(text(prepare=date_and_clock), says="joined"),
    # Binary formats
    "xlsx": Form(workbook(), ".xlsx"),
    "xlsx offset": Form(workbook(above=[["Run 3"], []], margin=2), ".xlsx"),
    "xlsx text": Form(workbook(cell=lambda value: str(value).replace(".", ",")), ".xlsx"),
    "xlsx later sheet": Form(workbook(notes_first=True), ".xlsx", says="sheet 'Sheet'"),
    "xlsx misnamed": Form(workbook(), ".csv"),
    "parquet": Form(lambda frame, path: frame.to_parquet(path), ".parquet"),
    "parquet stamps": Form(lambda f, path: stamped(f).set_index("t").to_parquet(path), ".parquet"),
    "npy": Form(lambda frame, path: np.save(path, frame.to_numpy()), ".npy", named=False),
    "npy records": Form(lambda f, path: np.save(path, f.to_records(index=False)), ".npy"),
    "npz vectors": Form(lambda frame, path: np.savez(path, **vectors(frame)), ".npz"),
    "npz matrix": Form(lambda f, path: np.savez_compressed(path, **matrix(f)), ".npz", named=False),
    "mat vectors": Form(lambda frame, path: savemat(path, vectors(frame)), ".mat"),
    "mat matrix": Form(
        lambda frame, path: savemat(path, {**matrix(frame, transposed=True), "gain": 2.0}),
        ".mat",
        named=False,
        says="transposed",
    ),
}
