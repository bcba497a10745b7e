"""Whether training did its work: what each stage promised, beside what the optimizer delivered."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from torchisindy.evidence.moments import Equations
from torchisindy.findings import Finding, finding
from torchisindy.language.terms import Term

# An optimizer's jitter may raise the loss by this share of the loss that weights of 1 stand for.
JITTER = 0.03
# A stage that goes wrong is trained again, until this many in a row have.
TRIES = 2


class Demands(NamedTuple):
    """The shares of the promised fall that training must deliver."""

    each_stage: float
    """Or else the stage's children are refused."""
    overall: float
    """Or else there is a warning."""
    remedy: str
    """The kind of finding that says what to check."""


@dataclass
class Audit:
    """Losses are in the units of the training loss."""

    unit: float = inf
    """The loss that weights of 1 stand for, in the stage in progress."""
    promise: float = 0.0
    """The fall that the best child of each equation would bring alone, beyond its price."""
    price: float = 0.0
    """The fall that is asked of a term."""
    wanted: dict[int, list[Term]] = field(default_factory=dict)
    """The children that would pay."""
    deferred: list[int] = field(default_factory=list)
    """The equations whose children of high degree had to wait."""
    norm: float = 0.0
    """The L1 norm of the weights at the start."""

    promised: float = 0.0
    delivered: float = 0.0
    """These two are sums over all stages, each in its own unit."""
    failures: int = 0
    held_back: list[int] = field(default_factory=list)
    """The equations whose wanted children all stayed at zero in the last stage."""
    setbacks: int = 0
    """Stages in a row that failed or held some back."""
    misled: bool = False
    """Whether the optimizer was ever given something other than the gradient of the loss."""

    def accepts(self, fall: float, trained: Equations, demands: Demands) -> bool:
        """Say whether training, under which the loss fell by `fall`, may be believed."""
        fall = fall if fall > -inf else -self.unit  # It diverged.
        self.promised += self.promise / self.unit
        self.delivered += fall / self.unit if self.unit < inf else 0.0
        lowered = fall > min(demands.each_stage * self.promise, self.promise - JITTER * self.unit)
        self.failures += not lowered
        self.held_back = [
            e for e, terms in self.wanted.items() if trained[e].keys().isdisjoint(terms)
        ]
        self.setbacks = self.setbacks + 1 if self.held_back or not lowered else 0
        return lowered

    @property
    def worth_repeating(self) -> bool:
        return 0 < self.setbacks < TRIES

    def doubts(self, names: Sequence[str], empty: bool, demands: Demands) -> Iterator[Finding]:
        """Yield what went wrong in training. `empty` says that no term has left zero."""
        remedy = finding(demands.remedy)
        if self.failures:
            kind = "nothing trained" if empty else "loss not lowered"
            yield finding(kind, stages=self.failures, remedy=remedy)
        elif self.misled:
            yield finding("false gradients")
        elif self.delivered < demands.overall * self.promised - JITTER:
            yield finding("slow training", remedy=remedy)
        if self.held_back:
            equations = [names[e] for e in self.held_back]
            yield finding("held at zero", equations=equations, remedy=remedy)
