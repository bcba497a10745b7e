"""The search for an exact law in which some states were never measured."""

from dataclasses import replace

import numpy as np

from torchisindy.budget import OPERATIONS
from torchisindy.data.sensors import NEGATIVE
from torchisindy.evidence.moments import TYPICAL_PRICE
from torchisindy.evidence.newton import TRIAL_STEPS
from torchisindy.evidence.trajectory.continuation import from_all_varying
from torchisindy.evidence.trajectory.evidence import TrajectoryEvidence
from torchisindy.evidence.trajectory.fit import Fit
from torchisindy.evidence.trajectory.likelihood import Likelihood
from torchisindy.evidence.trajectory.starts import cost_of_starts
from torchisindy.language.terms import Equation
from torchisindy.search.approximation import LEAST_COUNT
from torchisindy.search.conventions import anchors, coordinates_of, of_free_origin, of_free_scale
from torchisindy.search.coordinates import Coordinates, rescaled
from torchisindy.search.criterion import CLOSE_CALL
from torchisindy.search.rules import Rules
from torchisindy.search.stages import Search, merged
from torchisindy.search.trajectory import TrajectorySolver
from torchisindy.search.verified import Score, Support, support

# The shifts that are really fitted once the survivors repeat.
SHIFTS = 4
# Under misfit, the filter remembers for as long as a state takes to move so many deviations.
MEMORY = 4.0


def is_linear(fit: Fit) -> bool:
    """Say whether no term is a product."""
    return all(len(term) <= 1 for _, term in support(fit.equations))


class HiddenSolver(TrajectorySolver):
    """Also changes the coordinates of hidden states, wherever that removes a term."""

    def __init__(self, likelihood: Likelihood, rules: Rules, operations: float) -> None:
        super().__init__(likelihood, rules, operations)
        self._shifted: set[Support] = set()

    def score(self, fit: Fit) -> Score:
        """Return the criterion with the starts integrated out, since nothing shows a hidden one.

        A hidden state lets many nonlinear laws mimic a linear one, and the luckiest of them would
        win. So a law that is not linear pays for one term more.
        """
        too_many, rank, criterion = super().score(fit)
        criterion += cost_of_starts(fit) + self._price_of_signs(fit)
        return too_many, rank, criterion + TYPICAL_PRICE * (not is_linear(fit))

    def _price_of_signs(self, fit: Fit) -> float:
        """Beside amounts, a hidden state is likelier to be one too, and so to keep its sign.

        That costs less than a term, and so only chooses among equally sparse coordinates.
        """
        if not self.rules.are_amounts:
            return 0.0
        paths = fit.filtered.states[:, fit.data.hidden] * fit.data.durations[:, None]
        lesser, greater = np.sort([paths.clip(0).sum(0), -paths.clip(max=0).sum(0)], 0)
        return CLOSE_CALL * float((lesser > NEGATIVE * greater).sum())

    def rules_at(self, fit: Fit) -> Rules:
        """Return the rules that hold the anchors, which a change of scale could else remove."""
        fixed = {e: dict(known) for e, known in self.rules.fixed.items()}
        for e, term in anchors(fit, self.rules).values():
            fixed.setdefault(e, {})[term] = fit.equations[e][term]
        return replace(self.rules, fixed=fixed)

    def is_rewriting(self, fit: Fit) -> bool:
        """Say whether it is the best fit in other coordinates, with any idle terms more."""
        best = self.best
        own, chosen = support(fit.equations), support(best.equations)
        distance = np.square(fit.filtered.errors - best.filtered.errors) / best.filtered.variances
        by_chance = 1 + CLOSE_CALL * max(len(own) - len(chosen), 0)
        if own > chosen:
            return False
        if distance.sum() < by_chance or super().is_rewriting(fit):
            return True
        # Other coefficients vary between runs in other coordinates, which moves the errors.
        shifts = coordinates_of(best, self.rules).shifts(of_free_origin(best, self.rules))
        return bool(best.effects) and any(own == each.support() for each in shifts)

    def simplified(self, fit: Fit) -> Fit:
        """Return a dense fit after shifts and drops, for as long as those lower its score."""
        while True:
            sparsest = coordinates_of(fit, self.rules).sparsest(of_free_origin(fit, self.rules))
            shifted = self._in(fit, sparsest) or fit
            better = min(shifted, fit, key=self.score)
            better = self._fewer(shifted, better) or better
            is_same = support(better.equations) == support(fit.equations)
            if is_same or not self.score(better) < self.score(fit):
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
            shifted = self._in(best, coordinates)
            if shifted and best.effects:  # Other coefficients may vary in other coordinates.
                anew = from_all_varying(self.likelihood, shifted)
                fits = filter(None, [self.likelihood.maximise(shifted), anew])
                shifted = min(fits, key=self.score, default=None)
            if shifted:
                self.keep(shifted)
                # Under chaos, only a refit that raises the process noise survives a drop.
                sparse = self.best_subset(self.linearised(shifted))
                if support(sparse) != support(shifted.equations):
                    self.keep(self._fewer(shifted, shifted) or self.refitted(shifted, sparse))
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


class MisfitSolver(HiddenSolver):
    """Only drops terms from a `first` fit that leaves misfit, whose errors count as fewer."""

    grows = False

    def __init__(self, likelihood: Likelihood, rules: Rules, first: Fit) -> None:
        super().__init__(likelihood, rules, OPERATIONS / 2)
        # The filter forgets in the time that the states take to cross their range. With a longer
        # memory, chaos would let no term go.
        steps = np.diff(first.filtered.states, axis=0)[first.data.durations[:-1] > 0]
        speed = np.nanmax(np.sqrt(np.square(steps).mean(0)) / first.filtered.states.std(0))
        process = max(first.noise.process, float(speed / MEMORY) ** 3)
        self.first = (
            likelihood.maximise(first.changed(noise=first.noise.with_process(process))) or first
        )
        self.values = float(first.data.spare.clip(0).sum())
        self.share = min(float(first.independence.min()), LEAST_COUNT / max(self.values, 1))
        likelihood.variation = likelihood.variation._replace(independence=self.share)

    def score(self, fit: Fit) -> Score:
        """Return the criterion. It holds at one forcing, since with more a filter needs no term."""
        deviance = self.share * (fit.deviance() + cost_of_starts(fit))
        criterion = deviance + self.price(fit.equations, max(self.share * self.values, 1.0))
        return False, fit.noise.process != self.first.noise.process, criterion

    def linearised(self, fit: Fit) -> TrajectoryEvidence:
        evidence = super().linearised(fit)
        evidence.rows *= self.share
        return evidence

    def refitted(self, near: Fit, equations: list[Equation]) -> Fit | None:
        return self.likelihood.maximise(near.changed(equations=equations), TRIAL_STEPS)
