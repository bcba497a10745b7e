"""The search for an exact law, by the trajectory likelihood."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import inf

import numpy as np

from torchisindy.evidence.moments import with_constant
from torchisindy.evidence.newton import CONVERGED, TRIAL_STEPS
from torchisindy.evidence.trajectory.continuation import (
    CLOSELY,
    FOLLOWS,
    descend,
    from_exact_starts,
    from_scratch,
    rank,
)
from torchisindy.evidence.trajectory.evidence import TrajectoryEvidence
from torchisindy.evidence.trajectory.likelihood import Estimate, Fit, Likelihood
from torchisindy.evidence.trajectory.noise import Noise
from torchisindy.language.terms import Equation
from torchisindy.search.rules import Rules
from torchisindy.search.stages import Search
from torchisindy.search.tied import selection_of
from torchisindy.search.verified import BUDGET, Score, Support, Verified, merged, support


class TrajectorySolver(Verified[Fit]):
    """Minimises the deviance plus the sum of the terms' prices, within the best `rank`."""

    hopeless = 25.0

    def __init__(self, likelihood: Likelihood, rules: Rules) -> None:
        super().__init__(rules, likelihood.effort)
        self.likelihood = likelihood
        self.effort.limit = self.allowance + BUDGET / 2 if rules.grows else inf

    def score(self, fit: Fit) -> Score:
        values = float(fit.data.spare.clip(0).sum())
        criterion = fit.deviance() + self.price(fit.equations, max(values, 1.0))
        return self.too_many(fit.equations, values), rank(fit, self.likelihood), criterion

    def linearised(self, fit: Fit) -> TrajectoryEvidence:
        return TrajectoryEvidence(self.likelihood, fit)

    def differs(self, terms: Support) -> bool:
        gap = abs(self.fits[terms][1].deviance() - self.best.deviance())
        return not self.rules.function_prices or gap > 10 * CONVERGED

    @property
    def forced(self) -> bool:
        return self.best.noise.process > self.likelihood.no_process

    @property
    def white(self) -> bool:
        """Whether the best fit leaves only noise."""
        return bool(self.fits and self.best.white)

    @property
    def is_law(self) -> bool:
        """Whether all of that is in the measurements."""
        return self.white and not self.forced

    def consider(self, guesses: Iterable[Sequence[Equation]]) -> None:
        """Fit these terms, from these coefficients."""
        for guess in guesses:
            self.keep(from_scratch(self.likelihood, guess))

    def consider_dense(self) -> None:
        """Fit complete dictionaries of low degree, and the sparse equations that they suggest."""
        likelihood, data = self.likelihood, self.likelihood.data
        for dense in self.complete(data.spare.sum()):
            if self.effort.work > self.allowance - BUDGET / 3:
                return
            fit = likelihood.maximise(
                Estimate(dense, data.starts, Noise.guess(data, 1.0)), TRIAL_STEPS
            )
            simulated = fit and descend(likelihood, fit)
            self.keep(simulated)
            for each in filter(None, (fit, simulated)):
                noise = each.noise.with_process(1.0)
                sparse = replace(
                    each, equations=self.best_subset(self.linearised(each)), noise=noise
                )
                self.keep(descend(likelihood, sparse))

    def refitted(self, near: Fit, equations: list[Equation]) -> Fit | None:
        likelihood, estimate = self.likelihood, replace(near, equations=equations)
        fit = likelihood.maximise(estimate, TRIAL_STEPS)
        if fit is not None and fit.error.max() <= max(3 * near.error.max(), FOLLOWS):
            return fit
        # The linear prediction was too far out for a simulation to find its way back.
        noise = near.noise.with_process(max(0.03, near.noise.process))
        rivals = filter(None, [fit, descend(likelihood, replace(estimate, noise=noise))])
        return min(rivals, key=self.score, default=None)

    def sparsest(self, equations: list[Equation], starts: np.ndarray) -> Fit | None:
        """A simulation, without the terms that are idle once correlated errors count as fewer."""
        likelihood, self.effort.limit = self.likelihood, self.effort.work + BUDGET / 2
        noise = Noise.guess(likelihood.data, likelihood.no_process)
        fit = first = descend(likelihood, Estimate(equations, starts, noise))
        while fit and first:
            found = {e: fit.equations[e] for e in self.searched}
            evidence = TrajectoryEvidence(likelihood, fit, float(fit.independence.mean()))
            selection = selection_of(evidence.moments(with_constant(found)), self.rules, found)
            chosen = selection.mask(found)
            for fewer in selection.reductions(chosen):
                lighter = self.refitted(fit, merged(fit.equations, selection.refit(fewer)))
                if lighter is None or lighter.noise.process > fit.noise.process:
                    continue
                ratio = np.exp((lighter.deviance() - fit.deviance()) / fit.data.spare.sum())
                follows = (lighter.error < np.hypot(first.error, CLOSELY)).all()
                if follows and selection.prefers(fewer, ratio, chosen):
                    fit = lighter
                    break
            else:
                break
        return fit

    def adopt(self, fit: Fit) -> None:
        """End with `fit`, whatever its score."""
        self.fits[support(fit.equations)], self.best = (self.score(fit), fit), fit

    def review(self, search: Search) -> None:
        if search.open:
            return
        best = self.best
        if best.noise.process:  # Better terms may need less of it.
            self.keep(descend(self.likelihood, best))
        if self.best.noise.process < best.noise.process / 10:
            search.reopen()
        else:
            self.best = from_exact_starts(self.likelihood, self.best)
