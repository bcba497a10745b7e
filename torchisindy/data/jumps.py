"""Where a flow's state jumps: at a dose that a control logs, or with nothing logged at all."""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from torchisindy.data.noise import NORMAL_MEDIAN
from torchisindy.data.record import Record, Run
from torchisindy.data.sensors import quantum
from torchisindy.data.spikes import SLIGHT
from torchisindy.data.tables import counted
from torchisindy.language.signature import Signature

# A step is compared with this many on either side. It is a jump if it lies outside them by so many
# times their range, and by so many deviations of the noise, which is 5.7 of a step's own.
NEIGHBOURS, RANGES, DEVIATIONS = 4, 3.0, 8.0
# A steep front is no jump: the steps on either side of it take this share of it, or more.
SHOULDERS = 0.1
# A longer record is not searched for jumps, since that would add a pass over it.
MOST_VALUES = 1_000_000
# The jumps whose times a report lists.
LISTED = 5


def with_impulses(record: Record, impulses: Any, hold: Any = None) -> Record:
    """Note which controls are amounts. None decides from the data, unless `hold` has decided."""
    signature = record.signature
    if impulses is None:
        wishes = hold if isinstance(hold, Mapping) else dict.fromkeys(signature.controls, hold)
        is_open = [signature.kind == "flow" and wishes.get(c) is None for c in signature.controls]
        names = [c for i, c in enumerate(signature.controls) if is_open[i] and _is_dose(record, i)]
    else:
        names = _named(impulses, signature.controls)
    if names and signature.kind != "flow":
        raise ValueError(f"`impulses` is for flows: a {signature.kind} takes any input at once")
    own = tuple(name for name in signature.controls if name in names)
    record = replace(record, signature=replace(signature, impulses=own))
    if not own:
        return record
    return replace(
        record,
        runs=[replace(run, u=no_dose_where_blank(run.u, record.signature)) for run in record.runs],
    )


def no_dose_where_blank(u: np.ndarray, signature: Signature) -> np.ndarray:
    """Return the controls (samples, controls), with zero for the missing values of impulses."""
    is_blank = np.isnan(u) & np.isin(signature.controls, signature.impulses)
    return np.where(is_blank, 0.0, u)


def _named(impulses: Any, controls: tuple[str, ...]) -> list[str]:
    if isinstance(impulses, bool):
        if impulses and not controls:
            raise ValueError("`impulses` is for controls, but there is no `u`")
        return list(controls) * impulses
    names = [impulses] if isinstance(impulses, str) else impulses
    if not isinstance(names, list | tuple | set):
        raise ValueError(f"`impulses` must list names of controls, not {impulses!r}")
    for name in names:
        if name not in controls:
            known = f"the controls are {', '.join(controls)}" if controls else "there is no `u`"
            raise ValueError(f"`impulses` names {name!r}, but {known}")
    return list(names)


def _is_dose(record: Record, control: int) -> bool:
    """Say whether a control is zero but for lone rows, and acts at once.

    A pulse that is held for one step shows in the row after its own, and a dose in its own. A row
    with no measurement logs an event, and a dose that shows in neither may go to a hidden state.
    """
    into, out_of = [], []
    doses = events = 0
    for run in record.runs:
        is_given = np.nan_to_num(run.u[:MOST_VALUES, control]) != 0
        if (is_given[1:] & is_given[:-1]).any():
            return False
        rows = np.flatnonzero(is_given)
        doses += len(rows)
        events += int(np.isnan(run.x[rows]).all(1).sum())
        inner = rows[(rows > 0) & (rows < len(run.x) - 1)]
        into.append(run.x[inner] - run.x[inner - 1].astype(float))
        out_of.append(run.x[inner + 1] - run.x[inner].astype(float))
    if not doses:
        return False
    if 2 * events > doses or record.signature.hidden:
        return True
    before, after = (np.nansum(np.square(np.vstack(each)), 0) for each in (into, out_of))
    return bool((before > 4 * after).any())


def find_jumps(record: Record) -> None:
    """Fill in each run's `jumps`, unless a control that changes nearby could have caused them."""
    if record.signature.kind != "flow" or sum(run.x.size for run in record.runs) > MOST_VALUES:
        return
    for run in record.runs:
        run.jumps = np.setdiff1d(_jumps_in(run), run.trusted)


def between_jumps(signature: Signature, t: np.ndarray, x: np.ndarray, u: np.ndarray) -> list[slice]:
    """Return the stretches of one run that a single trajectory could follow."""
    jumps = _jumps_in(Run(x, t, u, x[:, :0])).tolist() if signature.kind == "flow" else []
    return [slice(first, end) for first, end in pairwise([0, *jumps, len(x)])]


def _jumps_in(run: Run) -> np.ndarray:
    columns = np.ascontiguousarray(run.x.T)
    by_variable = [_jumps_of(run, column) for column in columns[_may_jump(run, columns)]]
    found = np.unique(np.concatenate([[], *by_variable])).astype(int)
    return np.array([k for k in found if not _is_provoked(run, k)], int)


def _may_jump(run: Run, columns: np.ndarray) -> np.ndarray:
    """Mark the variables that need a closer look. Most have no step unlike those around it."""
    if not isinstance(run.t, float) or columns.shape[1] < 2 * NEIGHBOURS + 2:
        return np.ones(len(columns), bool)
    steps = np.diff(columns.astype(float, copy=False))
    low, high = (_of_neighbours(extreme, steps) for extreme in (np.minimum, np.maximum))
    inner = steps[:, NEIGHBOURS:-NEIGHBOURS]
    is_usual = np.maximum(low - inner, inner - high) <= RANGES * (high - low)
    return ~is_usual.all(1)  # A missing value is never usual.


def _of_neighbours(extreme: np.ufunc, steps: np.ndarray) -> np.ndarray:
    """Return the least or the greatest neighbour of each step that has all its neighbours."""
    count = steps.shape[1] - NEIGHBOURS + 1
    of_side = reduce(extreme, (steps[:, k : k + count] for k in range(NEIGHBOURS)))
    return extreme(of_side[:, : -NEIGHBOURS - 1], of_side[:, NEIGHBOURS + 1 :])


def _jumps_of(run: Run, column: np.ndarray) -> np.ndarray:
    """Return the samples that one variable reaches by a step unlike all those around it."""
    samples = np.flatnonzero(np.isfinite(column))
    if len(samples) < 2 * NEIGHBOURS + 2:
        return samples[:0]
    x = column[samples].astype(float)
    durations = np.diff(run.times(samples))
    rates = np.diff(x) / durations
    bends = np.abs(np.diff(rates)) * durations[1:]
    noise = np.median(bends) / (np.sqrt(6) * NORMAL_MEDIAN)
    least = max(DEVIATIONS * noise, SLIGHT * x.std())
    steps = 1 + np.flatnonzero(bends > least)
    steps = steps[(steps >= NEIGHBOURS) & (steps < len(rates) - NEIGHBOURS)]
    if not len(steps):
        return steps

    sides = np.r_[-NEIGHBOURS:0, 1 : NEIGHBOURS + 1]
    around = rates[steps[:, None] + sides] * durations[steps, None]
    step = rates[steps] * durations[steps]
    low, high = around.min(1), around.max(1)
    beyond = np.maximum(low - step, step - high)
    least = max(least, DEVIATIONS * quantum(x[None])[0] / np.sqrt(12))
    stands_out = beyond > np.maximum(RANGES * (high - low), least)
    next_to, further = (around[:, np.abs(sides) == k].sum(1) for k in (1, 2))
    is_front = np.sign(step - low) * (next_to - further) > SHOULDERS * beyond + least / 2
    return samples[1 + steps[stands_out & ~is_front]]


def _is_provoked(run: Run, sample: int) -> bool:
    """Say whether a control changes far more next to this `sample` than it does around it."""
    first = max(sample - 2 * NEIGHBOURS, 0)
    changes = np.abs(np.diff(np.nan_to_num(run.u[first : sample + 2 * NEIGHBOURS]), axis=0))
    near = changes[max(sample - first - 3, 0) : sample - first + 1]
    return bool((near.max(0) > DEVIATIONS * np.median(changes, 0)).any())


def restarts(record: Record) -> list[str]:
    """Return the jumps in words, for a report's `left_out`."""
    places = [
        f"sample {sample}" + f" of run {number}" * (len(record.runs) > 1)
        for number, run in enumerate(record.runs)
        for sample in run.jumps.tolist()
    ]
    if not places:
        return []
    listed = ", ".join(places[:LISTED]) + ", ..." * (len(places) > LISTED)
    return [f"{counted(len(places), 'jump')} in the state, where the fit starts anew: {listed}"]
