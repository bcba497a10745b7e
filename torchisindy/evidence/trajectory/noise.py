"""The errors that a trajectory is allowed, and their estimation from its prediction errors.

Measurement noise is constant, or grows with the value or its square, whichever is likeliest. On an
uneven schedule it may grow with the speed instead, as errors in timing do. Variables whose noise
looks alike share one variance. A hidden state's process noise is set by its effect on the others,
so that its units do not matter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from torchisindy.data.disturbance import Disturbance, Shape
from torchisindy.data.observations import Observations

# The least noise assumed, as a share of a variable's size: above a good ODE solver's error.
LEAST_NOISE = 1e-7
# A variance is (1 - w) + w * |x|^power, with the mean of |x|^power as its unit. Power 1 suits
# counts, and 2 an error that is a share of the value. Samples that are taken by hand may
# instead have the speed |x'| in place of |x|.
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
    leverage: np.ndarray | float = 1.0
    """(variables,): what each one's forcing is multiplied by. It is 1 for those measured."""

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
        forced += self.process * self.leverage * measurement / step ** (2 * signature.order - 2)
        return measurement, process * (data.durations / step)[:, None]

    def with_leverage(self, data: Observations, jacobians: np.ndarray) -> Self:
        """Return the noise whose forcing of a hidden state does not depend on that state's units.

        In one step, whose `jacobians` are (samples, states, states), a kick to a hidden state moves
        the others by as much as their own kicks do.
        """
        slopes = np.square(jacobians[data.durations > 0]).sum(0) / max(
            (data.durations > 0).sum(), 1
        )
        precision = np.where(data.hidden, 0.0, 1 / self.variance.clip(1e-300))
        for _ in range(data.hidden.sum()):  # One hidden state may act only through another.
            precision = np.where(precision > 0, precision, precision @ slopes)
        leverage = 1 / (precision * self.variance)
        is_felt = data.hidden & (leverage > 0) & np.isfinite(leverage)
        return replace(self, leverage=np.where(is_felt, leverage, 1.0))

    def as_known(self, known: Sequence[Disturbance], levels: np.ndarray) -> Self:
        """Return the noise that is `known` from another record, at these `levels`."""
        forms = tuple(each.shape for each in known)
        shape = np.transpose([form.at(level) for form, level in zip(forms, levels.T, strict=True)])
        variance = np.array([each.noise for each in known])
        return replace(self, variance=variance, shape=np.ascontiguousarray(shape), forms=forms)

    def refitted(
        self, data: Observations, squares: np.ndarray, levels: np.ndarray, used_up: float = 0.0
    ) -> Self:
        """Return the likeliest noise, given the standardised errors' `squares` and the `levels`.

        Besides the starts of what is measured, the fit has `used_up` so many values.
        """
        squares = squares * self.variances(data)[0]
        shape = np.ones(squares.shape)
        forms = [Shape()] * len(self.variance)
        speeds = _speeds(data, levels) if data.is_on_a_schedule else None
        price = 0.0
        for v in np.flatnonzero(data.spare > 2 * PARAMETER_PRICE):
            seen = data.seen[:, v]
            by_level, forms[v] = _best_shape(squares[:, v], np.abs(levels[:, v]), seen)
            form, sizes = forms[v], levels[:, v]
            if speeds is not None:
                by_speed, timing = _best_shape(squares[:, v], speeds[:, v], seen)
                if timing.slope and by_speed < by_level:
                    form, sizes, forms[v] = timing, speeds[:, v], Shape()
            shape[:, v] = form.at(sizes)
            price += 2 * PARAMETER_PRICE * (form.slope > 0)
        left = data.spare * (1 - used_up / max(data.spare.clip(0).sum(), 1))
        variance = (squares / shape).sum(0) / np.maximum(left, 1)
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


def _speeds(data: Observations, levels: np.ndarray) -> np.ndarray:
    """Return the speed at each sample, by which an error in its time becomes one in its value."""
    goes_on = data.durations[:, None] > 0
    after = np.abs(np.diff(levels, axis=0, append=0)) / np.where(
        goes_on, data.durations[:, None], np.inf
    )
    sides = 1.0 * goes_on + np.roll(goes_on, 1, 0)
    return (after + np.roll(after, 1, 0)) / sides.clip(1)


def shape_of(levels: np.ndarray, seen: np.ndarray, share: float, power: float) -> Shape:
    """Return one of the `SHAPES`, with a mean of 1 over the `levels` that were `seen`."""
    unit = (np.abs(levels[seen]) ** power).sum() / max(seen.sum(), 1)
    if not (share and 0 < unit < np.inf):
        return Shape()
    return Shape(float(1 - share), float(share / unit), int(power))


def _best_shape(squares: np.ndarray, level: np.ndarray, seen: np.ndarray) -> tuple[float, Shape]:
    """Return the least priced deviance of the `SHAPES`, and the shape that has it."""
    share, power = SHAPES.T[..., None]
    sizes = np.stack([np.ones(len(level)), level, level**2]) + 1e-300
    sizes /= sizes[:, seen].mean(1, keepdims=True)
    shapes = 1 - share + share * sizes[power[:, 0].astype(int)]
    mean = (squares[seen] / shapes[:, seen]).mean(1) + 1e-300
    prices = 2 * PARAMETER_PRICE * (share[:, 0] > 0)
    criteria = seen.sum() * np.log(mean) + np.log(shapes[:, seen]).sum(1) + prices
    return float(criteria.min()), shape_of(level, seen, *SHAPES[criteria.argmin()])
