"""The account that comes with a fitted model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby, islice
from math import isfinite
from typing import Any, Literal

from torchisindy.data.disturbance import Disturbance
from torchisindy.language.numbers import shortened

ByTerm = dict[str, dict[str, float]]
"""A number for each equation and term, shaped like `coefficients()`."""

# A report on more equations than this lists the worst ones only.
SHOWN_EQUATIONS = 20
# A term is in doubt if this much of the probability is with the rivals that disagree about it.
DOUBT = 0.02
# The most terms in doubt, and the most rivals, that are printed.
SHOWN_TERMS, SHOWN_RIVALS = 8, 3

Verdict = Literal["law", "ambiguous", "approximation", "none"]
VERDICTS: dict[Verdict, str] = {
    "law": "The equations account for the record down to its noise, and no other terms come close.",
    "ambiguous": "The equations account for the record, and so do other terms.",
    "approximation": "The equations beat having no law, and leave more than noise.",
    "none": "Nothing beats variables that wander by themselves.",
}


@dataclass
class Rival:
    """One set of terms that could explain the record."""

    coefficients: ByTerm
    probability: float
    """That these are the true terms, if the dictionary holds the law at all."""


@dataclass
class Covariance:
    """Of the coefficients in some equations. Each term has its equation beside it."""

    equations: list[str]
    terms: list[str]
    root: list[list[float]]
    """An R whose R^T R is the covariance, with a column for each term."""


@dataclass
class Varying:
    """A coefficient that differs between runs."""

    equation: str
    term: str
    spread: float
    is_relative: bool
    """Whether the spread is that of its logarithm."""


@dataclass
class Uncertainty:
    """What `forecast` draws its paths from, besides the rivals."""

    disturbances: list[Disturbance]
    """By variable."""
    covariances: list[Covariance]
    """For each set of terms that the model or a likely rival has in a group of equations."""
    sizes: list[float] = field(default_factory=list)
    """Each state's root mean square, if the model has hidden states or impulses."""
    starts: list[float] = field(default_factory=list)
    """Then also each state's median at the start of a run."""
    varying: list[Varying] = field(default_factory=list)


def differences(first: ByTerm, other: ByTerm) -> list[tuple[str, str]]:
    """Return the terms that only one of the two has, each after its equation."""
    return [
        (name, term)
        for name, terms in first.items()
        for term in terms | other.get(name, {})
        if (term in terms) != (term in other.get(name, {}))
    ]


def terms_in_doubt(rivals: Sequence[Rival]) -> list[str]:
    """Return the terms that the rivals disagree about, the most doubtful first."""
    against: dict[tuple[str, str], float] = {}
    for rival in rivals[1:]:
        for place in differences(rivals[0].coefficients, rival.coefficients):
            against[place] = against.get(place, 0.0) + rival.probability
    least = max(min(DOUBT, max(against.values(), default=0.0) / 2), DOUBT / 4)
    doubtful = sorted((p for p in against if against[p] >= least), key=lambda p: -against[p])
    return [f"{shortened(term)} in {name}'s equation" for name, term in doubtful]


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
    verdict: Verdict | None = None
    """Whether to believe the equations. It is None where nothing was judged."""
    rivals: list[Rival] = field(default_factory=list)
    """Up to ten sets of terms, likeliest first. The first is the model's own."""
    uncertainty: Uncertainty | None = field(default=None, repr=False)
    """It is kept for `forecast`, and its contents may change between releases."""
    by_run: list[ByTerm] = field(default_factory=list)
    """Each run's own coefficients. It is empty if none differs between runs."""
    spread: ByTerm = field(default_factory=dict)
    """The standard deviation between runs, of only those coefficients that differ."""
    notes: list[str] = field(default_factory=list)
    """What a reader of the equations must know, such as the units of a hidden state."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle lacks the newer fields."""
        vars(self).update(vars(Report()) | state)

    def __str__(self) -> str:
        lines = [headline(self), *self._list_rivals()] if self.verdict else []
        lines += [self.summary] if self.summary else []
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
        lines += [f"Note: {note}" for note in self.notes]
        lines += [f"Left out: {what}" for what in self.left_out]
        lines += [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join(lines) or "This model has not been fitted."

    def _list_rivals(self) -> Iterator[str]:
        if self.verdict != "ambiguous" or not self.rivals:
            return
        own = self.rivals[0].coefficients
        yield f"    {self.rivals[0].probability:4.0%}  these equations"
        shown = [each for each in self.rivals[1 : 1 + SHOWN_RIVALS] if each.probability > DOUBT / 4]
        for rival in shown:
            changes = [
                f"{'without' if term in own[name] else 'with'} {shortened(term)} in {name}"
                for name, term in differences(own, rival.coefficients)
            ]
            yield f"    {rival.probability:4.0%}  {_listed(changes)}"
        rest = 1 - self.rivals[0].probability - sum(each.probability for each in shown)
        if rest > DOUBT / 4:
            yield f"    {rest:4.0%}  other terms, tried or not"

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
            ("spread between runs", "{} +-{:.2g}", self.spread),
            ("inclusion", "{} {:.0%}", self.inclusion),
        ]:
            if by_term.get(name):
                details.append(
                    f"{label}: "
                    + ", ".join(form.format(shortened(t), v) for t, v in by_term[name].items())
                )
        return [f"{name}: {self.stop_reasons[name]}", *(f"    {line}" for line in details)]


def headline(report: Report) -> str:
    """Return the line that gives a report's verdict, with the terms in doubt if it is ambiguous."""
    assert report.verdict
    line = f"Verdict: {report.verdict}. {VERDICTS[report.verdict]}"
    in_doubt = terms_in_doubt(report.rivals) if report.verdict == "ambiguous" else []
    return f"{line} In doubt: {_listed(in_doubt)}." if in_doubt else line


def _listed(items: list[str]) -> str:
    more = f", and {len(items) - SHOWN_TERMS} more" * (len(items) > SHOWN_TERMS)
    return ", ".join(items[:SHOWN_TERMS]) + more
