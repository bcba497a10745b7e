"""Searches for a law with hidden states from many starts, adding those states one at a time.

1. Each start links the state to one equation (`links.py`), and a complete dictionary of low degree
   is fitted along the path that this gives.
2. The best six are thinned. A shift `h + b*m(x)` by a monomial m leaves the measured states as they
   are, so shifts that remove a term are taken too.
3. The ordinary search goes on from up to three of those.

Of a long record all this sees a sketch of 1,000 values. The linear starts go first, and settle the
matter if they leave only noise and no other term gets in. A law that is not linear pays 20 more,
since a hidden state lets many such laws mimic a linear one. If the best law leaves misfit, its
errors count as 150, and terms are dropped under a filter of short memory.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from torchisindy.budget import OPERATIONS
from torchisindy.data.observations import Observations
from torchisindy.evidence.trajectory.continuation import FOLLOWS, descend, from_scratch, rank
from torchisindy.evidence.trajectory.fit import Fit
from torchisindy.evidence.trajectory.starts import cost_of_starts
from torchisindy.language.terms import Equation, used_factors
from torchisindy.progress import announce
from torchisindy.search.hidden import HiddenSolver, is_linear
from torchisindy.search.links import Links
from torchisindy.search.rules import Rules
from torchisindy.search.stages import Search
from torchisindy.search.trajectory import likelihood_under
from torchisindy.search.verified import Support, support

# Of the dense fits, so many are simplified, and so many of those start a stepwise search.
SIMPLIFIED, SEARCHED = 6, 3
# Each such search may spend this share of what one on a fully measured record may.
SHARE = 0.25


class Multistart:
    """Its `solver` keeps the fits of all its searches, under one score."""

    def __init__(self, search: Search, data: Observations) -> None:
        self.search, self.rules = search, search.rules
        self.likelihood = likelihood_under(self.rules, data)
        self.solver = self._solver(self.rules)

    def run(self, guesses: Iterable[list[Equation]]) -> HiddenSolver:
        """Search from any `guesses`, and then with more hidden states for as long as that helps."""
        rules, solver, data = self.rules, self.solver, self.likelihood.data
        absent = np.flatnonzero(data.hidden).tolist()
        for equations in guesses:
            if set(absent).intersection(used_factors(equations)):
                self._search_from(from_scratch(self.likelihood, equations), rules)
        is_required = set(absent).intersection(used_factors(map(rules.required, rules.searched)))
        if not is_required:
            self._without(absent)

        base = None
        while absent:
            h = self._next_state(absent)
            absent.remove(h)
            announce(f"looking for the hidden state {data.signature.variables[h]}")
            before = solver.best if solver.fits else None
            base = self._adding(h, absent, base)
            if base is None or (solver.best is before and not is_required):
                break
        return solver

    def _solver(self, rules: Rules) -> HiddenSolver:
        return HiddenSolver(self.likelihood, rules, SHARE * OPERATIONS)

    def _next_state(self, absent: list[int]) -> int:
        """Return the first of the `absent` states, or one that a required term links up."""
        known = [e for e in self.rules.searched if e not in absent]
        linked = ({*absent} & {*term} for e in known for term in self.rules.required(e))
        return next((each.pop() for each in linked if len(each) == 1), absent[0])

    def _without(self, absent: list[int]) -> None:
        """Fit the other states alone, and search on if they seem to leave only noise."""
        branch = self._solver(without_states(self.rules, absent))
        branch.consider_dense()
        if branch.fits:
            self.solver.keep(branch.best)
            if _leaves_only_noise(branch.best):
                self._search_from(branch.best, branch.rules)

    def _adding(self, h: int, absent: list[int], base: Fit | None) -> Fit | None:
        """Search with the state `h` added to those of the `base`. Return the best such fit."""
        rules = without_states(self.rules, absent)
        linear = Links(self.likelihood, replace(rules, max_degree=1), h, base)
        self.likelihood.effort.limit = np.inf
        found = self._search_from_best(linear.fits(1), rules, 1, only_if_white=True)
        if not self._is_settled():
            links = Links(self.likelihood, rules, h, base)
            for power in (1, 2):
                found += self._search_from_best(links.fits(power), rules, SEARCHED)
        return min(found, key=self.solver.score, default=None)

    def _is_settled(self) -> bool:
        """Say whether a linear law leaves only noise, and no other term has got into it."""
        if not self.solver.fits:
            return False
        best = self.solver.best
        return is_linear(best) and _leaves_only_noise(best) and best.error.max() < FOLLOWS

    def _search_from_best(
        self, rough: list[Fit], rules: Rules, searched: int, only_if_white: bool = False
    ) -> list[Fit]:
        """Simplify the first `rough` fits, search on from so many, and return where they end."""
        branch = self._solver(rules)
        pairs = []
        for each in rough[:SIMPLIFIED]:
            self.likelihood.effort.limit = np.inf
            dense = descend(self.likelihood, each) if each.noise.process else each
            if dense is None or (only_if_white and not _leaves_only_noise(dense)):
                continue
            if self._could_win(dense):
                sparse = branch.simplified(dense)
                pairs.append((sparse, dense))
                self.solver.keep(sparse)
        distinct: dict[Support, tuple[Fit, Fit]] = {}
        for sparse, dense in sorted(pairs, key=lambda pair: branch.score(pair[0])):
            distinct.setdefault(support(sparse.equations), (sparse, dense))
        ends = [
            self._search_from(sparse, rules)
            for sparse, dense in list(distinct.values())[:searched]
            if sparse is self.solver.best or self._could_win(dense)
        ]
        self.likelihood.effort.limit = np.inf
        return list(filter(None, ends))

    def _could_win(self, dense: Fit) -> bool:
        """Say whether some of a dense fit's terms could beat the best, if they cost nothing."""
        solver = self.solver
        if not solver.fits or rank(solver.best) or not solver.best.white:
            return True
        return dense.deviance() + cost_of_starts(dense) < solver.score(solver.best)[2]

    def _search_from(self, fit: Fit | None, rules: Rules) -> Fit | None:
        """Run the stage loop from a fit, and return where it ends."""
        branch = self._solver(rules)
        branch.keep(fit)
        if not branch.fits:
            return None
        branch.run(replace(self.search, rules=rules))
        for _, each in branch.fits.values():
            self.solver.keep(each)
        return branch.best


def _leaves_only_noise(fit: Fit) -> bool:
    return fit.white and not fit.is_forced


def without_states(rules: Rules, absent: list[int]) -> Rules:
    """Return the rules under which the `absent` states have no terms, and are in none."""
    inputs_of = rules.vocabulary.inputs_of
    forgotten = {f for f in range(len(rules.vocabulary)) if inputs_of(f).intersection(absent)}
    return replace(rules, forgotten=rules.forgotten | forgotten, settled=frozenset(absent))
