"""The damped Newton method of Levenberg and Marquardt, which fits all that is not linear.

With the gradient g and the Gauss-Newton curvature H, scaled to a unit diagonal, a step d solves

    (H + damping * I) d = -g

A step that lowers the cost is taken, and the damping falls. Otherwise the damping rises, which
shortens the step and turns it towards the gradient.
"""

from collections.abc import Callable
from typing import TypeVar

# A step is not worth taking if it promises less deviance than this: a tenth of a standard error.
CONVERGED = 0.01
# These many steps bring a fit near its minimum, rank it among rivals, and finish it.
ROUGH_STEPS, TRIAL_STEPS, FULL_STEPS = 4, 10, 20
# The damping starts too small to matter, and moves by this factor until it has been tried so often.
LEAST_DAMPING, DAMPING_FACTOR, TRIALS = 1e-9, 10.0, 14

Point = TypeVar("Point")
Trial = Callable[[float], Point | None]
"""Gives the point that a step with this damping reaches, or None if the step promises nothing."""


def damped_step(
    trial: Trial[Point], improves: Callable[[Point], bool], damping: float, least: float
) -> tuple[Point | None, float]:
    """Return the first trial that improves on the present point, if any, and the next damping."""
    for _ in range(TRIALS):
        point = trial(damping)
        if point is None:
            break
        if improves(point):
            return point, damping / DAMPING_FACTOR
        # A damping near the least would only repeat the step that failed.
        damping = max(damping * DAMPING_FACTOR, least * DAMPING_FACTOR**3)
    return None, least


def minimise(
    point: Point,
    linearise: Callable[[Point], Trial[Point]],
    cost: Callable[[Point], float],
    steps: int,
    least: float = LEAST_DAMPING,
) -> Point:
    """Return the point of least `cost` that so many `steps` reach. Damping starts at `least`."""

    def improves(trial: Point) -> bool:
        return cost(trial) < cost(point)

    damping = least
    for _ in range(steps):
        better, damping = damped_step(linearise(point), improves, damping, least)
        if better is None:
            break
        point = better
    return point
