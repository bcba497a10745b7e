"""When a stage is over."""

from dataclasses import dataclass
from math import inf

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

    def step(self) -> bool:
        """Count a step, and say whether it ends a window."""
        self.steps += 1
        return self.steps % WINDOW == 0 or self.steps == self.longest

    def observe(self, loss: float) -> None:
        if loss + IMPROVEMENT * abs(loss) < self.best:
            self.best, self.waited = loss, 0
        else:
            self.waited += 1

    @property
    def over(self) -> bool:
        return self.steps >= self.longest or (self.waited >= PATIENCE and not self.fixed)
