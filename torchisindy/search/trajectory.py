"""Choosing terms by the trajectory likelihood: linear algebra proposes, and real fits decide."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import inf

import numpy as np

from torchisindy.evidence.moments import Dictionaries, Equations
from torchisindy.evidence.protocol import Evidence
from torchisindy.evidence.rows import TOLERANCE
from torchisindy.evidence.trajectory.continuation import (
    CLOSELY,
    FOLLOWS,
    WHITE,
    descend,
    from_exact_starts,
    from_scratch,
    is_stable,
    rank,
)
from torchisindy.evidence.trajectory.evidence import TrajectoryEvidence
from torchisindy.evidence.trajectory.likelihood import Estimate, Fit, Likelihood
from torchisindy.evidence.trajectory.noise import Noise
from torchisindy.language.terms import Equation, count_monomials, in_order, monomials
from torchisindy.search.rules import Rules
from torchisindy.search.selection import CLOSE_CALL, CloseCall, Selection, term_prices
from torchisindy.search.stages import Search, Solution

# The single moves that are really fitted in a round, and the steps that each of them gets.
MOVES, STEPS = 6, 10
# A move is not worth a fit if it is expected to lose by this much.
HOPELESS = 25.0
# Complete dictionaries up to this degree, and this size in all, are starts of their own.
DENSE_DEGREE, DENSE_TERMS = 3, 70
# A record with this many values is long.
LONG = 2000
# The values that a term needs, if the noise is still to be told from the fit.
VALUES_PER_TERM = 3
# The operations that one search may spend, of which a core does about half a billion a second. Past
# them it only drops terms.
BUDGET = 6e9
# Where no law is exact, a simulation this close, as a share of each deviation, is close enough.
RESOLUTION = 3e-3

Support = frozenset[tuple[int, tuple[int, ...]]]


class TrajectorySolver:
    """The `Source` and `Solver` of a search that minimises

        independence * deviance + the sum of the terms' prices

    by adding, dropping and swapping terms. `independence` is 1 at first. If even the best model
    leaves errors that are smooth, there are far fewer independent ones than samples, and the
    search goes on with their share.
    """

    best: Fit

    def __init__(self, likelihood: Likelihood, rules: Rules) -> None:
        self.likelihood, self.rules = likelihood, rules
        self.independence, self.resolution = 1.0, 0.0
        self.fits: dict[Support, Fit] = {}
        self.tries: Counter[Support] = Counter()
        self.dictionaries: Dictionaries = {}
        self.furthest = np.array(inf)
        self._allow()
        self._criteria: dict[tuple[int, float, float], tuple[Fit, bool, float]] = {}
        self.searched = [e for e in range(rules.n_equations) if e not in rules.settled]

    def score(self, fit: Fit) -> tuple[bool, int, float]:
        """Whether it strays, is unstable or has too many terms, its `rank`, and the criterion."""
        key = id(fit), self.independence, self.resolution
        if key not in self._criteria:
            values, required = fit.data.spare.clip(0).sum(), self.rules.required
            degrees = [
                len(t) for e in self.searched for t in fit.equations[e] if t not in required(e)
            ]
            rows = np.array([max(self.independence * values, 1.0)])
            price = term_prices(self.rules, np.array([degrees], int), rows, TOLERANCE).sum()
            unfit = len(degrees) > max(values / VALUES_PER_TERM, 2 * len(self.searched))
            if self.resolution and not unfit:
                strays = (fit.error > self.furthest).any()
                unfit = bool(strays) or not is_stable(fit, self.likelihood)
            self._criteria[key] = (
                fit,
                unfit,
                self.independence * fit.deviance(self.resolution) + price,
            )
        _, unfit, criterion = self._criteria[key]
        return unfit, rank(fit, self.likelihood), criterion

    def _allow(self) -> None:
        self.allowance = self.likelihood.work + BUDGET
        self.likelihood.limit = self.allowance + BUDGET / 2 if self.rules.grows else inf

    def lead(self, fit: Fit) -> float:
        """By how much the best fit beats this one."""
        mine, best = self.score(fit), self.score(self.best)
        return mine[2] - best[2] if mine[:2] == best[:2] else inf

    @property
    def forced(self) -> bool:
        return self.best.noise.process > self.likelihood.no_process

    @property
    def rivals(self) -> list[Fit]:
        """The fits that compete with the best one."""
        return [fit for fit in self.fits.values() if self.lead(fit) < inf]

    def begin(self, guesses: Sequence[Sequence[Equation]]) -> bool:
        """Fit these equations, and sparse ones from complete dictionaries. False if all diverge."""
        for guess in guesses:
            if not self.rules.grows or len(_support(guess)) <= DENSE_TERMS:
                self._keep(from_scratch(self.likelihood, guess))
        # On a long record, a guess that leaves only noise is no local minimum worth escaping.
        sound = self.fits and self.best.independence.min() > WHITE
        if not (sound and self.likelihood.data.spare.sum() > LONG):
            self._from_dense()
        return bool(self.fits)

    def _from_dense(self) -> None:
        rules, room = self.rules, min(DENSE_TERMS, self.likelihood.data.spare.sum() / 2)
        degrees = [
            degree
            for degree in range(1, min(DENSE_DEGREE, rules.max_degree) + 1)
            if rules.grows
            and count_monomials(len(rules.factors), degree) * len(self.searched) <= room
        ]
        for degree in degrees:
            if self.likelihood.work < self.allowance - BUDGET / 3:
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
                selection = self._selection(each, {e: list(dense[e]) for e in self.searched})
                sparse = self._merged(each, selection.refit(selection.best({})))
                noise = each.noise.with_process(1.0)
                self._keep(None if each is fit else each)
                self._keep(descend(likelihood, Estimate(sparse, each.starts, noise)))

    def _keep(self, fit: Fit | None) -> None:
        if fit is not None:
            rival = self.fits.get(support := _support(fit.equations), fit)
            self.fits[support] = min(rival, fit, key=self.score)
            self.best = min(self.fits.values(), key=self.score)

    def evidence(self, search: Search) -> TrajectoryEvidence:
        search.equations = list(self.best.equations)
        return TrajectoryEvidence(self.likelihood, self.best, self.independence)

    @property
    def busy(self) -> bool:
        return bool(self.dictionaries)

    def start(self, search: Search, dictionaries: Dictionaries, evidence: Evidence) -> None:
        self.dictionaries = dictionaries

    def finish(self, search: Search) -> Solution:
        dictionaries, self.dictionaries, fit = self.dictionaries, {}, None
        while fit is not self.best:
            fit, thrifty = self.best, self.likelihood.work > self.allowance
            held = {e: in_order([*terms, *fit.equations[e]]) for e, terms in dictionaries.items()}
            if thrifty:  # A little more work may always go to dropping terms.
                held = {e: in_order(fit.equations[e]) for e in held}
                self.likelihood.limit = max(
                    self.likelihood.limit, self.likelihood.work + BUDGET / 10
                )
            for promising, equations in self._proposals(fit, held, 1 if thrifty else MOVES):
                support = _support(equations)
                # An earlier fit of these terms may have started from a worse place.
                if self.tries[support] < 1 + promising and support != _support(fit.equations):
                    self._try(fit, equations)
                    if self.lead(fit) > HOPELESS:
                        break
        survivors = {e: self.best.equations[e] for e in dictionaries}
        return Solution(dictionaries, survivors, self.evidence(search))

    def close_calls(self) -> dict[int, CloseCall | None]:
        """Where a model that was really fitted drops or swaps one term, and does nearly as well."""
        best, calls = self.best, {}
        chosen = _support(best.equations)
        for support, fit in self.fits.items():
            lost, gained = chosen - support, support - chosen
            if len(lost) == 1 and len(gained) <= 1 and self.lead(fit) < CLOSE_CALL:
                [(e, term)] = lost
                calls[e] = term, next((t for owner, t in gained if owner == e), None)
        return dict(calls)

    def _selection(self, fit: Fit, dictionaries: Dictionaries) -> Selection:
        evidence = TrajectoryEvidence(self.likelihood, fit, self.independence, self.resolution)
        return Selection(evidence.moments(dictionaries), self.rules)

    def _proposals(
        self, fit: Fit, held: Dictionaries, count: int
    ) -> Iterator[tuple[bool, list[Equation]]]:
        """The best subset if the errors were linear in the coefficients, then the best moves."""
        if not any(held.values()):
            return
        selection, current = self._selection(fit, held), dict(enumerate(fit.equations))
        masks = [selection.best(current), selection.worth_keeping(current)]
        masks += selection.neighbours(selection.mask(current), count, HOPELESS)
        for place, mask in enumerate(masks):
            yield place < 2, self._merged(fit, selection.refit(mask))

    def _merged(self, fit: Fit, changed: Equations) -> list[Equation]:
        return [changed.get(e, equation) for e, equation in enumerate(fit.equations)]

    def _try(self, near: Fit, equations: list[Equation]) -> None:
        likelihood, estimate = self.likelihood, Estimate(equations, near.starts, near.noise)
        fit = likelihood.maximise(estimate, STEPS)
        if fit is None or fit.error.max() > max(3 * near.error.max(), FOLLOWS):
            # The linear prediction was too far out for a simulation to find its way back.
            noise = near.noise.with_process(max(0.03, near.noise.process))
            rivals = filter(None, [fit, descend(likelihood, replace(estimate, noise=noise))])
            fit = min(rivals, key=self.score, default=None)
        self.tries[_support(equations)] += 1
        self._keep(fit)

    def review(self, search: Search) -> None:
        if search.open:
            return
        best = self.best
        if best.noise.process:  # Better terms may need less of it.
            self._keep(descend(self.likelihood, best))
        if self.best.noise.process < best.noise.process / 10:
            search.reopen()
        elif not (self.resolution or self.forced) and (share := best.independence.mean()) < WHITE:
            self.independence, self.resolution = float(share), RESOLUTION
            self.furthest = np.hypot(best.error, CLOSELY)
            self._allow()
            self.best = min(self.fits.values(), key=self.score)
            self.tries.clear()
            self._from_dense()
            search.reopen()
        else:
            self.best = from_exact_starts(self.likelihood, self.best)


def _support(equations: Sequence[Equation]) -> Support:
    return frozenset((e, term) for e, equation in enumerate(equations) for term in equation)
