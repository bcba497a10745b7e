"""The search for an exact law, by the trajectory likelihood."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from math import inf

import numpy as np

from torchisindy.budget import OPERATIONS
from torchisindy.data.observations import Observations
from torchisindy.evidence.moments import TYPICAL_PRICE
from torchisindy.evidence.newton import TRIAL_STEPS
from torchisindy.evidence.residuals import effective_samples
from torchisindy.evidence.trajectory.continuation import (
    CLOSELY,
    FOLLOWS,
    RUNG,
    descend,
    from_all_varying,
    rank,
    tracked,
)
from torchisindy.evidence.trajectory.evidence import TrajectoryEvidence
from torchisindy.evidence.trajectory.fit import Estimate, Fit
from torchisindy.evidence.trajectory.growth import guess_per_capita
from torchisindy.evidence.trajectory.likelihood import Likelihood
from torchisindy.evidence.trajectory.noise import Noise
from torchisindy.language.terms import Equation
from torchisindy.search.rules import Rules
from torchisindy.search.stages import Search
from torchisindy.search.verified import Score, Verified


def likelihood_under(rules: Rules, data: Observations) -> Likelihood:
    """Return the likelihood of `data`, for equations that keep to the rules."""
    vocabulary = rules.vocabulary
    likelihood = Likelihood(data, vocabulary, rules.fixed, vocabulary.numbers, rules.constraints)
    if len(data.first_of_subjects) > 1:
        likelihood.variation = rules.variation
    return likelihood


def first_tracked(starts: Iterable[Search], data: Observations) -> Fit | None:
    """Return a quick filter of the record, by the first of these starts that stays finite."""
    fits = (tracked(likelihood_under(start.rules, data), start.equations) for start in starts)
    return next(filter(None, fits), None)


class TrajectorySolver(Verified[Fit]):
    """Minimises the deviance plus the sum of the terms' prices, within the best `rank`."""

    hopeless = TYPICAL_PRICE

    def __init__(self, likelihood: Likelihood, rules: Rules, operations: float) -> None:
        super().__init__(rules, likelihood.effort, operations)
        self.likelihood = likelihood
        self.effort.limit = self.effort.work + 1.5 * operations if rules.grows else inf

    def score(self, fit: Fit) -> Score:
        values = float(fit.data.spare.clip(0).sum())
        criterion = fit.deviance() + self.price(fit.equations, max(values, 1.0))
        return self.too_many(fit.equations, values), rank(fit), criterion

    def linearised(self, fit: Fit) -> TrajectoryEvidence:
        return TrajectoryEvidence(self.likelihood, fit)

    def consider_dense(self) -> None:
        """Fit complete dictionaries of low degree, and the sparse equations that they suggest."""
        likelihood = self.likelihood
        for start in self._dense_starts():
            if self.effort.work > self.allowance - self.operations / 3:
                return
            fit = likelihood.maximise(start, TRIAL_STEPS)
            simulated = fit and descend(likelihood, fit)
            self.keep(simulated)
            for each in filter(None, (fit, simulated)):
                noise = each.noise.with_process(1.0)
                sparse = replace(
                    each, equations=self.best_subset(self.linearised(each)), noise=noise
                )
                self.keep(descend(likelihood, sparse))

    def _dense_starts(self) -> Iterator[Estimate]:
        data = self.likelihood.data
        values = data.spare.sum()
        if per_capita := self.per_capita(values):
            # A filter that trusts the samples may step to a negative amount, and then diverge.
            for process in (1.0, 1 / RUNG**2):
                yield guess_per_capita(data, per_capita, process)
        for dense in self.complete(values):
            yield Estimate(dense, data.starts, Noise.guess(data, 1.0))

    def refitted(self, near: Fit, equations: list[Equation]) -> Fit | None:
        likelihood = self.likelihood
        estimate = replace(near, equations=equations)
        fit = likelihood.maximise(estimate, TRIAL_STEPS)
        if fit is not None and fit.error.max() <= np.hypot(near.error.max(), FOLLOWS / 2):
            return fit
        # The linear prediction was too far out for a simulation to find its way back.
        noise = near.noise.with_process(max(0.03, near.noise.process))
        rivals = filter(None, [fit, descend(likelihood, replace(estimate, noise=noise))])
        return min(rivals, key=self.score, default=None)

    def review(self, search: Search) -> Search:
        if search.open:
            return search
        best = self.best
        if best.noise.process:  # Better terms may need less of it.
            self.keep(descend(self.likelihood, best))
        if self.likelihood.variation and (self.best.effects or rank(self.best)):
            self.keep(from_all_varying(self.likelihood, self.best))
        search = search.at(self.best.equations)
        is_less_forced = self.best.noise.process < best.noise.process / 10
        varies_otherwise = self.best.effects.each.keys() != best.effects.each.keys()
        return search.reopened() if is_less_forced or varies_otherwise else search


class SmoothNoiseSolver(TrajectorySolver):
    """Only drops terms, and counts correlated errors as their effective sample size."""

    grows = False

    def __init__(self, likelihood: Likelihood, rules: Rules, first: Fit) -> None:
        super().__init__(likelihood, rules, OPERATIONS / 2)
        self.first = first
        self.keep(first)

    def score(self, fit: Fit) -> Score:
        """Return the criterion. A fit that follows less closely than the first comes last."""
        first = self.first
        strays = (fit.error > np.hypot(first.error, CLOSELY)).any()
        values = effective_samples(first.independence, fit.data.spare.sum())
        criterion = first.independence.mean() * fit.deviance() + self.price(fit.equations, values)
        return bool(strays), fit.noise.process > first.noise.process, criterion

    def linearised(self, fit: Fit) -> TrajectoryEvidence:
        return TrajectoryEvidence(self.likelihood, fit, correlated=True)
