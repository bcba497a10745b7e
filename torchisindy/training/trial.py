"""Training's own test of some terms, with everything else in the network free to adapt.

The terms' weights w are ramped from 0 to the w* at which their coefficients vanish, over ordinary
training steps. Once the rest has adapted, the loss has risen by about

    cost = w* . g / 2

where g is the mean gradient that still pulls the terms back. This is the score test of the profile
loss. Unlike a difference of losses, it is blind to the draw of the batches and to what training
gains meanwhile. A gradient also vanishes on a hill, so the loss must not clearly be higher.
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from torchisindy.language.terms import Column
from torchisindy.processes import ProcessGroup

# The steps of the ramp, those of a doubtful trial, and the most for one whose cost keeps falling.
RAMP, USUAL, LONGEST = 100, 800, 2400
# A cost has levelled off after this many windows of steps that have not taken this share off it.
PATIENCE, PROGRESS = 3, 0.1
# Below this many times its price, a cost may be what a slow network has yet to unlearn.
BEYOND_DOUBT = 1000.0
# The noise is known too roughly to trust a cost below this many times its price.
CLOSE = 2.0
# A rest that leaves less than this share of the terms' worth has all but taken them over.
SLIGHT = 0.01
# An optimizer's jitter may come and go by this share of the loss's residual.
JITTER = 0.1


class Level(NamedTuple):
    """The training loss over some steps."""

    median: float
    spread: float

    @classmethod
    def of(cls, losses: np.ndarray) -> "Level":
        low, median, high = np.quantile(np.nan_to_num(losses, nan=1e300), [0.25, 0.5, 0.75])
        return cls(float(median), float(high - low))


class Charge(NamedTuple):
    """The terms on trial, and what they must be worth."""

    columns: list[Column]
    entries: tuple[Tensor, Tensor]
    """Their rows and columns in the head's weight."""
    vanishing: Tensor
    """The weights at which their coefficients are zero."""
    price: float
    """Of all of them, in the units of the loss."""
    worth: float
    """What they save while the rest of the network is held still."""
    residual: float
    """The part of the loss that is noise in this layer's outputs."""


class Trial:
    """Until it is closed, it sets the charged weights after each step of the optimizer."""

    def __init__(
        self,
        charge: Charge,
        weight: Tensor,
        optimizer: Optimizer,
        others: Sequence[Tensor],
        before: Level,
        steps_left: float,
    ) -> None:
        """The `others` are the parameters that adapt. The loss has been at the level `before`."""
        self.charge = charge
        self.weight = weight
        self.before = before
        self.longest = min(LONGEST, steps_left)
        self.steps = 0
        self.verdict: Literal["dropped", "needed", "undecided"] | None = None
        self.costs: list[float] = []
        self._work: list[Tensor] = []
        self._others = [(each, each.detach().to("cpu", copy=True)) for each in others]
        self._hook = optimizer.register_step_post_hook(self._after_step)

    @torch.no_grad()
    def _after_step(self, *_: Any) -> None:
        charge = self.charge
        if self.steps >= RAMP and self.weight.grad is not None:
            self._work.append(self.weight.grad[charge.entries] @ charge.vanishing)
        self.steps += 1
        self.weight[charge.entries] = charge.vanishing * min(self.steps / RAMP, 1)

    def observe(self, losses: np.ndarray, processes: ProcessGroup) -> None:
        """Take the losses of a window of steps, and give a verdict if they settle it."""
        if len(self._work) < len(losses) / 2 and self.steps < self.longest:
            return
        work = torch.stack(self._work).nanmean() if self._work else torch.inf
        self._work = []
        charge = self.charge
        chance = self.before.spread + JITTER * charge.residual
        rise = Level.of(losses).median - self.before.median - chance
        cost = processes.broadcast(max(rise, float(work) / 2))
        self.costs.append(cost)
        in_doubt = cost < max(BEYOND_DOUBT * charge.price, SLIGHT * charge.worth)
        if cost < charge.price:
            self.verdict = "dropped"
        elif not in_doubt:
            over = self._levelled_off or self.steps >= min(USUAL, self.longest)
            self.verdict = "needed" if over else None
        elif self.steps >= min(USUAL, self.longest) and not self._creeps_down:
            self.verdict = "needed" if cost > CLOSE * charge.price else "undecided"
        elif self.steps >= self.longest:
            self.verdict = "undecided"

    @property
    def _creeps_down(self) -> bool:
        later = self.costs[len(self.costs) // 2 :]
        return bool(np.mean(later) < (1 - PROGRESS) * np.mean(self.costs))

    @property
    def _levelled_off(self) -> bool:
        earlier = self.costs[:-PATIENCE]
        return bool(earlier) and not min(self.costs[-PATIENCE:]) < (1 - PROGRESS) * min(earlier)

    @torch.no_grad()
    def close(self) -> None:
        """Let go of the weights. Unless the terms were dropped, the others go back as they were."""
        self._hook.remove()
        if self.verdict != "dropped":
            self.weight.zero_()
            for parameter, values in self._others:
                parameter.copy_(values)
