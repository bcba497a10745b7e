"""The errors that a trajectory is allowed, and their estimation from its prediction errors."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from torchisindy.data.disturbance import Shape
from torchisindy.data.observations import Observations

# The least noise assumed, as a share of a variable's size: above a good ODE solver's error.
LEAST_NOISE = 1e-7
# A variance is (1 - w) + w * |x|^power, with the mean of |x|^power as its unit. Power 1 suits
# counts, and 2 an error that is a share of the value.
SHAPES = np.array([(0, 0), *((w, p) for p in (1, 2) for w in (0.5, 0.9, 0.99, 0.999, 0.9999))])
# A parameter of the noise must lower the deviance by this much to be believed. A shape has two.
PARAMETER_PRICE = 5.0


@dataclass(frozen=True)
class Noise:
    """Describes the noise in the measurements and in the dynamics."""

    variance: np.ndarray
    """(variables,): of the measurements, on average."""
    shape: np.ndarray
    """(samples, variables): each value's variance, over that."""
    process: float
    """The variance that random forcing adds in a typical step, over the measurement's."""
    price: float = 0.0
    """Of the shapes, in deviance."""
    forms: tuple[Shape, ...] = ()
    """By variable, `shape` as a function of the level. It is empty until the noise is fitted."""

    @classmethod
    def guess(cls, data: Observations, process: float) -> Self:
        return cls((0.1 * data.deviation) ** 2 / (1 + process), np.ones(data.y.shape), process)

    def with_process(self, process: float) -> Self:
        """Return the noise that gives the same prediction errors with this much `process`."""
        variance = self.variance * (1 + self.process) / (1 + process)
        return replace(self, variance=variance, process=process)

    def variances(self, data: Observations) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of each measurement, and what each state gains in each step."""
        signature = data.signature
        count = len(self.variance)
        least = (LEAST_NOISE * data.scale[:count]) ** 2 / (1 + self.process)
        measurement = np.maximum(self.variance * self.shape, least)
        process = np.zeros((len(measurement), len(data.scale)))
        step = signature.step or 1.0
        forced = process[:, count:] if signature.order == 2 else process[:, :count]
        forced += self.process * measurement / step ** (2 * signature.order - 2)
        return measurement, process * (data.durations / step)[:, None]

    def refitted(self, data: Observations, squares: np.ndarray, levels: np.ndarray) -> Self:
        """Return the likeliest noise, given the standardised errors' `squares` and the `levels`."""
        squares = squares * self.variances(data)[0]
        shape = np.ones(squares.shape)
        forms = [Shape()] * len(self.variance)
        for v in np.flatnonzero(data.spare > 2 * PARAMETER_PRICE):
            forms[v] = _best_shape(squares[:, v], np.abs(levels[:, v]), data.seen[:, v])
            shape[:, v] = forms[v].at(levels[:, v])
        price = 2 * PARAMETER_PRICE * sum(form.slope > 0 for form in forms)
        variance = (squares / shape).sum(0) / np.maximum(data.spare, 1)
        # A variable with no values to spare is as noisy, for its size, as the others.
        known = data.spare > 0
        sizes = data.scale[: len(variance)] ** 2
        if not known.any():
            return self
        variance = np.where(known, variance, np.median((variance / sizes)[known]) * sizes)
        # A few values each give rough variances. If they look alike, they probably are.
        spare = data.spare.clip(0)
        pooled = spare @ variance / spare.sum()
        if spare @ np.log((pooled + 1e-300) / (variance + 1e-300)) < PARAMETER_PRICE * (
            known.sum() - 1
        ):
            variance = np.where(known, pooled, variance)
        return replace(self, variance=variance, shape=shape, price=price, forms=tuple(forms))


def shape_of(levels: np.ndarray, seen: np.ndarray, share: float, power: float) -> Shape:
    """Return one of the `SHAPES`, with a mean of 1 over the `levels` that were `seen`."""
    unit = (np.abs(levels[seen]) ** power).sum() / max(seen.sum(), 1)
    if not (share and 0 < unit < np.inf):
        return Shape()
    return Shape(float(1 - share), float(share / unit), int(power))


def _best_shape(squares: np.ndarray, level: np.ndarray, seen: np.ndarray) -> Shape:
    share, power = SHAPES.T[..., None]
    sizes = np.stack([np.ones(len(level)), level, level**2]) + 1e-300
    sizes /= sizes[:, seen].mean(1, keepdims=True)
    shapes = 1 - share + share * sizes[power[:, 0].astype(int)]
    mean = (squares[seen] / shapes[:, seen]).mean(1) + 1e-300
    prices = 2 * PARAMETER_PRICE * (share[:, 0] > 0)
    best = (seen.sum() * np.log(mean) + np.log(shapes[:, seen]).sum(1) + prices).argmin()
    return shape_of(level, seen, *SHAPES[best])
