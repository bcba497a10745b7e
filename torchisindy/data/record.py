"""The user's arguments as a checked record. Arrays are looked at, never copied."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np

from torchisindy.data.tables import Names, read_beside, read_states
from torchisindy.data.times import Clock, read_times, typical_step
from torchisindy.language.signature import MAX_LAGS, Kind, Signature

# The ratio by which the steps of a map's runs may differ: months pass, at 31 days to 28.
SAME_STEP = 1.2


@dataclass
class Run:
    """One unbroken recording. Arrays are (samples, columns), of any real dtype."""

    x: np.ndarray
    t: Clock
    u: np.ndarray
    y: np.ndarray
    dropped: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    """The samples that cleaning took out, in order."""
    spikes: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    """Those of them that have all their values, but wrong ones."""
    wrapped: np.ndarray | None = None
    """`x` as it was given, if its angles have been unwrapped since."""
    jumps: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    """The samples to which the state has jumped, for no reason that the record gives."""
    trusted: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    """The samples that looked like spikes or jumps, until a model accounted for them."""
    subject: int | None = None
    """If it is a piece of a run, the number of that run."""

    def __len__(self) -> int:
        return len(self.x) - len(self.dropped)

    def samples(self, kept: np.ndarray) -> np.ndarray:
        """Where the `kept`-th remaining samples stand in the arrays."""
        if not len(self.dropped):
            return kept
        before = self.dropped - np.arange(len(self.dropped))
        return kept + np.searchsorted(before, kept, side="right")

    def part(self, samples: slice) -> "Run":
        t = self.t if isinstance(self.t, float) else self.t[samples]
        dropped, spikes, jumps = (
            each[(each >= samples.start) & (each < samples.stop)] - samples.start
            for each in (self.dropped, self.spikes, self.jumps)
        )
        x, u, y = self.x[samples], self.u[samples], self.y[samples]
        return Run(x, t, u, y, dropped, spikes, jumps=jumps, subject=self.subject)

    def every(self, stride: int) -> "Run":
        """Return the run of every so many samples. Its spikes are missing values."""
        x = self.x.astype(float)
        x[self.spikes] = np.nan
        t = self.t * stride if isinstance(self.t, float) else self.t[::stride]
        jumps = np.unique(-(-self.jumps // stride))
        return Run(x[::stride], t, self.u[::stride], self.y[::stride], jumps=jumps)

    def times(self, samples: np.ndarray) -> np.ndarray:
        if isinstance(self.t, float):
            return samples * self.t
        return (self.t[samples] - self.t[0]).astype(float)


@dataclass
class Record:
    runs: list[Run]
    signature: Signature
    unwrapped: list[str] = field(default_factory=list)
    """The variables that were taken for angles, and made continuous."""

    def named_as(self, model: Signature) -> "Record":
        """This record under a model's names. Columns that carry those names are matched by them."""
        if self.signature.kind != model.kind:
            needs = {"flow": "`t` and no `y`", "map": "no `y`", "regression": "`y`"}[model.kind]
            raise ValueError(f"the model is a {model.kind}, which needs {needs}")
        for table, group in [("x", "variables"), ("u", "controls"), ("y", "targets")]:
            have, want = getattr(self.signature, group), getattr(model, group)
            unnamed = have == tuple(f"{table}{i}" for i in range(len(want)))
            if have == want or unnamed:
                continue
            if not set(want) <= set(have) or not want:
                raise ValueError(f"the model's {group} are {want}, but `{table}` has {have}")
            for run in self.runs:
                setattr(run, table, getattr(run, table)[:, [have.index(name) for name in want]])
        return Record(self.runs, replace(model, step=self.signature.step))


def check_count(name: str, value: Any, least: int, most: int) -> None:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or not least <= value <= most:
        raise ValueError(f"`{name}` must be a whole number from {least} to {most}, not {value!r}")


def make_record(
    x: Any,
    t: Any = None,
    y: Any = None,
    u: Any = None,
    names: Sequence[str] | None = None,
    discrete: bool = False,
    order: int = 1,
    lags: int | str = 1,
) -> Record:
    """With `lags="auto"` it is a map, whose lags are still to be chosen."""
    if isinstance(lags, str):
        if lags != "auto":
            raise ValueError(f'`lags` must be a whole number or "auto", not {lags!r}')
        if y is not None or order > 1:
            raise ValueError('`lags="auto"` is for maps: it cannot go with `y` or `order=2`')
        lags, discrete = 1, True
    kind: Kind = "regression" if y is not None else "map" if discrete or t is None else "flow"
    check_count("order", order, 1, 2)
    check_count("lags", lags, 1, MAX_LAGS)
    if order > 1 and kind != "flow":
        raise ValueError(f"`order=2` is for flows, which need `t` and no `y`, but this is a {kind}")
    if lags > 1 and kind != "map":
        raise ValueError(f"`lags` is for maps, but this is a {kind}: see `discrete=True`")

    states, variables = read_states(x)
    inputs, controls = read_beside("u", u, states)
    outputs, targets = read_beside("y", y, states)
    runs = list(map(Run, states, read_times(t, states), inputs, outputs))
    if names is not None:
        variables = _names(names, len(variables))
    step = None if t is None else _step(runs, kind)
    signature = Signature(kind, variables, controls, targets, order, lags, step)
    for group in (signature.inputs, targets):
        if repeated := [name for name, count in Counter(group).items() if count > 1]:
            raise ValueError(f"names must differ, but {repeated[0]!r} is a duplicate")
    return Record(runs, signature)


def _names(names: Any, count: int) -> Names:
    ordered = isinstance(names, Collection) and not isinstance(names, str | set | frozenset)
    if not ordered or len(names) != count:
        raise ValueError(f"`names` must list one name a variable, {count} in all, not {names!r}")
    return tuple(map(str, names))


def _step(runs: list[Run], kind: Kind) -> float:
    steps = [typical_step(run.t) for run in runs if len(run) > 1] or [1.0]
    if kind == "map" and max(steps) > SAME_STEP * min(steps):
        raise ValueError(
            f"a map has one step, but those in `t` range from {min(steps):g} to {max(steps):g} "
            "between runs: resample them, or fit a flow"
        )
    return float(np.median(steps))
