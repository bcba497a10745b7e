"""The search for a PDE: its candidates, its source of evidence, and its solver."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from math import prod

import numpy as np

from torchisindy.data.fields.tiles import TILE_POINTS, Tile
from torchisindy.evidence.fields.evidence import FieldEvidence, Sums
from torchisindy.evidence.fields.patch import Layout, Patch
from torchisindy.evidence.fields.residual import Residual
from torchisindy.evidence.misfit import EXCESS
from torchisindy.evidence.moments import Equations, Moments, with_constant
from torchisindy.evidence.protocol import Evidence
from torchisindy.language.calculus import Calculus
from torchisindy.language.terms import CONSTANT, Term, divisors, in_order, multiply, without
from torchisindy.search.criterion import FEW, under_misfit
from torchisindy.search.direct import BestSubset
from torchisindy.search.selection import Selection
from torchisindy.search.stages import Search, Solution

# All terms up to some degree are candidates, if they are no more than these: at first, and later.
FIRST, LATER = 24, 90
# The points that the terms are chosen on. The last stages see all.
SEARCHED_POINTS = 2 * TILE_POINTS
# Terms are refused together if noise makes up this share of some combination of them.
MOSTLY_NOISE = 0.75
# The degrees of freedom of what terms remove beyond the noise. Up to a typical price, the deviance
# is then within a quarter of that of independent errors.
FREEDOM = 30.0
# Weights are stale if a coefficient has since moved by this share. So many stages may renew them.
STALE, REWEIGHINGS = 0.2, 8


@dataclass(frozen=True, kw_only=True)
class FieldSearch(Search):
    """A child has one more field, or one more derivative."""

    calculus: Calculus
    expanding: bool = True

    def candidates(self, evidence: Evidence) -> dict[int, list[Term]]:
        rules = self.rules
        whole = self._whole() if self.expanding else []
        found = {}
        for e in self.open:
            near = [*self.equations[e], *self.runners_up.get(e, ())]
            children = chain(*map(self._relatives, self.equations[e] if self.expanding else ()))
            allowed = (term for term in chain(whole, near, children) if rules.allows(e, term))
            found[e] = [*self.equations[e], *rules.required(e), *allowed]
        return with_constant(found)

    def _whole(self) -> list[Term]:
        """Return every derivative of a field, and all terms of as high a degree as fits."""
        rules = self.rules
        room = LATER if self.stages else FIRST
        by_degree: list[set[Term]] = [{CONSTANT}]
        steps = [(f, rules.degree((f,))) for f in rules.factors]
        for degree in range(1, rules.max_degree + rules.max_derivative + 1):
            new = {multiply(t, f) for f, k in steps if k <= degree for t in by_degree[degree - k]}
            new = set(filter(rules.is_small, new))
            if degree > 3 and len(new) + sum(map(len, by_degree)) > room:
                break
            by_degree.append(new)
        terms = list(chain(*by_degree))
        jets = self.calculus.jets
        return terms + [
            (f,) for f in rules.factors if f < len(jets) and jets[f].source < self.calculus.evolving
        ]

    def _relatives(self, term: Term) -> Iterator[Term]:
        yield from divisors(term)
        yield from (multiply(term, f) for f in self.rules.factors if f not in self.rules.orders)
        for f in set(term):
            for axis in range(len(self.calculus.none)):
                # The product rule makes siblings: u*u_xx and u_x^2 come together.
                lower = self.calculus.derivative(f, axis, -1)
                parents = [term] + ([] if lower is None else [multiply(without(term, f), lower)])
                for parent, g in [(each, g) for each in parents for g in set(each)]:
                    if (slope := self.calculus.derivative(g, axis)) is not None:
                        yield multiply(without(parent, g), slope)

    def surroundings(self, evidence: Evidence, equations: Sequence[int]) -> dict[int, list[Term]]:
        return replace(self, open=list(equations), expanding=True).candidates(evidence)

    @property
    def _exhaustive(self) -> bool:
        return True  # There is nothing further to look ahead to.


class Fields(BestSubset):
    """The `Source` and `Solver` of a search on fields."""

    latest: FieldEvidence
    is_fitted = False
    """Whether the survivors have repeated once, so that their residual can be taken for errors."""

    def __init__(self, layout: Layout, tiles: list[Tile]) -> None:
        self.layout, self.tiles, self.whole = layout, tiles, False
        share = SEARCHED_POINTS / sum(prod(tile.shape) for tile in tiles)
        count = min(max(int(share * len(tiles)), 2), len(tiles))
        # An irrational stride avoids tiles that lie in a line, or all in the record's quiet end.
        chosen = np.argsort(np.arange(len(tiles)) * 0.618034 % 1)[:count]
        self.patches = [Patch(layout, tiles[k]) for k in sorted(chosen)]

    def evidence(self, search: Search) -> FieldEvidence:
        tiles = self.tiles if self.whole else None
        self.latest = FieldEvidence(self.layout, self.patches, search.equations, tiles)
        return self.latest

    def searched_rows(self, search: Search, artefacts: Equations | None) -> FieldEvidence:
        """Return the evidence of only those tiles that the terms are chosen on."""
        return FieldEvidence(self.layout, self.patches, search.equations, None, artefacts)

    def review(self, search: Search) -> Search:
        """Once the survivors repeat, count the rows as their errors deserve. Then use all tiles."""
        if not (search.open or self.is_fitted):
            self.is_fitted = True
            residuals = self.evidence(search).residuals.values()
            is_noise = not any(each.inflation > EXCESS or leaves_misfit(each) for each in residuals)
            if not (is_noise and self._pays_beyond_noise(search)):
                return search.reopened()
        if search.open or self.whole or len(self.patches) == len(self.tiles):
            return search
        assert isinstance(search, FieldSearch)
        self.whole = True
        return replace(search, expanding=False).reopened()

    def _pays_beyond_noise(self, search: Search) -> bool:
        selection, chosen, _ = self.solved
        is_whole = len(selection.groups) == len(search.rules.searched)
        return is_whole and np.array_equal(_best_beyond_noise(*self.solved), chosen)

    def finish(self, search: Search) -> Solution:
        dictionaries, evidence, self._evidence = search.dictionaries, self.latest, None
        sums = evidence.sums(dictionaries)
        moments = evidence.of_sums(dictionaries, sums, corrected=True)
        if self.is_fitted:
            misfit = [e for e in dictionaries if leaves_misfit(evidence.residuals[e])]
            moments = under_misfit(effective(moments, evidence), search.current, misfit)
        selection = Selection(evidence.resolved(moments), search.rules)
        chosen = selection.best(search.current)
        while (refused := _mostly_noise(selection, chosen, list(sums.values()))).any():
            selection.usable &= ~refused
            selection.problems.price[refused] = np.inf
            chosen = selection.best({})
        self.solved = selection, chosen, moments
        if self.is_fitted:
            chosen = _best_beyond_noise(*self.solved)
        # The correction for noise is weaker among many columns, so the survivors get their own.
        choice = selection.choice(chosen)
        kept = {e: in_order(terms) or [CONSTANT] for e, terms in choice.survivors.items()}
        own = {e: sums[e].of([list(dictionaries[e]).index(term) for term in kept[e]]) for e in kept}
        final = Selection(evidence.of_sums(kept, own, corrected=True), search.rules)
        survivors = final.refit(final.mask(choice.survivors))
        moved = [
            e
            for e, equation in survivors.items()
            if any(
                abs(c - search.equations[e].get(t, 0)) > STALE * abs(c) for t, c in equation.items()
            )
        ]
        unsettled = moved if len(search.stages) < REWEIGHINGS else []
        return Solution(dictionaries, choice._replace(survivors=survivors), evidence, unsettled)


def leaves_misfit(residual: Residual) -> bool:
    """Say whether a residual is more than noise, and than chance would make of so few rows."""
    return residual.excess > EXCESS + 10 / residual.count**0.5


def effective(moments: Moments, evidence: FieldEvidence) -> Moments:
    """Return the moments with the effective number of rows that fitted equations leave."""
    inflation = np.array([evidence.residuals[e].inflation for [e] in moments.equations])
    rows = np.maximum(moments.rows / inflation, np.minimum(moments.rows, FEW))
    return replace(moments, rows=rows)


def _best_beyond_noise(selection: Selection, chosen: np.ndarray, moments: Moments) -> np.ndarray:
    """Return the best of the `chosen` terms, if what they remove has few degrees of freedom.

    What a grid leaves unresolved, as at a shock, is no noise, and enough terms can remove it all.
    For squares that exceed the least by E times the noise's variance, the deviance is therefore

        FREEDOM * log(1 + E / FREEDOM)
    """
    rows = np.minimum(moments.rows, FREEDOM)
    least = moments.residual(selection.refit(chosen))
    gram = moments.gram.copy()
    variance = np.maximum(least, moments.floor) / moments.rows
    gram[:, 0, 0] += rows * variance - least
    beyond = replace(moments, gram=gram, rows=rows, floor=rows * variance)
    return Selection(beyond, selection.rules).best_among(chosen)


def _mostly_noise(selection: Selection, chosen: np.ndarray, sums: list[Sums]) -> np.ndarray:
    """Mark the dearest term of any combination that is mostly noise, such as u_x + v_y.

    Once the noise is taken out, nothing is left to hold its coefficient.
    """
    from scipy.linalg import eigh

    refused = np.zeros_like(chosen)
    for p, (gram, noise, _) in enumerate(sums):
        places = np.flatnonzero(chosen[p] & ~selection.problems.forced[p])
        if len(places):
            block = np.ix_(1 + places, 1 + places)
            norms = np.sqrt(gram.diagonal()[1 + places])
            units = np.outer(norms, norms)
            shares, axes = eigh(
                noise[block] / units, gram[block] / units + 1e-12 * np.eye(len(places))
            )
            involved = places[np.abs(axes[:, -1]) > 0.3 * np.abs(axes[:, -1]).max()]
            refused[p, max(involved, key=selection.problems.price[p].__getitem__)] = (
                shares[-1] > MOSTLY_NOISE
            )
    return refused
