"""When a stage is over."""

from dataclasses import dataclass
from math import inf

import numpy as np

# Steps between looks at the loss: enough to average batches, and to seldom wait for the device.
WINDOW = 25
# A stage ends after this many windows of steps in a row that lower the loss by less than a share.
PATIENCE, IMPROVEMENT = 2, 0.01


@dataclass
class Plateau:
    """Watches one stage's mean loss, a window of steps at a time."""

    longest: float = inf
    fixed: bool = False
    """Whether the stage takes exactly `longest` steps."""
    steps: int = 0
    best: float = inf
    waited: int = 0
    falling: bool = False
    """Whether the loss was still on its way down in the last window."""
    diverged: bool = False
    """Whether no loss in it was finite."""

    def step(self) -> bool:
        """Count a step, and say whether it ends a window."""
        self.steps += 1
        return self.steps % WINDOW == 0 or self.steps == self.longest

    def observe(self, losses: np.ndarray) -> float | None:
        """Take a window's losses, and give their mean. Mixed precision may overflow in a few."""
        losses = losses[np.isfinite(losses)]
        self.diverged = not len(losses)
        if self.diverged:
            return None
        mean = float(losses.mean())
        half = len(losses) // 2
        # A stage's first window has none before it, so its own first half stands in.
        earlier, later = (self.best, mean)
        if self.best == inf and half:
            earlier = float(losses[:half].mean())
            later = float(losses[half:].mean())
        self.falling = later + IMPROVEMENT * abs(later) < earlier
        if mean + IMPROVEMENT * abs(mean) < self.best:
            self.best, self.waited = mean, 0
        else:
            self.waited += 1
        return mean

    @property
    def over(self) -> bool:
        level = self.waited >= PATIENCE and not self.fixed
        return self.steps >= self.longest or level or self.diverged
