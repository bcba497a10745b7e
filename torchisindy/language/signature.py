"""What a model's inputs and outputs stand for."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Literal, NamedTuple, Self

import numpy as np

Kind = Literal["flow", "map", "regression"]

# Far above real use. Without it, a slip such as `x_lag10000000` would exhaust memory.
MAX_LAGS = 10_000
MAX_SPACE_AXES, MAX_DERIVATIVE = 3, 4

# A closed periodic axis repeats its first point as its last.
PERIODIC, CLOSED = "periodic", "periodic-closed"
WALLS = FIXED, NO_FLUX, MEASURED = "fixed", "no-flux", "measured"

Orders = tuple[int, ...]
"""Of a derivative: in time, then along each space axis."""


class Jet(NamedTuple):
    """A derivative of a field, which `source` counts among the variables and then the controls."""

    source: int
    orders: Orders


@dataclass(frozen=True)
class Axis:
    name: str
    step: float
    start: float = 0.0
    coordinates: tuple[float, ...] = ()
    """Only if they are uneven."""
    boundary: tuple[str, ...] = (PERIODIC, PERIODIC)
    """At its two ends."""

    @property
    def is_periodic(self) -> bool:
        return self.boundary[0] in (PERIODIC, CLOSED)

    @property
    def is_sound(self) -> bool:
        walls = len(self.boundary) == 2 and all(end in WALLS for end in self.boundary)
        rising = 0 < self.step < np.inf and bool((np.diff(self.coordinates) > 0).all())
        return rising and (walls or self.boundary in [(PERIODIC,) * 2, (CLOSED,) * 2])


def lag_name(name: str, lag: int) -> str:
    """A lag of -1 is the sample that is predicted."""
    return f"{name}_lag{lag}" if lag > 0 else f"{name}_next" if lag else name


@dataclass(frozen=True)
class Signature:
    """The variables, and how they make a model's inputs and equations.

    Inputs come in blocks: the variables, then their velocities (`order=2`) or each further lag
    (`lags`), then the controls, lag by lag (`u_lags`). With `space` all are fields, and their
    derivatives come next, and any `coordinates` last.
    """

    kind: Kind
    variables: tuple[str, ...]
    controls: tuple[str, ...] = ()
    targets: tuple[str, ...] = ()
    """The names of a regression's outputs. Flows and maps have none."""
    order: int = 1
    lags: int = 1
    step: float | None = None
    """The typical time between the samples that the model was fitted on, where known."""
    held: tuple[str, ...] = ()
    """The controls of a flow that keep each sample's value until the next."""
    u_lags: tuple[tuple[int, ...], ...] = ()
    """The lags at which a map sees each control. It is empty if that is lag 0 for all."""
    space: tuple[Axis, ...] = ()
    max_derivative: int = 0
    hidden: tuple[str, ...] = ()
    """The last of the variables, for which a record has no columns."""
    impulses: tuple[str, ...] = ()
    """The controls of a flow that are amounts, each added at once at its sample."""
    coordinates: tuple[str, ...] = ()
    """The axes of a PDE, and perhaps `t`, that are inputs too."""

    @property
    def measured(self) -> tuple[str, ...]:
        """The variables for which a record has columns."""
        return self.variables[: len(self.variables) - len(self.hidden)]

    def with_u_lags(self, u_lags: Iterable[Iterable[int]]) -> Self:
        lags = tuple(tuple(sorted(set(each))) for each in u_lags)
        return replace(self, u_lags=() if all(each == (0,) for each in lags) else lags)

    @property
    def taps(self) -> list[tuple[int, int]]:
        """The control and the lag of each input after the states."""
        each = self.u_lags or [(0,)] * len(self.controls)
        taps = [(control, lag) for control, lags in enumerate(each) for lag in lags]
        return sorted(taps, key=lambda tap: (tap[1] < 0, tap[1]))

    @property
    def tap_names(self) -> tuple[str, ...]:
        return tuple(lag_name(self.controls[control], lag) for control, lag in self.taps)

    @property
    def lead_in(self) -> int:
        """The samples of the controls that a map needs before its first of the variables."""
        return max([0, *(lags[-1] + 1 - self.lags for lags in self.u_lags)])

    def unrolled(self) -> Self:
        """With the same inputs, where each lag of a control counts as a control."""
        return replace(self, controls=self.tap_names, u_lags=())

    def held_mask(self) -> np.ndarray:
        """Over the controls. A map's are all held."""
        steps = self.controls if self.kind != "flow" else self.held + self.impulses
        return np.array([name in steps for name in self.controls], bool)

    def impulse_places(self) -> np.ndarray:
        """Return where the impulses stand among the controls."""
        return np.array([self.controls.index(name) for name in self.impulses], np.int64)

    @property
    def states(self) -> tuple[str, ...]:
        suffixes = ["", *["_dot"] * (self.order - 1), *(f"_lag{k}" for k in range(1, self.lags))]
        return tuple(name + suffix for suffix in suffixes for name in self.variables)

    @property
    def inputs(self) -> tuple[str, ...]:
        own = self.states + self.tap_names
        fields = self.variables + self.controls
        derivatives = (
            f"{fields[source]}_"
            + "".join(a.name * n for a, n in zip(self.space, orders[1:], strict=True))
            for source, orders in (self.jets[len(own) :] if self.space else ())
        )
        return (*own, *derivatives, *self.coordinates)

    @property
    def axis_names(self) -> tuple[str, ...]:
        """Return those of a PDE's arrays, with time first."""
        return ("t", *(axis.name for axis in self.space))

    @cached_property
    def jets(self) -> tuple[Jet, ...]:
        """What each input of a PDE is, except for its coordinates."""
        count = len(self.variables)
        axes = range(len(self.space))
        sources = range(count + len(self.controls))
        flat = (0,) * len(axes)
        jets = [Jet(source, (k, *flat)) for k in range(self.order) for source in range(count)]
        jets += [Jet(source, (0, *flat)) for source in sources[count:]]
        for order in range(1, self.max_derivative + 1):
            for source in sources:
                each = combinations_with_replacement(axes, order)
                jets += (Jet(source, (0, *map(along.count, axes))) for along in each)
        return tuple(jets)

    @property
    def grid_inputs(self) -> list[tuple[int, Orders]]:
        """For each input of a PDE: its row among states and controls, and its orders in space."""
        rows = {jet: i for i, jet in enumerate(self.jets)}
        flat = (0,) * len(self.space)
        return [
            (rows[Jet(source, (k, *flat))], tuple(orders)) for source, (k, *orders) in self.jets
        ]

    @property
    def equations(self) -> tuple[str, ...]:
        return {"flow": self.states, "map": self.variables, "regression": self.targets}[self.kind]
