"""All that is random about one variable: how it is measured, and how it is pushed about."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Shape:
    """At a level x, variances are multiplied by `constant + slope * |x|^power`."""

    constant: float = 1.0
    slope: float = 0.0
    power: int = 0

    def at(self, level: Any) -> Any:
        """Return the multiplier at each of these levels."""
        return self.constant + self.slope * abs(level) ** self.power


@dataclass(frozen=True)
class Disturbance:
    """Time is counted in the record's typical steps."""

    noise: float = 0.0
    """The variance of a measurement."""
    forcing: float = 0.0
    """The variance that random forcing adds in one step, to the derivative that it acts on."""
    order: int = 1
    """With 1 the forcing moves the variable, with 2 its slope, and so on."""
    on_velocity: bool = False
    """Whether it moves the velocity of a second-order flow instead."""
    shape: Shape = Shape()
