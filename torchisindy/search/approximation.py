"""The search for the sparsest model that follows a record, where no law is exact.

With E the mean squared error of free runs, in deviations, the stepwise search minimises

    (n - 12) log(E + 0.05^2) + 12 log(E + 0.001^2) + the sum of the terms' prices

Here n is four times the number of independent errors, by their autocorrelation. It is kept between
150 and 800, and at most the number of values. A model that follows to 5% thus takes only decisive
terms. A run that diverges counts as wrong by three deviations.

The windows grow fourfold, up to an eighth of the record or 256 samples, whichever is more. Shorter
ones decide if the model loses the longer ones, or magnifies a change in its start tenfold over
them. The coefficients are last fitted to one run along the whole record, if the windows are then
still followed closely. During these fits a `sign` is a steep `tanh`.
"""

from collections.abc import Iterable, Sequence
from copy import copy
from typing import Self

import numpy as np

from torchisindy.budget import OPERATIONS
from torchisindy.data.observations import Observations, windows
from torchisindy.evidence.newton import TRIAL_STEPS
from torchisindy.evidence.residuals import effective_samples
from torchisindy.evidence.trajectory.continuation import CLOSELY, FOLLOWS
from torchisindy.evidence.trajectory.effort import Effort
from torchisindy.evidence.trajectory.evidence import FreeRunEvidence
from torchisindy.evidence.trajectory.free_runs import Approximation, FreeRuns
from torchisindy.language.terms import Equation
from torchisindy.search.criterion import FEW, MOST_ROWS
from torchisindy.search.rules import Rules
from torchisindy.search.stages import Search
from torchisindy.search.verified import MOVES, Score, Verified, support

# Windows grow by this factor. In the first, the fastest state moves by about so many deviations.
GROWTH, FIRST_MOVE = 4, 0.25
# They end as this share of the record, or with this many samples if that is more.
LAST_SHARE, LAST_SAMPLES = 1 / 8, 256
# A run that magnifies a change in its start more than this would only be judged by its start.
CHAOTIC = 10.0
# Errors count as this many times the independent ones among them, since a price is made for the
# proof of a law. Within these bounds, a term must remove between about 15% and 3% of their squares.
LENIENCY, LEAST_COUNT = 4.0, 150.0
# Below this error they do not count at all.
EXACT = 1e-3


class FreeRunSolver(Verified[Approximation]):
    """Minimises, for the mean squared error E of free runs in units of each variable's deviation,

        (n - FEW) log(E + CLOSELY^2) + FEW log(E + EXACT^2) + the sum of the terms' prices

    where the errors count as n. A model that follows closely thus takes only decisive terms.

    Short runs have no local minima, and long ones show what a model lacks. So the windows grow
    for as long as the model can follow them, and on the way the two floors grow with them.
    """

    hopeless, least_count = 2.0, LEAST_COUNT
    resolutions = CLOSELY, EXACT
    window_values = 6000
    """Windows need hold no more, since smooth errors repeat themselves."""

    def __init__(self, data: Observations, states: np.ndarray, rules: Rules) -> None:
        """`states` (samples, states) are where runs may start."""
        super().__init__(rules, Effort(), OPERATIONS)
        self.data, self.states = data, states
        longest = max(LAST_SHARE * len(data.y), LAST_SAMPLES)
        self.longest = int(min(np.diff(data.edges).max(), longest))
        moves = np.diff(states, axis=0)[data.durations[:-1] > 0] / states.std(0).clip(1e-300)
        speed = np.sqrt(np.square(moves).mean(0).max())
        self.horizons = [self.longest]
        while (steps := self.horizons[-1] - 1) > 1 and steps * speed > GROWTH * FIRST_MOVE:
            self.horizons.append(1 + max(steps // GROWTH, 1))

    def begin(self, guesses: Iterable[Sequence[Equation]]) -> None:
        self.guesses = [list(guess) for guess in guesses]
        self._next_windows()

    def consider_dense(self) -> None:
        """Fit complete dictionaries of low degree, and the sparse equations that they suggest."""
        for dense in self.complete(self.data.spare.sum()):
            fit = self.runs.minimise(self.runs.run(dense), TRIAL_STEPS)
            self.keep(self.refitted(fit, self.thinned(fit)))
            if self.best.mean_square < CLOSELY**2 or self.effort.work > self.allowance:
                break

    def refit_whole(self) -> None:
        """Fit the coefficients to runs along the whole record, where small drifts add up.

        They are kept if the shorter windows are still followed closely.
        """
        whole = self._runs(self.data).starting_at(self.states[self.data.edges[:-1]])
        self.effort.limit = self.effort.work + OPERATIONS / 2
        fit = whole.minimise(whole.run(self.best.equations), TRIAL_STEPS)
        self.effort.limit = np.inf
        restarted = self.runs.run(fit.equations)
        still_close = restarted.mean_square < self.best.mean_square + (CLOSELY / 2) ** 2
        if still_close and fit.mean_square < FOLLOWS**2:
            self.best = restarted

    def consider_swaps(self, search: Search) -> None:
        """Try swaps in the best smaller model too, since the term that it lacks may hide one."""
        size = len(support(self.best.equations))
        for fit in self.frontier:
            if len(support(fit.equations)) == size - 1:
                for _, equations in self.proposals(fit, search.dictionaries, MOVES):
                    if len(support(equations)) < size and support(equations) not in self.fits:
                        self.keep(self.refitted(fit, equations))

    def run_on_growing_windows(self, search: Search) -> tuple[Search, Self]:
        """Return the search and this solver, as they were at the longest windows followed."""
        search = self.run(search)
        before_chaos = None
        while self.horizons:
            shorter = search, copy(self)
            best = self.best
            self._next_windows()
            if not before_chaos and self.runs.amplification(best.equations) > CHAOTIC:
                before_chaos = shorter
            search = self.run(search)
            # Under random forcing too, windows grow too long to follow.
            if self.best.mean_square > max(FOLLOWS**2, 2 * best.mean_square):
                return before_chaos or shorter
        # A model that follows closely shows that only its forerunner was unstable.
        if before_chaos and self.best.mean_square > CLOSELY**2:
            return before_chaos
        return search, self

    @property
    def follows(self) -> bool:
        return self.horizon == self.longest and self.best.mean_square < FOLLOWS**2

    def count_of(self, closest: Approximation) -> float:
        """Return the n of the criterion, from the errors of the closest start."""
        values = float(self.data.spare.sum())
        lenient = LENIENCY * effective_samples(closest.independence, values)
        return min(float(np.clip(lenient, self.least_count, MOST_ROWS)), max(values, 1))

    def criterion(self, equations: list[Equation], mean_square: float) -> float:
        price = self.price(equations, self.counts.sum())
        return float(self.counts @ np.log(mean_square + self.floors)) + price

    def score(self, fit: Approximation) -> Score:
        too_many = self.too_many(fit.equations, self.data.spare.sum())
        return too_many, 0, self.criterion(fit.equations, fit.mean_square)

    def linearised(self, fit: Approximation) -> FreeRunEvidence:
        slope = self.counts @ (fit.mean_square / (fit.mean_square + self.floors))
        return FreeRunEvidence(self.runs, fit, max(float(slope), 1.0))

    def thinned(self, fit: Approximation) -> list[Equation]:
        return self.best_subset(FreeRunEvidence(self.runs, fit, float(self.counts.sum())))

    def refitted(self, near: Approximation, equations: list[Equation]) -> Approximation:
        # A new term at zero is a safe start, where the linear prediction is too far out.
        pairs = zip(near.equations, equations, strict=True)
        safe = [{term: old.get(term, 0.0) for term in new} for old, new in pairs]
        start = min(map(self.runs.run, (equations, safe)), key=lambda fit: fit.mean_square)
        return self.runs.minimise(start, TRIAL_STEPS)

    def runs_of(self, horizon: int, values: float | None = None) -> FreeRuns:
        return self._runs(windows(self.data, self.states, horizon, values or self.window_values))

    def _runs(self, data: Observations) -> FreeRuns:
        rules = self.rules
        return FreeRuns(data, rules.vocabulary, rules.fixed, self.effort, rules.constraints)

    def _next_windows(self) -> None:
        carried = [*(fit.equations for fit in self.frontier), *self.guesses]
        work = self.effort.work
        self.allowance = work + (OPERATIONS - work) / len(self.horizons)
        self.effort.limit = self.allowance + OPERATIONS / 4
        self.horizon = self.horizons.pop()
        self.fits = {}
        self.tries.clear()
        self.runs = self.runs_of(self.horizon)
        starts = [self.runs.run(each) for each in carried]

        self.count = self.count_of(min(starts, key=lambda fit: fit.mean_square))
        self.counts = np.array([max(self.count - FEW, 0), min(self.count, FEW)])
        self.floors = np.square(self.resolutions) * self.horizon / self.longest
        self._refit([starts[0], *sorted(starts[1:], key=self.score)])

    def _refit(self, starts: list[Approximation]) -> None:
        halfway = (self.effort.work + self.allowance) / 2
        for place, start in enumerate(starts[:MOVES]):
            affordable = place < 2 or self.effort.work < halfway
            # A model whose price would lose even with no error at all is not worth its fit.
            could_win = not place or self.criterion(start.equations, 0) < self.score(self.best)[2]
            if affordable:
                self.keep(self.runs.minimise(start, TRIAL_STEPS) if could_win else start)
