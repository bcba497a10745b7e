"""The last word on a record: an exact law if one leaves only noise, and else an approximation."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from torchisindy.data.observations import Observations
from torchisindy.evidence.trajectory.continuation import tracked
from torchisindy.evidence.trajectory.evidence import TrajectoryEvidence
from torchisindy.evidence.trajectory.likelihood import Fit, Likelihood
from torchisindy.language.terms import Equation
from torchisindy.search.approximation import GROWTH, FreeRunSolver
from torchisindy.search.loop import stages
from torchisindy.search.stages import Search, Tally
from torchisindy.search.trajectory import TrajectorySolver
from torchisindy.search.verified import DENSE_TERMS, Support, support

# A record is long if it has this many samples in a row, and this many values in all.
LONG_STRETCH, LONG = 500, 2000
# With this many values, noise cannot hide a wrong model.
PLENTY = 400
# Coefficients fitted from one start may add this error, in deviations, to runs from others.
SOUND = 0.1

Guesses = Sequence[Sequence[Equation]]
Follower = TrajectorySolver | FreeRunSolver


class Following:
    """Goes on with a `search` by simulating the record."""

    def __init__(
        self, data: Observations, search: Search, on_stage: Callable[[Search], None]
    ) -> None:
        self.data, self.search, self.on_stage, rules = data, search, on_stage, search.rules
        self.exact = TrajectorySolver(self._likelihood(), rules)
        self.bare = [
            dict.fromkeys(rules.required(e), 0.0) | rules.fixed.get(e, {})
            for e in range(rules.n_equations)
        ]

    def decide(self, guesses: Guesses) -> Follower | None:
        """The solver whose `best` equations the search ends with. None if every model diverges."""
        grows = self.search.rules.grows
        guesses = [each for each in guesses if not grows or len(support(each)) <= DENSE_TERMS]
        with np.errstate(all="ignore"):  # A trial model may overflow, and then only scores badly.
            if grows and self.data.signature.kind == "flow":
                solver = self._law_or_approximation(guesses)
            else:
                self.exact.consider(guesses)
                solver = self._law()
        if solver is not None:
            self.search.revise(dict(enumerate(solver.best.equations)))
            self.search.close_calls = solver.close_calls()
            solver.effort.limit = np.inf
        if isinstance(solver, TrajectorySolver):
            vocabulary = solver.rules.vocabulary.with_numbers(solver.best.numbers)
            self.search.rules = replace(solver.rules, vocabulary=vocabulary)
        return solver

    def _law_or_approximation(self, guesses: Guesses) -> Follower | None:
        # On a long record, the search for a law is dear, and needs a sign that there is one.
        exact, track = self.exact, self._track(guesses)
        long = self.data.spare.sum() > LONG and np.diff(self.data.edges).max() >= LONG_STRETCH
        if track is None or track.white or not long:
            exact.consider(guesses)
        if exact.is_law or track is None:
            return self._law()
        # Free runs come next, since they find their way where a simulation from one start is lost.
        runs = FreeRunSolver(self.data, track.filtered.states, self.search.rules)
        runs.begin([*guesses, self.bare])
        runs.consider_dense()
        tried: set[Support] = set()
        while True:
            self._run(runs)
            if (terms := support(runs.best.equations)) not in tried and not runs.outrun:
                tried.add(terms)
                if (track := self._track([runs.best.equations])) is not None and track.white:
                    exact.consider([track.equations])
            if exact.is_law or not runs.lengthen():
                break
        runs = runs.final()
        if not (long or exact.is_law):
            exact.consider([runs.best.equations])
        # Random forcing is believed only where no free run can follow the record.
        if exact.is_law or (exact.white and not runs.follows) or not long:
            self._law()
            if exact.is_law or (exact.white and not runs.follows):
                return exact
            runs.consider(exact.frontier)
            self._run(runs)
        if (smoothed := self._from_one_start(runs)) is None and runs.follows:
            runs.refit_whole()
        return smoothed or runs

    def _from_one_start(self, runs: FreeRunSolver) -> TrajectorySolver | None:
        """The same terms or fewer, if smooth errors lie in the measurements and so in the starts.

        Then one simulation with a fitted start errs less than all the restarted ones do.
        """
        exact, restarted = self.exact, runs.best
        if runs.shorter and restarted.mean_square > GROWTH * runs.shorter.best.mean_square:
            return None  # They add up along a run, faster than a random walk would.
        fit = exact.sparsest(restarted.equations, runs.states[self.data.edges[:-1]])
        if fit is None or np.square(fit.error).mean() > restarted.mean_square:
            return None
        if runs.runs.run(fit.equations).mean_square > restarted.mean_square + SOUND**2:
            return None
        exact.adopt(fit)
        self.search.stages.append(
            Tally(len(support(restarted.equations)), 0, TrajectoryEvidence.name)
        )
        return exact

    def _law(self) -> TrajectorySolver | None:
        # With plenty of values, a guess that leaves only noise is no local minimum worth escaping.
        if not (self.exact.white and self.data.spare.sum() > PLENTY):
            self.exact.consider_dense()
        if not self.exact.fits:
            return None
        self._run(self.exact)
        return self.exact

    def _track(self, guesses: Guesses) -> Fit | None:
        """By the first that stays finite."""
        likelihood = self._likelihood()
        fits = (tracked(likelihood, guess) for guess in [*guesses, self.bare])
        return next(filter(None, fits), None)

    def _likelihood(self) -> Likelihood:
        rules = self.search.rules
        return Likelihood(
            self.data, rules.vocabulary, rules.fixed, rules.vocabulary.numbers, rules.constraints
        )

    def _run(self, solver: Follower) -> None:
        self.search.equations = list(solver.best.equations)
        self.search.reopen()
        for _ in stages(self.search, solver, solver):
            self.on_stage(self.search)
