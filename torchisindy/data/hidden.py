"""States that nobody measured, as columns of a record that have no values."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from torchisindy.data.cleaning import FEWEST_ROWS
from torchisindy.data.record import Record, check_count
from torchisindy.language.signature import Signature

# No record tells more hidden states than this apart.
MOST_HIDDEN = 4
# A column is nearly empty only beside one that has this many times its values.
FULLER = 5


def with_hidden(record: Record, hidden: Any) -> Record:
    """Return the record with an empty column for each state that `hidden` counts or names."""
    names = _names(hidden)
    if not names:
        return record
    signature = record.signature
    if signature.kind == "regression":
        raise ValueError("`hidden` is for flows and maps: a regression has no states")
    if signature.order > 1 or signature.lags > 1:
        raise ValueError(
            "`hidden` cannot go with `order=2` or `lags`: a velocity or a lag is itself a hidden "
            "state, so count it in `hidden`"
        )
    signature = replace(signature, variables=signature.variables + names, hidden=names)
    for name, count in Counter(signature.inputs).items():
        if count > 1:
            raise ValueError(f"`hidden` names {name!r}, but that name is taken")
    runs = [replace(run, x=padded(run.x, signature)) for run in record.runs]
    return replace(record, runs=runs, signature=signature)


def without_hidden(record: Record) -> Record:
    """Return the record of the measured columns alone."""
    signature = record.signature
    if not signature.hidden:
        return record
    runs = [replace(run, x=run.x[:, : len(signature.measured)]) for run in record.runs]
    return replace(record, runs=runs, signature=measured_part(signature))


def measured_part(signature: Signature) -> Signature:
    """Return the signature of a record that has no columns for the hidden states."""
    return replace(signature, variables=signature.measured, hidden=())


def _names(hidden: Any) -> tuple[str, ...]:
    if hidden is None:
        return ()
    listed = [hidden] if isinstance(hidden, str) else hidden
    if isinstance(listed, Sequence) and all(isinstance(name, str) for name in listed):
        check_count("hidden", len(listed), 0, MOST_HIDDEN)
        return tuple(listed)
    if not isinstance(hidden, Integral):
        raise ValueError(f"`hidden` must be a count or a list of names, not {hidden!r}")
    check_count("hidden", hidden, 0, MOST_HIDDEN)
    return tuple(f"h{i}" for i in range(hidden))


def padded(x: np.ndarray, signature: Signature) -> np.ndarray:
    """Return the measured columns `x` (samples, measured), and then NaN for each hidden state."""
    if not signature.hidden:
        return x
    return np.hstack([x, np.full((len(x), len(signature.hidden)), np.nan)])


def are_hidden(signature: Signature, values: np.ndarray, spare: np.ndarray) -> np.ndarray:
    """Mark the variables whose `values`, of which the starts leave `spare`, show no dynamics."""
    if signature.order > 1 or signature.lags > 1:
        return np.zeros(len(values), bool)
    is_nearly_empty = (spare <= FEWEST_ROWS) & (FULLER * values < values.max())
    return is_nearly_empty | np.isin(signature.variables, signature.hidden)
