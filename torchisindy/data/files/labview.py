"""LabVIEW's measurement files: segments of samples, each of which may have a header of its own."""

from itertools import takewhile

from torchisindy.data.files.delimiters import split
from torchisindy.data.files.instruments import clock_in
from torchisindy.data.files.rows import Row, gather
from torchisindy.data.files.sheet import Sheet, counted

SIGNATURE = b"LabVIEW Measurement"
TIME, REMARK = "X_Value", "Comment"


def labview_sheet(lines: list[str], notes: list[str]) -> Sheet:
    """Return the samples of all segments. A channel's own column of times must repeat the first."""
    separator = lines[0][len(SIGNATURE) :][:1].strip("\r\n") or "\t"
    rows = [row for row in split(lines, separator) if row.filled]
    headers = [row for row in rows if row.cells[0] == TIME]
    if not headers:
        raise ValueError(f"it is a LabVIEW file with no line of names, which starts with {TIME}")
    names = list(takewhile(lambda name: name != REMARK, headers[0].cells))
    for header in headers:
        if header.cells[: len(names)] != names:
            raise ValueError(f"line {header.number} starts a segment with other channels")

    samples, is_body = [], False
    for row in rows:
        is_body = row.cells[0] == TIME or (
            is_body and not row.cells[0].startswith(("Channels", "***"))
        )
        if is_body and row.cells[0] != TIME:
            samples.append(Row(row.number, row.cells[: len(names)]))
    frame = gather(samples, len(names), "line", notes)
    for k in [k for k, name in enumerate(names) if name == TIME][1:]:
        if not frame[k].equals(frame[0]):
            raise ValueError("its channels have times of their own; save each in a file of its own")
    has_times = frame[0].ne("").any()
    kept = [k for k, name in enumerate(names) if name != TIME or (k == 0 and has_times)]
    frame = frame[kept].set_axis(range(len(kept)), axis=1)

    notes.append(f"LabVIEW measurements in {counted(len(headers), 'segment')}")
    sheet = Sheet(frame, [names[k] for k in kept], notes, "line", separator)
    sheet.clock = clock_in([row for row in rows if row.cells[0] in ("X0", "Delta_X")])
    return sheet
