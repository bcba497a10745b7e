"""One search for a map from a machine's inputs to its outputs, by free runs.

Windows grow eightfold from a single step, and long ones fit their own starts. The candidates are
all low powers of the factors most in use, and the survivors' children, since lags are too alike to
screen. The criterion is that of `approximation.py`, but its floors are 0.001 and 1e-7, n is at
least 400, and white errors all count.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from torchisindy.data.observations import Observations, rough_states
from torchisindy.evidence.newton import TRIAL_STEPS
from torchisindy.evidence.protocol import Evidence
from torchisindy.evidence.residuals import WHITE
from torchisindy.evidence.trajectory.evidence import FreeRunEvidence
from torchisindy.evidence.trajectory.free_runs import Approximation, FreeRuns
from torchisindy.evidence.trajectory.noise import LEAST_NOISE
from torchisindy.evidence.trajectory.rollouts import Rollouts
from torchisindy.language.terms import (
    Equation,
    Term,
    count_monomials,
    in_order,
    monomials,
    multiply,
)
from torchisindy.search.approximation import EXACT, FreeRunSolver
from torchisindy.search.rules import Rules
from torchisindy.search.stages import Search

# The most terms of degree 2, and of degree 3, that are candidates in all equations together.
BREADTH = 300
# Errors count as at least this many, so that a term which removes 6% of their squares may be tried.
LEAST_COUNT = 400.0
# Windows grow by this factor, from a single step to at most this many samples.
GROWTH, LONGEST = 8, 1500
# A window can spare the samples to fit its start if it is this many times as long as the lags.
FITTED_STARTS = 4
# Sums count as rounded by this share of the mean squared error. `Selection` then asks that 1e-4 of
# that error be each column's own.
DISTINCT = 1e-4 / 300


@dataclass(frozen=True)
class MachineSearch(Search):
    """Lags are so alike that a child's gradient says little, so nothing is screened.

    The candidates are all low powers of the factors most in use, and the survivors' children.
    """

    def candidates(self, evidence: Evidence) -> dict[int, list[Term]]:
        rules = self.rules
        return {
            e: in_order([*self.equations[e], *rules.required(e), *self._candidates(e)]) or [()]
            for e in self.open
        }

    def _candidates(self, e: int) -> Iterator[Term]:
        rules = self.rules
        survivors = self.equations[e]
        uses = Counter(factor for term in survivors for factor in term)
        ranked = sorted(rules.factors, key=lambda f: -min(uses[f], 2))
        terms = list(monomials(ranked, 1))
        for degree in (2, 3):
            sizes = (count_monomials(n + 1, degree) for n in range(len(ranked)))
            terms += monomials(ranked[: sum(n * len(self.open) <= BREADTH for n in sizes)], degree)
        terms += (multiply(term, f) for term in survivors if len(term) == 2 for f in uses)
        terms += ((f,) * power for f in uses for power in range(2, rules.max_degree + 1))
        return (term for term in terms if rules.allows(e, term))


class MachineSolver(FreeRunSolver):
    """Its user wants a simulator, so following closely is no reason to stop."""

    resolutions = EXACT, LEAST_NOISE
    window_values, least_count = 12_000, LEAST_COUNT

    def __init__(self, data: Observations, rules: Rules, samples: int | None = None) -> None:
        """With `samples`, the windows have that length from the start."""
        super().__init__(data, rough_states(data), rules)
        self.longest = min(self.longest, LONGEST)
        self.horizons = [samples or 2]
        while not samples and self.horizons[0] < self.longest:
            self.horizons.insert(0, min(self.horizons[0] * GROWTH, self.longest))

    def runs_of(self, horizon: int, values: float | None = None) -> FreeRuns:
        """Return runs that fit their starts if they can. Else needless lags would average noise."""
        runs = super().runs_of(horizon, values)
        if horizon < FITTED_STARTS * self.data.signature.lags:
            return runs
        return Rollouts(runs.data, runs.vocabulary, runs.fixed, runs.effort, runs.constraints)

    def linearised(self, fit: Approximation) -> FreeRunEvidence:
        """Return evidence that refuses nearly dependent terms unless the fit is close.

        Large terms that cancel extrapolate wildly.
        """
        evidence = super().linearised(fit)
        evidence.precision += DISTINCT * min(fit.mean_square, 1)
        return evidence

    def begin(self, guesses: Iterable[Sequence[Equation]]) -> None:
        """Fit all the guesses, since one step ahead that is plain least squares."""
        super().begin(guesses)
        for guess in self.guesses if self.horizon == 2 else ():
            fit = self.runs.minimise(self.runs.run(guess), TRIAL_STEPS)
            self.keep(self.refitted(fit, self.thinned(fit)))
        self.guesses = []

    def count_of(self, closest: Approximation) -> float:
        """Return the n of the criterion.

        White errors all count, so a weak term can prove itself.
        """
        values = min(self.data.spare.sum(), closest.data.spare.sum())
        white = self.horizon > 2 and closest.independence.min() > WHITE
        return max(super().count_of(closest), values * white)
