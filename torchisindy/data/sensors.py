"""What a column's values say about the instrument behind it: holding, wrapping, or coarse steps."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchisindy.data.record import Record

# These are properties of an instrument, which show within this many samples of a run.
SURVEYED = 100_000
# A control is held if this share of its change comes in jumps that its neighbours do not predict.
JUMPY = 0.5
# The full turns of an angle. A step of more than this share of one may be a wrap.
TURNS, WRAP = (2 * np.pi, 360.0), 0.75
# Noise may widen an angle's range to this many turns.
WIDEST = 1.1
# A sensor reads in steps if a value is repeated at the next sample at least this often.
REPEATS = 0.05
# A control with more levels than this can bear any power in use.
FEW_LEVELS = 8
# Noise may take an amount below zero by this share of its largest value.
NEGATIVE = 0.15
# The samples of each run, and the runs, that show whether a variable is an amount.
GLANCE, GLANCED_RUNS = 500, 50
# NumPy reduces rows of this many values at full speed.
LONG_ROW = 512


def with_hold(record: Record, hold: Any) -> Record:
    """Note which controls of a flow are held. `hold` is a bool or None, or a dict of those."""
    signature = record.signature
    wishes = hold if isinstance(hold, Mapping) else dict.fromkeys(signature.controls, hold)
    for name, wish in [(None, None if hold is wishes else hold), *wishes.items()]:
        if not isinstance(wish, bool | np.bool_ | None):
            raise ValueError(f"`hold` must be True, False, None or a dict of those, not {wish!r}")
        if name is not None and name not in signature.controls:
            raise ValueError(f"`hold` names {name!r}, which is no control")
    held = tuple(
        name
        for i, name in enumerate(signature.controls if signature.kind == "flow" else ())
        if name not in signature.impulses
        and (_jumps(record, i) if wishes.get(name) is None else wishes[name])
    )
    return Record(record.runs, replace(signature, held=held))


def _jumps(record: Record, control: int) -> bool:
    """A smooth control changes much as it did a step earlier. Steps and random draws do not."""
    changes = [np.diff(run.u[:SURVEYED, control].astype(float)) for run in record.runs]
    energy = sum(np.nansum(change**2) for change in changes)
    agreement = sum(np.nansum(change[1:] * change[:-1]) for change in changes)
    still = np.mean(np.concatenate(changes) == 0) if energy else 0.0
    if not energy or agreement > (1 - JUMPY) * energy:
        return False
    # Noise on a measured control is jumpy too, but is small beside the control's own range.
    values = np.concatenate([run.u[:SURVEYED, control] for run in record.runs]).astype(float)
    return bool(still > REPEATS or energy / len(values) > JUMPY * np.nanvar(values))


def unwrap(record: Record) -> None:
    """Make the angles of a flow continuous, in copies of their runs."""
    if record.signature.kind != "flow":
        return
    with np.errstate(invalid="ignore"):
        highs, lows = (
            extreme.reduce([_by_column(extreme, run.x[:SURVEYED]) for run in record.runs])
            for extreme in (np.fmax, np.fmin)
        )
        spans = highs.astype(float) - lows
    for turn in TURNS:
        for v in np.flatnonzero((spans > WRAP * turn) & (spans < WIDEST * turn)):
            steps = np.concatenate([np.diff(_known(run.x[:SURVEYED, v])) for run in record.runs])
            if _lies_within_a_turn(lows[v], highs[v], turn) and _wraps(steps, turn):
                record.unwrapped.append(record.signature.variables[v])
                for run in record.runs:
                    run.wrapped = run.x if run.wrapped is None else run.wrapped
                    run.x = run.x.astype(float)
                    known = np.isfinite(run.x[:, v])
                    run.x[known, v] = np.unwrap(run.x[known, v], period=turn)


def _by_column(extreme: np.ufunc, x: np.ndarray) -> np.ndarray:
    """Reduce each column. NumPy is slow on short rows, so several are first laid end to end."""
    together = LONG_ROW // x.shape[1] + 1
    whole = len(x) - len(x) % together
    if whole and together > 1:
        folded = extreme.reduce(x[:whole].reshape(-1, together * x.shape[1]))
        x = np.vstack([folded.reshape(together, -1), x[whole:]])
    return extreme.reduce(x)


def _lies_within_a_turn(low: float, high: float, turn: float) -> bool:
    """Say whether the values fit a turn from a multiple of half a turn, as an angle's do."""
    middle = round((low + high) / turn) * turn / 2
    return bool(max(high - middle, middle - low) < WIDEST * turn / 2)


def _wraps(steps: np.ndarray, turn: float) -> bool:
    """Say whether each step is small or nearly a turn, and the motion is smooth without the turns.

    A concentration that doses raise by about a turn fails the second.
    """
    is_wrap = np.abs(steps) > WRAP * turn
    if not is_wrap.any() or (np.abs(steps[~is_wrap]) > (1 - WRAP) * turn).any():
        return False
    bends = np.abs(np.diff(steps - turn * np.sign(steps) * is_wrap))
    at_wraps = is_wrap[1:] | is_wrap[:-1]
    if at_wraps.all():
        return True
    return bool(np.median(bends[at_wraps]) <= 2 * np.quantile(bends[~at_wraps], 0.95) + 1e-6 * turn)


def wraps(record: Record) -> list[str]:
    """For a report's `left_out`."""
    return [f"the jumps of {name} by a full turn, as an angle wraps" for name in record.unwrapped]


def _known(column: np.ndarray) -> np.ndarray:
    return column[np.isfinite(column)].astype(float)


def quantum(x: np.ndarray) -> np.ndarray:
    """(variables,): the step in which each of `x` (variables, ..., samples) is read, or 0."""
    steps = np.zeros(len(x))
    changes = np.abs(np.diff(x)).reshape(len(x), -1)
    for v in np.flatnonzero((changes == 0).mean(1) > REPEATS):
        if len(moves := changes[v][changes[v] > 0]):
            steps[v] = np.quantile(moves, 0.1)
    return steps


def levels(record: Record) -> dict[int, int]:
    """The number of distinct values of each control that has few."""
    counts = {}
    for i in range(len(record.signature.controls)):
        values = np.empty(0)
        for run in record.runs:
            for first in range(0, len(run.u), SURVEYED):
                if len(values) <= FEW_LEVELS:
                    values = np.union1d(values, _known(run.u[first : first + SURVEYED, i]))
        if 1 < len(values) <= FEW_LEVELS:
            counts[i] = len(values)
    return counts


def are_amounts(record: Record) -> bool:
    """Say whether it is a flow of first order whose variables only noise could make negative."""
    signature = record.signature
    if signature.kind != "flow" or signature.order != 1:
        return False
    runs = record.runs[:: len(record.runs) // GLANCED_RUNS + 1]
    x = np.ma.masked_invalid(np.vstack([run.x[:: len(run.x) // GLANCE + 1] for run in runs]))
    return bool((x.min(0) >= -NEGATIVE * x.max(0)).filled(True).all())
