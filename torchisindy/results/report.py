"""The account that comes with a fitted model."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby, islice
from math import isfinite
from typing import Any

from torchisindy.language.numbers import shortened

ByTerm = dict[str, dict[str, float]]
"""A number for each equation and term, shaped like `coefficients()`."""

# A report on more equations than this lists the worst ones only.
SHOWN_EQUATIONS = 20


@dataclass
class Stage:
    """One round of expanding and pruning, counted over all equations."""

    dictionary: int
    survivors: int
    phase: str = ""
    """The evidence that judged the terms."""
    entered: int | None = None
    """If the stage was trained: the terms that entered at zero."""
    zeroed: int | None = None
    """Those, and earlier survivors, that the optimizer's L1 step left at zero."""
    removed: int | None = None
    """Those that training left non-zero, and that were dropped afterwards."""

    def __str__(self) -> str:
        counts = f" ({self.entered} entered, {self.zeroed} zeroed by L1, {self.removed} removed)"
        return f"{self.dictionary} -> {self.survivors}" + counts * (self.entered is not None)


@dataclass
class FittedNumber:
    """One inside a function."""

    function: str
    value: float
    standard_error: float


@dataclass
class TrappingRegion:
    """A ball that every orbit approaches, and that none leaves."""

    centre: list[float]
    radius: float

    def __str__(self) -> str:
        shown = (value * (abs(value) > 1e-5 * self.radius) for value in self.centre)
        centre = ", ".join(f"{value + 0:.4g}" for value in islice(shown, SHOWN_EQUATIONS))
        more = ", ..." * (len(self.centre) > SHOWN_EQUATIONS)
        return f"Trapping region: every orbit ends within {self.radius:.4g} of ({centre}{more})"


@dataclass
class Report:
    """Why the search stopped, how well the model fits, and what to doubt."""

    summary: str = ""
    """What was fitted, on how much data."""
    stages: list[Stage] = field(default_factory=list)
    stop_reasons: dict[str, str] = field(default_factory=dict)
    noise: dict[str, float] = field(default_factory=dict)
    """Each variable's estimated measurement noise, as a standard deviation."""
    r_squared: dict[str, float] = field(default_factory=dict)
    """The share of each equation's regression target that its terms explain."""
    one_step_error: dict[str, float] = field(default_factory=dict)
    """Held-out root-mean-square error one sample ahead, over the variable's deviation."""
    rollout_error: dict[str, float] = field(default_factory=dict)
    """The same, `rollout_steps` samples ahead."""
    rollout_steps: int = 0
    free_run_error: dict[str, float] = field(default_factory=dict)
    """The same, over one simulation of `free_run_steps` samples of the record that was fitted."""
    free_run_steps: int = 0
    diffusion: dict[str, float] = field(default_factory=dict)
    """Under random forcing, the `s` of `dx = f(x) dt + s dW`."""
    standard_errors: ByTerm = field(default_factory=dict)
    numbers: list[FittedNumber] = field(default_factory=list)
    trapping_region: TrappingRegion | None = None
    inclusion: ByTerm = field(default_factory=dict)
    """The share of bootstrap resamples that chose each term, if any were asked for."""
    left_out: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle lacks the newer fields."""
        vars(self).update(vars(Report()) | state)

    def __str__(self) -> str:
        lines = [self.summary] if self.summary else []
        if self.stages:
            lines += self._list_stages()
        names = list(self.stop_reasons)
        if len(names) > SHOWN_EQUATIONS:
            lines.append(f"The {SHOWN_EQUATIONS} worst fits of {len(names)} equations:")
            names = sorted(names, key=lambda name: self.r_squared.get(name, 1))[:SHOWN_EQUATIONS]
        for name in names:
            lines += self._describe(name)
        lines += [
            f"Fitted in {shortened(n.function)}: {n.value:.4g}"
            + f" +-{n.standard_error:.2g}" * isfinite(n.standard_error)
            for n in self.numbers
        ]
        lines += [str(self.trapping_region)] if self.trapping_region else []
        lines += [f"Left out: {what}" for what in self.left_out]
        lines += [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join(lines) or "This model has not been fitted."

    def _list_stages(self) -> Iterator[str]:
        for phase, group in groupby(self.stages, lambda stage: stage.phase):
            stages = list(group)
            separator = ", " if stages[0].entered is None else "\n    "
            title = f"Stages by {phase}" if phase else "Stages"
            listed = separator.join(map(str, stages))
            yield f"{title} (dictionary -> survivors):{separator.lstrip(',')}{listed}"

    def _describe(self, name: str) -> list[str]:
        held_out = "" if name in self.one_step_error else "held-out error "
        quality = [
            label.format(values[name])
            for label, values in [
                ("R^2 {:.6g}", self.r_squared),
                ("noise {:.2g}", self.noise),
                ("held-out error {:.2%} after 1 step", self.one_step_error),
                (f"{held_out}{{:.2%}} after {self.rollout_steps}", self.rollout_error),
                (f"{{:.2%}} in a free run of {self.free_run_steps}", self.free_run_error),
                ("diffusion {:.3g}", self.diffusion),
            ]
            if name in values
        ]
        details = [", ".join(quality)] if quality else []
        for label, form, by_term in [
            ("standard errors", "{} +-{:.2g}", self.standard_errors),
            ("inclusion", "{} {:.0%}", self.inclusion),
        ]:
            if by_term.get(name):
                details.append(
                    f"{label}: "
                    + ", ".join(form.format(shortened(t), v) for t, v in by_term[name].items())
                )
        return [f"{name}: {self.stop_reasons[name]}", *(f"    {line}" for line in details)]
