"""What the trajectory likelihood fits, and what one pass of its filter shows of that."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from torchisindy.data.disturbance import Disturbance, Shape
from torchisindy.data.observations import Observations
from torchisindy.evidence.residuals import WHITE, deviance, independent_share
from torchisindy.evidence.trajectory.effects import Effects
from torchisindy.evidence.trajectory.noise import LEAST_NOISE, Noise
from torchisindy.language.terms import Equation, used_factors


class Pass(NamedTuple):
    """One run of the filter, as `run_filter` fills it in."""

    states: np.ndarray
    errors: np.ndarray
    variances: np.ndarray
    gains: np.ndarray
    rows: np.ndarray
    matrices: np.ndarray

    @property
    def squares(self) -> np.ndarray:
        return self.errors**2 / self.variances

    def predictions(self, data: Observations) -> np.ndarray:
        """Return each value as it was expected. A variance must not follow the value itself."""
        return np.where(data.seen, data.y - self.errors, self.states[:, : data.y.shape[1]])

    def smoothed(self, data: Observations) -> np.ndarray:
        """Return each state given all of its run. The pass must have kept its `matrices`."""
        from torchisindy.dynamics.filter import smooth

        weighted = self.errors / self.variances
        return smooth(data.edges, self.states, weighted, self.gains, self.matrices)


@dataclass(frozen=True)
class Estimate:
    """Everything that is fitted."""

    equations: list[Equation]
    starts: np.ndarray
    """(runs, states)."""
    noise: Noise
    numbers: tuple[float, ...] = field(default=(), kw_only=True)
    """Those inside functions, if they have moved."""
    near: np.ndarray | None = field(default=None, kw_only=True)
    """(samples, states): the smoothed path that the filter linearises about, if there is one."""
    effects: Effects = field(default=Effects(), kw_only=True)

    def changed(self, **changes: Any) -> "Estimate":
        """Return a plain estimate with these `changes`, even if this one is a fit."""
        own = {each.name: getattr(self, each.name) for each in fields(Estimate)}
        return Estimate(**own | changes)


@dataclass(frozen=True)
class Fit(Estimate):
    """An estimate that stays finite over the record."""

    data: Observations
    filtered: Pass

    def deviance(self) -> float:
        """Return -2 log likelihood, at each variable's likeliest noise."""
        data = self.data
        (variances, squares) = (self.filtered.variances, self.filtered.squares)
        counts = np.maximum(data.seen.sum(0), 1)
        # A start can meet its first values exactly, so their variances could vanish at no cost.
        predicted = data.predicted
        level = np.exp((np.log(variances) * predicted).sum(0) / predicted.sum(0).clip(1))
        least = (LEAST_NOISE * data.scale[: len(level)]) ** 2
        mean = level * squares.sum(0) / counts
        of_errors = float(deviance(data.spare.clip(0), mean, least).sum())
        return of_errors + self.noise.price + self.effects.deviance

    @property
    def hidden_starts(self) -> int:
        """Count the starts of hidden states that are fitted. An idle state's are not."""
        data = self.data
        if not data.hidden.any():
            return 0
        is_active = data.hidden & np.isin(np.arange(len(data.hidden)), used_factors(self.equations))
        return int((is_active & ~data.at_rest & ~data.seen[data.edges[:-1]]).sum())

    @cached_property
    def error(self) -> np.ndarray:
        """Return each variable's root mean square prediction error, over its deviation."""
        counts = np.maximum(self.data.seen.sum(0), 1)
        return np.sqrt((self.filtered.errors**2).sum(0) / counts) / self.data.deviation

    @cached_property
    def independence(self) -> np.ndarray:
        """Return the share of each variable's errors that is independent: 1 for white noise."""
        filtered, data = self.filtered, self.data
        standardised = filtered.errors / np.sqrt(filtered.variances)
        shares = independent_share(standardised, data.seen, int(np.diff(data.edges).max()))
        rounding = self.error * data.deviation < LEAST_NOISE * data.scale[: len(shares)]
        return np.where(rounding, 1.0, shares)

    @property
    def white(self) -> bool:
        return bool(self.independence.min() > WHITE)

    @property
    def is_forced(self) -> bool:
        """Say whether it has more process noise than a simulation needs to stay on track."""
        return self.noise.process > trace_of_process(self.data)

    def disturbances(self) -> list[Disturbance]:
        """Return each variable's noise and forcing, in a form that holds for other records."""
        signature = self.data.signature
        forms = self.noise.forms or [Shape()] * len(self.noise.variance)
        ratio = self.noise.process / (signature.step or 1.0) ** (2 * signature.order - 2)
        ratio = ratio if self.is_forced else 0.0
        forcings = (ratio * self.noise.variance * self.noise.leverage).tolist()
        return [
            Disturbance(variance, forcing, 1, signature.order == 2, form)
            for variance, forcing, form in zip(
                self.noise.variance.tolist(), forcings, forms, strict=True
            )
        ]


def trace_of_process(data: Observations) -> float:
    """Return process noise that moves no state noticeably, unless chaos amplifies it.

    Kicks to a hidden state add up once more on their way to a measured one.
    """
    return float(0.01 / float(np.diff(data.edges).max()) ** (3 if data.hidden.any() else 2))
