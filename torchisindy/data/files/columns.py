"""A sheet's columns, and which of them are variables."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchisindy.data.files.cells import Kind
from torchisindy.data.files.codes import without_codes
from torchisindy.data.files.names import names_a_counter, names_a_saved_index, step_in
from torchisindy.data.files.numbers import column_kind, to_floats
from torchisindy.data.files.options import Options
from torchisindy.data.files.sheet import Clock, Sheet, listed, quoted

_CONTENTS = {Kind.MISSING: "no values", Kind.TEXT: "text", Kind.STAMP: "timestamps"}
# A first column that counts this many rows is no variable, whatever its name.
_SURE_COUNT = 10


class Columns:
    """The columns that have no role yet. Time and an index are taken out; variables remain."""

    def __init__(self, sheet: Sheet, options: Options) -> None:
        self.sheet = sheet
        self.options = options
        self.kinds = [column_kind(sheet.frame[k], name) for k, name in enumerate(sheet.names)]
        self.left = [
            k for k, kind in enumerate(self.kinds) if sheet.names[k] or kind is not Kind.MISSING
        ]
        self._floats: dict[int, pd.Series] = {}

    def floats(self, column: int) -> pd.Series:
        if column not in self._floats:
            self._floats[column] = to_floats(self.sheet, column, self.options.decimal)
        return self._floats[column]

    def forget(self, column: int) -> None:
        """Take note that a column of the sheet has been replaced."""
        self._floats.pop(column, None)

    def numbers(self, column: int) -> np.ndarray:
        """The values that are present, or none at all if the column is not purely numeric."""
        try:
            is_numeric = self.kinds[column] is Kind.NUMBER
            return self.floats(column).dropna().to_numpy() if is_numeric else np.empty(0)
        except ValueError:  # reported later, if the column turns out to be needed
            return np.empty(0)

    def labels(self) -> dict[int, str]:
        """Names for the columns that are left: x0, x1, ... where the file gives none."""
        names = self.sheet.names
        taken = set(names)
        spare = (name for k in range(2 * len(names)) if (name := f"x{k}") not in taken)
        return {column: names[column] or next(spare) for column in self.left}

    def find(self, name: str, keyword: str) -> int:
        """The column of that name, in any letter case if none has it exactly."""
        labels = self.labels()
        found = [k for k, label in labels.items() if label == name] or [
            k for k, label in labels.items() if label.casefold() == str(name).strip().casefold()
        ]
        if len(found) != 1:
            problem = "more than one column has that name" if found else "there is no such column"
            raise ValueError(
                f"--{keyword} names {quoted(name)}, but {problem} among "
                f"{listed(list(labels.values()))}"
            )
        return found[0]

    def of_runs(self, time: int | None = None) -> list[int]:
        """Those that the caller says tell the runs apart."""
        names = self.options.runs or ()
        clock = None if time is None else self.sheet.names[time] or "t"
        return [
            time if name == clock and time is not None else self.find(name, "runs")
            for name in names
        ]

    def take_clock(self) -> Clock | None:
        """Take out a column such as `Ts` that holds one setting, and give the times it states."""
        for k in self.left if len(self.sheet.frame) > 2 and len(self.left) > 1 else ():
            name = self.sheet.names[k]
            if step_in(name, 1.0) and not self.is_picked(k) and self.options.time != name:
                values = np.unique(self.numbers(k))
                single = len(values) == 1 and 0 < values[0] < np.inf
                if single and (self.options.wants_time or self.floats(k).isna().any()):
                    self.left.remove(k)
                    self.sheet.notes.append(f"took {quoted(name)} for a setting, {values[0]:g}")
                    return Clock(0.0, step_in(name, float(values[0])) or 1.0)
        return self.sheet.clock

    def is_picked(self, column: int) -> bool:
        """Whether the caller asked for this column, by its own name, as a variable."""
        name = self.sheet.names[column]
        picked = self.options.columns or ()
        return name in picked or (
            name.casefold() in {str(p).casefold() for p in picked if p not in self.sheet.names}
        )

    def drop_row_numbers(self) -> None:
        """Take out the leading columns that only count or label the rows."""
        while len(self.left) > 1 and self._numbers_the_rows(first := self.left[0]):
            label = self.labels()[first]
            self.drop_as_row_numbers(first)
            if not self.sheet.names[first] and self.options.time is None:
                self.sheet.notes[-1] += f" (--time {label} makes them time)"
                return

    def drop_counters(self, time: int | None) -> None:
        """Take out any other column that only counts the samples, once their times are known."""
        for k in list(self.left):
            name, values = self.sheet.names[k], self.numbers(k)
            if self.is_picked(k) or len(self.left) < 2 or len(values) < len(self.sheet.frame):
                continue
            if time is not None and name == self.sheet.names[time] and self._repeats(k, time):
                self.left.remove(k)
                self.sheet.notes.append(f"dropped the same times in column {k + 1}")
            elif len(values) > 2 and (np.diff(values) == 1).all() and values[0] % 1 == 0:
                is_named = names_a_counter(name) or names_a_counter(self.sheet.unit(k))
                is_leading = k == 0 and values[0] in (0, 1) and len(values) >= _SURE_COUNT
                if is_named or is_leading:
                    self.drop_as_row_numbers(k)

    def drop_as_row_numbers(self, column: int) -> None:
        """Take out a column, and note that it only numbered the rows."""
        self.left.remove(column)
        self.sheet.notes.append(f"dropped the row numbers in column {column + 1}")

    def _repeats(self, column: int, other: int) -> bool:
        return np.array_equal(self.numbers(column), self.numbers(other))

    def _numbers_the_rows(self, column: int) -> bool:
        name = self.sheet.names[column]
        is_bare = not any(self.sheet.names) and self.options.time is None
        if self.is_picked(column) or not (
            is_bare or names_a_saved_index(name) or names_a_counter(name)
        ):
            return False
        values = self.numbers(column)
        if len(values) < len(self.sheet.frame) or not all(map(float.is_integer, values)):
            return False
        if names_a_saved_index(name):  # filtering and sorting leave it in any order
            return name.lower() != "index" or len(np.unique(values)) == len(values)
        counts = len(values) > 2 and set(np.diff(values)) in ({1}, {-1})
        return counts and (bool(name) or values.min() in (0, 1))

    def variables(self) -> pd.DataFrame:
        """The picked columns, or else all that hold numbers."""
        picked = self.options.columns
        chosen = self._numeric() if picked is None else self._picked(picked)
        labels = self.labels()
        names = [labels[column] for column in chosen]
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(
                f"more than one column is named {listed(repeated)}; "
                "rename them, number them with --no-header, or pick each once with --columns"
            )
        frame = self.sheet.frame
        if (frame.dtypes[chosen] == np.float64).all():  # a view, so that a mapped file stays mapped
            is_run = chosen == list(range(chosen[0], chosen[-1] + 1))
            x = frame.iloc[:, slice(chosen[0], chosen[-1] + 1) if is_run else chosen]
        else:
            x = pd.DataFrame({column: self.floats(column) for column in chosen})
        x.columns = pd.Index(names)
        return without_codes(x, self.sheet.notes) if self.sheet.may_have_codes else x

    def _numeric(self) -> list[int]:
        labels = self.labels()
        for kind, contents in _CONTENTS.items():
            if unused := [k for k in self.left if self.kinds[k] is kind]:
                names = [self.sheet.names[k] or f"column {k + 1}" for k in unused]
                self.sheet.notes.append(f"left out {listed(names)} ({contents})")
        self.left = [k for k in labels if self.kinds[k] is Kind.NUMBER]
        if not self.left:
            raise ValueError("it has no column of numbers to serve as a variable")
        return self.left

    def _picked(self, names: Sequence[str]) -> list[int]:
        # Unnamed variables are numbered the same way whether or not some are picked.
        self.left = [k for k in self.left if self.sheet.names[k] or self.kinds[k] is Kind.NUMBER]
        chosen = [self.find(name, "columns") for name in names]
        for column in chosen:
            if (kind := self.kinds[column]) is not Kind.NUMBER:
                raise ValueError(
                    f"--columns picks {self.sheet.title(column)}, which holds {_CONTENTS[kind]}"
                )
        return chosen
