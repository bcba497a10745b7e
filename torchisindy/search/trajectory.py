"""The search for an exact law, by the trajectory likelihood."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf

from torchisindy.evidence.trajectory.continuation import (
    FOLLOWS,
    descend,
    from_exact_starts,
    from_scratch,
    rank,
)
from torchisindy.evidence.trajectory.evidence import TrajectoryEvidence
from torchisindy.evidence.trajectory.likelihood import Estimate, Fit, Likelihood
from torchisindy.evidence.trajectory.noise import Noise
from torchisindy.language.terms import Equation, count_monomials, in_order, monomials
from torchisindy.search.rules import Rules
from torchisindy.search.stages import Search
from torchisindy.search.verified import BUDGET, STEPS, Score, Verified, merged

# Complete dictionaries up to this degree, and this size in all, are starts of their own.
DENSE_DEGREE, DENSE_TERMS = 3, 70


class TrajectorySolver(Verified[Fit]):
    """Minimises the deviance plus the sum of the terms' prices, within the best `rank`."""

    hopeless = 25.0

    def __init__(self, likelihood: Likelihood, rules: Rules) -> None:
        super().__init__(rules, likelihood.effort)
        self.likelihood = likelihood
        self.effort.limit = self.allowance + BUDGET / 2 if rules.grows else inf

    def score(self, fit: Fit) -> Score:
        values = float(fit.data.spare.clip(0).sum())
        too_many, price = self.cost(fit, max(values, 1.0), values)
        return too_many, rank(fit, self.likelihood), fit.deviance() + price

    def linearised(self, fit: Fit) -> TrajectoryEvidence:
        return TrajectoryEvidence(self.likelihood, fit)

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

    def consider(self, guess: Sequence[Equation]) -> None:
        """Fit these terms, from these coefficients."""
        self.keep(from_scratch(self.likelihood, guess))

    def consider_dense(self) -> None:
        """Fit complete dictionaries of low degree, and the sparse equations that they suggest."""
        rules, room = self.rules, min(DENSE_TERMS, self.likelihood.data.spare.sum() / 2)
        for degree in range(1, min(DENSE_DEGREE, rules.max_degree) + 1):
            size = count_monomials(len(rules.factors), degree) * len(self.searched)
            if rules.grows and size <= room and self.effort.work < self.allowance - BUDGET / 3:
                self._from_complete(degree)

    def _from_complete(self, degree: int) -> None:
        rules, likelihood, data = self.rules, self.likelihood, self.likelihood.data
        dense = [dict(rules.fixed.get(e, {})) for e in range(rules.n_equations)]
        for e in self.searched:
            allowed = (t for t in monomials(rules.factors, degree) if rules.allows(e, t))
            dense[e] = dict.fromkeys(in_order([*allowed, *rules.required(e)]), 0.0) | dense[e]
        if not any(dense[e] for e in self.searched):
            return
        fit = likelihood.maximise(Estimate(dense, data.starts, Noise.guess(data, 1.0)), STEPS)
        for each in (fit, fit and descend(likelihood, fit)):
            if each is not None:
                selection = self.selection(each, {e: list(dense[e]) for e in self.searched})
                sparse = merged(each.equations, selection.refit(selection.best({})))
                noise = each.noise.with_process(1.0)
                self.keep(None if each is fit else each)
                self.keep(descend(likelihood, Estimate(sparse, each.starts, noise)))

    def refitted(self, near: Fit, equations: list[Equation]) -> Fit | None:
        likelihood, estimate = self.likelihood, Estimate(equations, near.starts, near.noise)
        fit = likelihood.maximise(estimate, STEPS)
        if fit is not None and fit.error.max() <= max(3 * near.error.max(), FOLLOWS):
            return fit
        # The linear prediction was too far out for a simulation to find its way back.
        noise = near.noise.with_process(max(0.03, near.noise.process))
        rivals = filter(None, [fit, descend(likelihood, replace(estimate, noise=noise))])
        return min(rivals, key=self.score, default=None)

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
