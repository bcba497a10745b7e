"""What a model's inputs and outputs stand for."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

Kind = Literal["flow", "map", "regression"]


@dataclass(frozen=True)
class Signature:
    """The measured variables, and how they make a model's inputs and equations.

    Inputs come in blocks: the variables, then their velocities (`order=2`) or each further lag
    (`lags`), then the controls.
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

    def held_mask(self) -> np.ndarray:
        """Over the controls. A map's are all held."""
        return np.array([self.kind != "flow" or name in self.held for name in self.controls], bool)

    @property
    def states(self) -> tuple[str, ...]:
        suffixes = ["", *["_dot"] * (self.order - 1), *(f"_lag{k}" for k in range(1, self.lags))]
        return tuple(name + suffix for suffix in suffixes for name in self.variables)

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.states + self.controls

    @property
    def equations(self) -> tuple[str, ...]:
        return {"flow": self.states, "map": self.variables, "regression": self.targets}[self.kind]
