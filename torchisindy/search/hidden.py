"""The search for an exact law in which some states were never measured."""

from dataclasses import replace
from math import inf

import numpy as np

from torchisindy.evidence.newton import TRIAL_STEPS
from torchisindy.evidence.trajectory.fit import Fit
from torchisindy.evidence.trajectory.likelihood import Likelihood
from torchisindy.search.conventions import anchors, coordinates_of, of_free_origin, of_free_scale
from torchisindy.search.coordinates import Coordinates, rescaled
from torchisindy.search.rules import Rules
from torchisindy.search.stages import Search, merged
from torchisindy.search.trajectory import TrajectorySolver
from torchisindy.search.verified import Score, Support, support

# The shifts that are really fitted once the survivors repeat.
SHIFTS = 4


class HiddenSolver(TrajectorySolver):
    """Also changes the coordinates of hidden states, wherever that removes a term."""

    def __init__(self, likelihood: Likelihood, rules: Rules, operations: float) -> None:
        super().__init__(likelihood, rules, operations)
        self._shifted: set[Support] = set()

    def score(self, fit: Fit) -> Score:
        """Return the criterion with the starts integrated out, and not only fitted.

        Otherwise a law could be chosen because it is so sensitive to its starts that they can
        shape each run.
        """
        too_many, rank, criterion = super().score(fit)
        return too_many, rank, criterion + _occam_of_starts(fit)

    def rules_at(self, fit: Fit) -> Rules:
        """Return the rules that hold the anchors, which a change of scale could else remove."""
        fixed = {e: dict(known) for e, known in self.rules.fixed.items()}
        for e, term in anchors(fit, self.rules).values():
            fixed.setdefault(e, {})[term] = fit.equations[e][term]
        return replace(self.rules, fixed=fixed)

    def is_rewriting(self, fit: Fit) -> bool:
        """Say whether it is the best fit in other coordinates: no larger, and with its errors."""
        best = self.best
        distance = np.square(fit.filtered.errors - best.filtered.errors) / best.filtered.variances
        is_no_larger = len(support(fit.equations)) <= len(support(best.equations))
        return bool(is_no_larger and distance.sum() < 1) or super().is_rewriting(fit)

    def simplified(self, fit: Fit) -> Fit:
        """Return a dense fit after shifts and drops, for as long as those lower its score."""
        while True:
            sparsest = coordinates_of(fit, self.rules).sparsest(of_free_origin(fit, self.rules))
            shifted = self._in(fit, sparsest) or fit
            better = min(shifted, fit, key=self.score)
            better = self._fewer(shifted, better) or better
            if support(better.equations) == support(fit.equations):
                return better
            fit = better

    def review(self, search: Search) -> Search:
        """Once the survivors repeat, try other coordinates, and go on if any is better."""
        search = super().review(search)
        best = self.best
        if search.open or support(best.equations) in self._shifted:
            return search
        self._shifted.add(support(best.equations))
        shifts = coordinates_of(best, self.rules).shifts(of_free_origin(best, self.rules))
        for coordinates in sorted(shifts, key=Coordinates.density)[:SHIFTS]:
            if shifted := self._in(best, coordinates):
                self.keep(self._fewer(shifted, shifted) or shifted)
        search = search.at(self.best.equations)
        return search if self.best is best else search.reopened()

    def _in(self, fit: Fit, coordinates: Coordinates) -> Fit | None:
        """Return the fit in these coordinates, with each hidden state at its usual size."""
        rules = self.rules
        estimate = coordinates.estimate
        for h in of_free_scale(fit, rules):
            estimate = rescaled(estimate, h, fit.data.scale[h] / (coordinates.size(h) or 1.0))
        equations = [
            {t: c for t, c in each.items() if rules.allows(e, t) or t in rules.required(e)}
            for e, each in enumerate(estimate.equations)
        ]
        return self.likelihood.maximise(estimate.changed(equations=equations), 1)

    def _fewer(self, fit: Fit, rival: Fit) -> Fit | None:
        """Return a fit with only some of the terms, which beats the `rival`.

        Where terms can stand in for each other, linear algebra promises more than a fit can keep.
        So if its drops fail, the smaller half of them is tried.
        """
        terms = {e: list(fit.equations[e]) for e in self.searched}
        if not any(terms.values()):
            return None
        selection = self.selection(fit, terms)
        kept = selection.refit(selection.best({}))
        shares = coordinates_of(fit, self.rules).shares()
        drops = [(e, term) for e in terms for term in terms[e] if term not in kept[e]]
        drops.sort(key=shares.__getitem__)
        while drops:
            left = {e: [term for term in terms[e] if (e, term) not in drops] for e in terms}
            equations = merged(fit.equations, selection.refit(selection.mask(left)))
            fewer = self.likelihood.maximise(fit.changed(equations=equations), TRIAL_STEPS)
            if fewer and self.score(fewer) < self.score(rival):
                return fewer
            drops = drops[: len(drops) // 2]
        return None


def _occam_of_starts(fit: Fit) -> float:
    """Return the sum over runs of log det(I + s G s), where G is the information on the start.

    Before the record is seen, a start may be anywhere within its state's size s. The deviance has
    left out each variable's first value, which has paid for that much of the information.
    """
    data, filtered = fit.data, fit.filtered
    n = len(data.scale)
    squares = np.maximum(np.square(filtered.states).mean(0), np.square(fit.starts).mean(0))
    sizes = np.where(data.hidden, np.sqrt(squares), data.scale)
    slopes = filtered.rows[..., :n] / np.sqrt(filtered.variances)[..., None]
    information = np.add.reduceat(slopes.mT @ slopes, data.edges[:-1])
    priors = sizes * ~data.at_rest
    scaled = information * priors[:, None] * priors[..., None]
    if not np.isfinite(scaled).all():
        return inf
    paid = np.log1p(sizes**2 / filtered.variances)[data.seen & ~data.predicted].sum()
    return float(np.log1p(np.linalg.eigvalsh(scaled).clip(0)).sum() - paid)
