"""Random effects: coefficients that differ from subject to subject around a typical value c.

Each subject has an offset b, which is normal with a deviation w, the spread. Its own coefficient is
`c exp(b)`, as suits a rate, or `c + b` if the subjects differ in sign.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from torchisindy.language.terms import Column, Equation

# The effects have settled when their deviance changes by less than this.
SAME_EFFECTS = 0.5


class Variation(NamedTuple):
    """Which coefficients may differ between subjects."""

    required: Collection[Column] = ()
    is_open: bool = False
    """Whether any coefficient may, at a price."""
    independence: float = 1.0
    """The largest share of the errors that counts towards that price."""

    def __bool__(self) -> bool:
        return bool(self.required) or self.is_open


POOLED = Variation()


class Effect(NamedTuple):
    """How one coefficient differs."""

    spread: float
    offsets: np.ndarray
    """(subjects,)."""
    is_relative: bool
    """Whether the offsets are those of its logarithm."""

    def own(self, typical: float) -> np.ndarray:
        """Return each subject's coefficient."""
        return typical * np.exp(self.offsets) if self.is_relative else typical + self.offsets

    def slopes(self, typical: float) -> tuple[np.ndarray, float]:
        """Return the slope by the offset of each subject's coefficient, and of a typical one."""
        if self.is_relative:
            return self.own(typical), typical
        return np.ones(len(self.offsets)), 1.0

    def deviation(self, typical: float) -> float:
        """Return the standard deviation of the coefficient in the population."""
        if not self.is_relative:
            return self.spread
        return float(abs(typical) * np.exp(self.spread**2 / 2) * np.sqrt(np.expm1(self.spread**2)))

    def scaled(self, multiple: float) -> "Effect":
        """Return the effect of a `multiple` of the coefficient."""
        if self.is_relative:
            return self
        return Effect(self.spread * abs(multiple), self.offsets * multiple, False)


@dataclass(frozen=True)
class Effects:
    """The coefficients that differ. It is false if there are none."""

    each: Mapping[Column, Effect] = field(default_factory=dict)
    price: float = 0.0
    """What they add to the deviance, besides the `squares`."""
    freedom: float = 0.0
    """The number of values that the offsets use up."""

    def __bool__(self) -> bool:
        return bool(self.each)

    @property
    def squares(self) -> float:
        return sum(float(np.square(e.offsets / e.spread).sum()) for e in self.each.values())

    @property
    def deviance(self) -> float:
        return self.squares + self.price

    def within(self, equations: Sequence[Equation]) -> "Effects":
        """Return the effects of those terms that the `equations` have."""
        each = {(e, t): effect for (e, t), effect in self.each.items() if equations[e].get(t)}
        return replace(self, each=each) if each else Effects()

    def moved_like(self, other: "Effects", equations: Sequence[Equation]) -> "Effects":
        """Return the effects with the subjects' own coefficients as the `other` ones have them."""
        each = dict(self.each)
        for e, term in each.keys() & other.each.keys():
            typical = equations[e][term]
            effect, own = each[e, term], other.each[e, term].own(typical)
            offsets = np.log(own / typical) if effect.is_relative else own - typical
            is_possible = np.isfinite(offsets).all()
            each[e, term] = effect._replace(offsets=offsets) if is_possible else other.each[e, term]
        return replace(self, each=each)

    def of_subject(self, equations: Sequence[Equation], subject: int) -> list[Equation]:
        """Return the typical `equations` with one subject's own coefficients."""
        own = [dict(equation) for equation in equations]
        for (e, term), effect in self.each.items():
            own[e][term] = float(effect.own(own[e][term])[subject])
        return own

    def is_like(self, other: "Effects") -> bool:
        is_same = self.each.keys() == other.each.keys()
        return is_same and abs(self.deviance - other.deviance) < SAME_EFFECTS
