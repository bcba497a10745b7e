"""The likelihood of a record whose variables also wander by themselves.

The equations move a variable by d[k] in step k, from a state that only earlier samples gave. What
they leave of it is

    z[k] = y[k] - (d[0] + ... + d[k - 1])

and is taken to be a random walk, or its first or second integral, plus measurement noise. The map
from y to z has a unit Jacobian, so the deviance of z is a deviance of the record. With no terms z
is y itself. A law therefore has to explain something that smoothness alone does not.
"""

from math import inf, log
from typing import NamedTuple

import numpy as np

from torchisindy.data.disturbance import Disturbance, Shape
from torchisindy.data.observations import Observations
from torchisindy.evidence.residuals import deviance
from torchisindy.evidence.trajectory.noise import LEAST_NOISE, PARAMETER_PRICE, shape_of

ORDERS = (1, 2, 3)
# The shapes of the noise that are tried, as in `noise.SHAPES`.
SHAPES = ((0.9, 1), (0.99, 2), (0.9999, 2))
# In radians to a step, the fastest wandering that is tried. It leaves no measurement noise.
FASTEST = 30.0
# The speeds that are tried at first, and the halvings of the gap around the best.
SPEEDS, HALVINGS = 7, 4
# A drift that wanders costs about what a constant term does.
SMOOTH_PRICE = 2 * PARAMETER_PRICE


class Wander(NamedTuple):
    """The likeliest account of one variable."""

    criterion: float
    """Its deviance, plus the price of the parameters of its disturbance."""
    disturbance: Disturbance


def wander(data: Observations, v: int, states: np.ndarray, after: np.ndarray) -> Wander:
    """Return the likeliest account of variable `v`, which its equation moves from `states`.

    `after` (samples, states) is where each step ends. It is NaN if the step diverges.
    """
    moves = np.where(data.durations > 0, after[:, v] - states[:, v], 0.0)
    if not np.isfinite(moves).all():
        return Wander(inf, Disturbance(inf))
    remainder = Remainder(data, v, data.y[:, v] - (moves.cumsum() - moves), states[:, v])
    plain = [remainder.likeliest(order, Shape()) for order in ORDERS]
    best = min(plain, key=lambda each: each.criterion)
    shapes = [shape_of(remainder.levels, data.seen[:, v], *form) for form in SHAPES]
    shaped = [remainder.likeliest(best.disturbance.order, shape) for shape in shapes]
    return min([best, *shaped], key=lambda each: each.criterion)


class Remainder:
    """What the equations leave of variable `v`, whose `levels` are its estimated values."""

    def __init__(self, data: Observations, v: int, series: np.ndarray, levels: np.ndarray) -> None:
        self.series = np.ascontiguousarray(series)
        self.edges = data.edges
        self.steps = data.durations / (data.signature.step or 1.0)
        self.spare = max(data.spare[v], 0)
        self.least = (LEAST_NOISE * data.scale[v]) ** 2
        # A value's variance may follow only what was known before it.
        self.levels = np.append(levels[:1], levels[:-1])
        self.levels[data.edges[:-1]] = levels[data.edges[:-1]]

    def likeliest(self, order: int, shape: Shape) -> Wander:
        """Return the account of this `order` at its likeliest speed, which may be zero."""
        variances = np.ascontiguousarray(shape.at(self.levels), float)
        longest = max(np.add.reduceat(self.steps, self.edges[:-1]).max(), 1.0)
        tried: dict[float, Wander] = {}
        speeds, gap = np.linspace(log(0.3 / longest), log(FASTEST), SPEEDS, retstep=True)
        for _ in range(1 + HALVINGS):
            for speed in speeds.tolist():
                tried[speed] = self._at(order, np.exp(2 * order * speed), shape, variances)
            best = min(tried, key=lambda speed: tried[speed].criterion)
            gap /= 2
            speeds = np.array([best - gap, best + gap])
        return min(self._at(1, 0.0, shape, variances), tried[best], key=lambda w: w.criterion)

    def _at(self, order: int, ratio: float, shape: Shape, variances: np.ndarray) -> Wander:
        """Return the account whose forcing is `ratio` times its measurement noise."""
        from torchisindy.dynamics.trend import trend_sums

        logs, squares, count = trend_sums(
            self.series, self.steps, self.edges, variances, order, ratio
        )
        noise = squares / max(count, 1)
        mean = np.exp(logs / max(count, 1)) * noise
        price = PARAMETER_PRICE * (bool(ratio) + 2 * bool(shape.slope)) + SMOOTH_PRICE * (order > 1)
        criterion = float(deviance(self.spare, mean, self.least)) + price
        disturbance = Disturbance(noise, float(ratio * noise), order, shape=shape)
        return Wander(criterion if np.isfinite(criterion) else inf, disturbance)
