"""What a model's inputs and outputs stand for."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

Kind = Literal["flow", "map", "regression"]

# Far above real use. Without it, a slip such as `x_lag10000000` would exhaust memory.
MAX_LAGS = 10_000


def lag_name(name: str, lag: int) -> str:
    """A lag of -1 is the sample that is predicted."""
    return f"{name}_lag{lag}" if lag > 0 else f"{name}_next" if lag else name


@dataclass(frozen=True)
class Signature:
    """The measured variables, and how they make a model's inputs and equations.

    Inputs come in blocks: the variables, then their velocities (`order=2`) or each further lag
    (`lags`), then the controls, lag by lag (`u_lags`).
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
        return np.array([self.kind != "flow" or name in self.held for name in self.controls], bool)

    @property
    def states(self) -> tuple[str, ...]:
        suffixes = ["", *["_dot"] * (self.order - 1), *(f"_lag{k}" for k in range(1, self.lags))]
        return tuple(name + suffix for suffix in suffixes for name in self.variables)

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.states + self.tap_names

    @property
    def equations(self) -> tuple[str, ...]:
        return {"flow": self.states, "map": self.variables, "regression": self.targets}[self.kind]
