"""The search for a PDE on the weak form: its source of evidence, and its solver."""

from dataclasses import replace
from math import prod

import numpy as np

from torchisindy.data.fields.tiles import TILE_POINTS, Tile
from torchisindy.evidence.fields.evidence import FieldEvidence, Sums
from torchisindy.evidence.fields.layout import Layout
from torchisindy.evidence.fields.patch import Patch
from torchisindy.evidence.moments import Dictionaries, Equations, with_constant
from torchisindy.evidence.newton import ROUGH_STEPS
from torchisindy.language.terms import CONSTANT, in_order
from torchisindy.search.criterion import under_misfit
from torchisindy.search.direct import BestSubset
from torchisindy.search.field_errors import (
    best_beyond_noise,
    effective,
    leaves_misfit,
    mostly_noise,
    within_noise,
)
from torchisindy.search.field_terms import FieldSearch
from torchisindy.search.selection import Choice, Selection
from torchisindy.search.stages import Search, Solution, merged

# The points that the terms are chosen on. The last stages see all.
SEARCHED_POINTS = 2 * TILE_POINTS
# Weights are stale if a coefficient has since moved by this share. So many stages may renew them.
STALE, REWEIGHINGS = 0.2, 8


class Fields(BestSubset):
    """The `Source` and `Solver` of a search on fields."""

    latest: FieldEvidence
    _searched_rows: FieldEvidence | None = None
    is_fitted = False
    """Whether the survivors have repeated once, so that their residual can be taken for errors."""

    def __init__(
        self, layout: Layout, tiles: list[Tile], patches: list[Patch] | None = None
    ) -> None:
        """The `patches` of an earlier search save working out their columns again."""
        self.layout, self.tiles, self.whole = layout, tiles, False
        share = SEARCHED_POINTS / sum(prod(tile.shape) for tile in tiles)
        count = min(max(int(share * len(tiles)), 2), len(tiles))
        # An irrational stride avoids tiles that lie in a line, or all in the record's quiet end.
        chosen = np.argsort(np.arange(len(tiles)) * 0.618034 % 1)[:count]
        self.patches = patches or [Patch(layout, tiles[k]) for k in sorted(chosen)]

    def smooth_rows(self, search: Search) -> FieldEvidence:
        """Return the evidence of a start with no terms, which sees only the smoothest rows."""
        return FieldEvidence(self.layout, self.patches, [{} for _ in search.equations])

    def fitted_alone(self, search: Search, terms: Dictionaries) -> Search:
        """Return the search at these terms and the required ones, under weights of their own."""
        dictionaries = with_constant({e: [*terms[e], *search.rules.required(e)] for e in terms})
        evidence = self.smooth_rows(search)
        for _ in range(ROUGH_STEPS):
            selection = Selection(evidence.moments(dictionaries), search.rules)
            fitted = selection.refit(selection.mask(terms))
            evidence = self.searched_rows(search.at(merged(search.equations, fitted)), None)
        return search.revised(Choice(fitted), evidence.name)

    def evidence(self, search: Search) -> FieldEvidence:
        tiles = self.tiles if self.whole else None
        self.latest = FieldEvidence(self.layout, self.patches, search.equations, tiles)
        return self.latest

    def searched_rows(self, search: Search, artefacts: Equations | None) -> FieldEvidence:
        """Return the evidence of only those tiles that the terms are chosen on."""
        last = self._searched_rows
        if last is None or artefacts or last.equations != search.equations:
            last = FieldEvidence(self.layout, self.patches, search.equations, None, artefacts)
        self._searched_rows = None if artefacts else last
        return last

    def review(self, search: Search) -> Search:
        """Once the survivors repeat, count the rows as their errors deserve. Then use all tiles."""
        if not (search.open or self.is_fitted):
            self.is_fitted = True
            if not self._stand(search):
                return search.reopened()
        if search.open or self.whole or len(self.patches) == len(self.tiles):
            return search
        assert isinstance(search, FieldSearch)
        self.whole = True
        return replace(search, expanding=False).reopened()

    def _stand(self, search: Search) -> bool:
        """Say whether the survivors leave only noise, and pay when it is counted with care."""
        evidence = self.searched_rows(search, None)
        if any(map(leaves_misfit, evidence.residuals.values())):
            return False
        terms = with_constant({e: search.equations[e] for e in evidence.searched})
        moments = effective(evidence.moments(terms), evidence)
        selection = Selection(evidence.resolved(moments), search.rules)
        chosen = selection.mask(search.current)
        if within_noise(selection, chosen, evidence).any():
            return False
        return np.array_equal(best_beyond_noise(selection, chosen, moments), chosen)

    def _choose(self, search: Search, sums: dict[int, Sums]) -> tuple[Selection, np.ndarray]:
        """Return the choices among the dictionaries, and the best that noise cannot fake."""
        evidence = self.latest
        moments = evidence.of_sums(search.dictionaries, sums, corrected=True)
        if self.is_fitted:
            misfit = [e for e in sums if leaves_misfit(evidence.residuals[e])]
            moments = under_misfit(effective(moments, evidence), search.current, misfit)
        selection = Selection(evidence.resolved(moments), search.rules)
        chosen = selection.best(search.current)
        while True:
            refused = mostly_noise(selection, chosen, list(sums.values()))
            if self.is_fitted and not refused.any():
                chosen = best_beyond_noise(selection, chosen, moments)
                refused = within_noise(selection, chosen, evidence)
            if not refused.any():
                return selection, chosen
            selection.usable &= ~refused
            selection.problems.price[refused] = np.inf
            chosen = selection.best({})

    def finish(self, search: Search) -> Solution:
        dictionaries, evidence, self._evidence = search.dictionaries, self.latest, None
        sums = evidence.sums(dictionaries)
        selection, chosen = self._choose(search, sums)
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
