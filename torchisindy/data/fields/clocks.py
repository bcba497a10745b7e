"""Which axis of a labelled array is time, and its values as numbers."""

from typing import Any

import numpy as np

from torchisindy.data.fields.tables import TIME_NAMES


def _are_moments(values: np.ndarray) -> bool:
    """Say whether they are dates or durations: NumPy's, Python's, or those of a CF calendar."""
    first = values.flat[0] if values.size and values.dtype.kind == "O" else None
    return values.dtype.kind in "mM" or hasattr(first, "year") or hasattr(first, "total_seconds")


def elapsed(values: Any) -> Any:
    """Return dates or durations as seconds since the first, and anything else as it is."""
    if hasattr(values, "detach") or not _are_moments(moments := np.asarray(values)):
        return values
    since = moments - moments.flat[0]
    if since.dtype.kind == "O":
        return np.array([each.total_seconds() for each in since.flat])
    return since / np.timedelta64(1, "s")


def claim_to_be_time(axis: Any) -> int:
    """Return how strongly a coordinate of xarray claims to be time, from 0 for not at all."""
    name, marks = str(axis.name).lower(), axis.attrs
    is_marked = marks.get("axis") == "T" or marks.get("standard_name") == "time"
    if _are_moments(axis.values) or is_marked or " since " in str(marks.get("units")):
        return 3
    return 2 if name in TIME_NAMES else int("time" in name)
