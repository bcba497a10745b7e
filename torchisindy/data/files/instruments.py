"""What instruments write above and beside a table: settings, such as the time between samples."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from torchisindy.data.files.cells import Kind, is_value, kind_of, to_number
from torchisindy.data.files.names import (
    is_unit,
    names_a_remark,
    names_a_start,
    names_the_channels,
    step_in,
)
from torchisindy.data.files.rows import Row, usual_width
from torchisindy.data.files.sheet import Clock

# A value, with any unit of time or of rate after it.
_QUANTITY = re.compile(r"(?P<number>[-+\d.,]+(?:e[-+]?\d+)?) ?(?P<unit>[a-zµμ/]*)", re.IGNORECASE)


class Plain(NamedTuple):
    """The first rows of a table, without the settings that would pass for names or for values."""

    head: list[Row]
    settings: list[Row]
    """Each is a key and its value."""
    beside: frozenset[int] = frozenset()
    """The columns that hold only settings."""
    remarks: int = 0
    """The last columns, which are for remarks that a row may leave out."""

    @property
    def notes(self) -> list[str]:
        """Return what was left out, besides rows above the table."""
        what = {"the settings beside the table": self.beside, "the remarks": self.remarks}
        return [f"left out {name}" for name, is_there in what.items() if is_there]

    def sample(self, row: Row, width: int) -> Row:
        """Return a row of the body as it is in the `head`."""
        cells = _blanked(row, self.beside).cells
        return Row(row.number, cells[:width] if len(cells) <= width + self.remarks else cells)


def without_settings(head: list[Row]) -> Plain:
    """Return the first rows of a file, and the settings that were in or beside its table."""
    width = usual_width(head)
    body = [row for row in head[len(head) // 2 :] if len(row.cells) == width and row.filled]
    if not body:
        return Plain(head, [])
    is_empty = [not any(row.cells[k] for row in body[len(body) // 2 :]) for k in range(width)]
    found = _beside(head, is_empty) or _keyed(head, is_empty) or _after_names(head, is_empty)
    return found or Plain(_with_channels(head), [])


def _blanked(row: Row, columns: frozenset[int]) -> Row:
    return Row(row.number, ["" if k in columns else cell for k, cell in enumerate(row.cells)])


def _beside(head: list[Row], is_empty: list[bool]) -> Plain | None:
    """Find keys and values in columns of their own, beside the first samples."""
    keys = [k for k in range(len(is_empty) - 2) if is_empty[k] and is_empty[k + 1]]
    for key in keys:
        settings = [Row(row.number, row.cells[key : key + 2]) for row in head]
        if clock_in(settings) and any(map(is_value, head[0].cells[key + 2 :])):
            beside = frozenset(k for k, empty in enumerate(is_empty) if empty)
            return Plain([_blanked(row, beside) for row in head], settings, beside)
    return None


def _keyed(head: list[Row], is_empty: list[bool]) -> Plain | None:
    """Find rows of settings by their keys, in a first column that the samples leave empty."""
    settings = [row for row in head if row.cells and row.cells[0]]
    if not is_empty[0] or not clock_in(settings):
        return None
    samples = [row for row in head if row.number > settings[-1].number]
    if not any(map(is_value, next((row.filled for row in samples if row.filled), []))):
        return Plain(samples, settings)
    names = [row for row in settings if names_the_channels(row.cells[0])]
    return Plain([_blanked(row, frozenset([0])) for row in names[:1]] + samples, settings)


def _after_names(head: list[Row], is_empty: list[bool]) -> Plain | None:
    """Find a header that goes on beyond its table, with settings or with a column for remarks."""
    width = max((k for k, empty in enumerate(is_empty, 1) if not empty), default=0)
    for place, (names, below) in enumerate(pairwise(head)):
        more = [cell for cell in names.cells[width:] if cell]
        if not more or any(map(is_value, names.cells)):
            continue
        before, after = head[:place], head[place + 2 :]
        if all(map(names_a_remark, more)) and len(is_empty) < len(names.cells):
            rows = [Row(row.number, row.cells[:width]) for row in head[place:]]
            return Plain(before + rows, [], remarks=len(names.cells) - width)
        pairs = zip(more, [*below.cells[width:], *[""] * len(more)], strict=False)
        settings = [Row(names.number, list(pair)) for pair in pairs]
        size = len(is_empty)
        is_sample = any(map(is_value, below.cells[:width]))
        # A setting in the first sample of a full table is a column, and is read with the others.
        if clock_in(settings) and not (is_sample and size >= len(names.cells)):
            rows = [
                Row(row.number, (row.cells[:width] + [""] * size)[:size]) for row in (names, below)
            ]
            beside = frozenset(range(width, len(names.cells)) if is_sample else ())
            return Plain(before + rows + after, settings, beside)
    return None


def _with_channels(head: list[Row]) -> list[Row]:
    """Spell out the names of channels that a header only numbers, above a row of units."""
    for place, (names, units) in enumerate(pairwise(head)):
        first, *others = names.cells or [""]
        is_numbered = kind_of(first) is Kind.TEXT and others and all(map(str.isdigit, others))
        has_units = all(is_unit(cell) and not is_value(cell) for cell in units.cells)
        if is_numbered and has_units and len(units.cells) == len(names.cells):
            spelled = Row(names.number, [first, *(f"CH{number}" for number in others)])
            return [*head[:place], spelled, *head[place + 1 :]]
    return head


def clock_in(settings: list[Row]) -> Clock | None:
    """Return the times that these rows state, if they agree on one step."""
    steps, starts = set(), set()
    for key, number, unit in _quantities(settings):
        if number > 0 and (step := step_in(f"{key} {unit}".strip(), number)):
            steps.add(float(f"{step:.12g}"))
        elif names_a_start(key) and unit in ("", "s"):
            starts.add(number)
    if len(steps) != 1:
        return None
    return Clock(starts.pop() if len(starts) == 1 else 0.0, steps.pop())


def _quantities(rows: list[Row]) -> Iterator[tuple[str, float, str]]:
    """Yield each key, number and unit, as in `Rate,100`, `rate: 100 Hz` or `t0 = 1, dt = 2`."""
    for row in rows:
        words = [part.strip("#% ") for cell in row.filled for part in re.split("[=:]", cell)]
        words = list(filter(None, words))
        for key, value, after in zip(words, words[1:], [*words[2:], ""], strict=False):
            if not is_value(key) and (match := _QUANTITY.fullmatch(value)):
                number = to_number(match["number"], ".") or to_number(match["number"], ",")
                unit = match["unit"] or (after if is_unit(after) and not is_value(after) else "")
                # A comma before three digits may as well part thousands.
                if number is not None and not re.fullmatch(r"[1-9]\d{0,2},\d{3}", match["number"]):
                    yield key, number, unit
