"""The search for the sparsest model that follows a record, where no law is exact."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from torchisindy.data.observations import Observations, windows
from torchisindy.evidence.trajectory.continuation import CLOSELY, FOLLOWS
from torchisindy.evidence.trajectory.effort import Effort
from torchisindy.evidence.trajectory.evidence import FreeRunEvidence
from torchisindy.evidence.trajectory.free_runs import Approximation, FreeRuns
from torchisindy.language.terms import Equation
from torchisindy.search.rules import Rules
from torchisindy.search.stages import Search
from torchisindy.search.verified import BUDGET, STEPS, Score, Verified

# Windows grow by this factor, from at least this many samples.
GROWTH, SHORTEST = 4, 6
# They end as this share of the record, or with this many samples if that is more.
LAST_SHARE, LAST_SAMPLES = 1 / 8, 256
# Errors count as this many times the independent ones among them, since a price is made for the
# proof of a law. Within these bounds, a term must remove between about 15% and 3% of their squares.
LENIENCY, COUNTS = 4.0, (150.0, 800.0)
# Once a model follows closely they count as this few, and below this error not at all.
FEW, EXACT = 12.0, 1e-3
# The starts that are refitted when the windows grow.
CARRIED = 6


class FreeRunSolver(Verified[Approximation]):
    """Minimises, for the mean squared error E of free runs in units of each variable's deviation,

        (n - FEW) log(E + CLOSELY^2) + FEW log(E + EXACT^2) + the sum of the terms' prices

    where the errors count as n. A model that follows closely thus takes only decisive terms.

    Short runs have no local minima, and long ones show what a model lacks. So the windows grow
    for as long as the model can follow them, and on the way the two floors grow with them.
    """

    hopeless = 2.0

    def __init__(
        self,
        data: Observations,
        states: np.ndarray,
        rules: Rules,
        guesses: Sequence[Sequence[Equation]],
    ) -> None:
        """`states` (samples, states) are where runs may start."""
        super().__init__(rules, Effort())
        self.data, self.states, self.guesses = data, states, [list(each) for each in guesses]
        longest = max(LAST_SHARE * len(data.y), LAST_SAMPLES)
        self.longest = int(min(np.diff(data.edges).max(), longest))
        count = max(int(np.log(self.longest / SHORTEST) / np.log(GROWTH)), 0)
        self.horizons = [-(-self.longest // GROWTH**k) for k in range(count + 1)]
        self.shorter: FreeRunSolver | None = None
        self._lengthen()

    @property
    def result(self) -> "FreeRunSolver":
        """At the longest windows that were followed. Chaos and random forcing set a limit."""
        if self.shorter is None:
            return self
        bearable = max(FOLLOWS**2, 2 * self.shorter.best.mean_square)
        return self if self.best.mean_square < bearable else self.shorter

    @property
    def follows(self) -> bool:
        return self.horizon == self.longest and self.best.mean_square < FOLLOWS**2

    def score(self, fit: Approximation) -> Score:
        too_many, price = self.cost(fit, self.counts.sum(), self.data.spare.sum())
        return too_many, 0, float(self.counts @ np.log(fit.mean_square + self.floors)) + price

    def linearised(self, fit: Approximation) -> FreeRunEvidence:
        slope = self.counts @ (fit.mean_square / (fit.mean_square + self.floors))
        return FreeRunEvidence(self.runs, fit, max(float(slope), 1.0))

    def refitted(self, near: Approximation, equations: list[Equation]) -> Approximation:
        # A new term at zero is a safe start, where the linear prediction is too far out.
        pairs = zip(near.equations, equations, strict=True)
        safe = [{term: old.get(term, 0.0) for term in new} for old, new in pairs]
        start = min(map(self.runs.run, (equations, safe)), key=lambda fit: fit.mean_square)
        return self.runs.minimise(start, STEPS)

    def review(self, search: Search) -> None:
        if not search.open and self.horizons and self.result is self:
            self.shorter = copy(self)
            self._lengthen()
            search.reopen()

    def _lengthen(self) -> None:
        carried, work = [*self.frontier, *self.guesses], self.effort.work
        self.allowance = work + (BUDGET - work) / len(self.horizons)
        self.horizon, self.fits = self.horizons.pop(), {}
        self.tries.clear()
        data = windows(self.data, self.states, self.horizon)
        self.runs = FreeRuns(data, self.rules.vocabulary, self.rules.fixed, self.effort)
        starts = [self.runs.run(each) for each in carried]

        closest, values = min(starts, key=lambda fit: fit.mean_square), self.data.spare.sum()
        independent = closest.independence.mean() * values
        count = min(np.clip(LENIENCY * independent, *COUNTS), max(values, 1))
        self.counts = np.array([max(count - FEW, 0), min(count, FEW)])
        self.floors = np.array([CLOSELY, EXACT]) ** 2 * self.horizon / self.longest
        starts[1:] = sorted(starts[1:], key=self.score)
        for start in starts[:CARRIED]:
            if len(self.fits) < 2 or self.effort.work < (work + self.allowance) / 2:
                self.keep(self.runs.minimise(start, STEPS))
