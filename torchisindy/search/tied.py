"""Choosing terms under constraints, where a tie takes the place of a term.

Under `S' + I' = 0`, the term `S*I` can only enter both equations at once. That tie has one
coefficient, pays one price, and draws on the evidence of both.

An inequality that binds becomes an equality, and the ties are chosen again. Beyond 800 columns,
ties are made only of terms that some equation already uses.
"""

from collections.abc import Sequence

import numpy as np

from torchisindy.evidence.feasible import Feasible
from torchisindy.evidence.moments import Equations, Moments, standardised
from torchisindy.language.terms import Column, Term
from torchisindy.search import subsets
from torchisindy.search.rules import Rules
from torchisindy.search.selection import Selection, Supports

# The most times that terms are chosen anew, once an inequality has been found to bind.
BINDINGS = 3


def selection_of(moments: Moments, rules: Rules, current: Equations) -> Selection:
    """Return a selection among terms, or among ties if there are constraints.

    `moments` must cover the equations that those tie.
    """
    return Tied(moments, rules, current) if rules.constraints else Selection(moments, rules)


class Tied(Selection):
    """Its masks are over ties. A mask of terms must be of the `current` ones, or of none."""

    def __init__(self, moments: Moments, rules: Rules, current: Equations) -> None:
        assert rules.constraints
        self.has_identities = True
        self.groups = [[e for group in moments.equations for e in group]]
        self.constraints, self.current = rules.constraints, current
        plain = Selection(moments, rules)
        self.whole = moments.joined(current)
        real = plain.degree >= 0
        self.plain = plain
        self.fixed, self.pinned = plain.known[real], plain.pinned[real]
        self.required = plain.problems.forced[real]
        [self.gram] = self.whole.shifted(-self.fixed[None]).gram

        # The current terms come first, and then the others by their gradient.
        [steep] = standardised(self.whole.less(current).gram)[0][:, 0, 1:]
        order = np.argsort(-np.abs(steep) - 2 * self.whole.mask(current)[0], kind="stable")
        self.order = order[plain.usable[real][order]]
        self._tie(())
        for _ in range(BINDINGS * any(not row.equal for row in self.constraints.conditions)):
            found = self._least_squares(self.best(current, thorough=False))
            if found is None or found[1] == self.feasible.active:
                break
            self._tie(found[1])

    def _tie(self, active: Sequence[int]) -> None:
        from scipy.sparse import csr_array

        plain, [columns], order = self.plain, self.whole.columns, self.order
        self.feasible = feasible = Feasible(self.constraints, [columns[j] for j in order], active)
        ties = [*feasible.ties.values(), *feasible.other_ties()] or [{}]
        self.members = [order[list(tie)] for tie in ties]
        self.offset = np.zeros(len(columns))
        self.offset[order] = feasible.offset
        entries = [(0, 0, 1.0), *((0, 1 + j, -c) for j, c in enumerate(self.offset) if c)]
        entries += [(i, 1 + order[j], w) for i, tie in enumerate(ties, 1) for j, w in tie.items()]
        rows, places, weights = zip(*entries, strict=True)
        self.mixing = csr_array((weights, (rows, places)), (1 + len(ties), len(self.gram)))
        gram, self.norms = standardised((self.mixing @ (self.mixing @ self.gram).T)[None])

        real = plain.degree >= 0
        price, degree = plain.problems.price[real], plain.degree[real]
        self.usable = np.einsum("bii->bi", gram)[:, 1:] > 0
        self.known = np.zeros(self.usable.shape)
        self.degree = np.array([[degree[each].max(initial=0) for each in self.members]])
        prices = np.array([[price[each].max(initial=0) for each in self.members]])
        self.problems = subsets.Subsets(
            gram,
            plain.problems.independence,
            problem=np.zeros(1, int),
            rows=self.whole.rows,
            floor=np.maximum(self.whole.floor / self.norms[:, 0] ** 2, 1e-100),
            price=np.where(self.usable, prices, np.inf),
            forced=self._within(self.required),
        )

    def _within(self, terms: np.ndarray) -> np.ndarray:
        """Return the independent ties that stay within these terms."""
        inside = np.array([[terms[each].all() for each in self.members]]) & self.usable
        inside[:, len(self.feasible.ties) :] = False
        return inside

    def complete(self, degree: int) -> np.ndarray:
        return super().complete(degree) & self._within(np.ones(len(self.fixed), bool))

    def mask(self, supports: Supports) -> np.ndarray:
        return self._within(self.whole.mask(supports)[0]) | self.problems.forced

    def _terms(self, chosen: np.ndarray) -> np.ndarray:
        terms = self.required | (self.offset != 0)
        for tie in np.flatnonzero(chosen):
            terms[self.members[tie]] = True
        return terms

    def _least_squares(self, chosen: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]] | None:
        """Each column's coefficient, and the inequalities that bind."""
        [columns] = self.whole.columns
        places = np.flatnonzero(self._terms(chosen))
        feasible = Feasible(self.constraints, [columns[j] for j in places])
        start = self.whole.vector(self.current)[0, places]
        hessian = self.gram[np.ix_(1 + places, 1 + places)]
        if found := feasible.minimise(hessian, self.gram[0, 1 + places] - hessian @ start, start):
            vector = self.fixed.copy()
            vector[places] = found[0]
            return vector, tuple(sorted({*found[1], *self.feasible.active}))
        return None

    def refit(self, chosen: np.ndarray) -> Equations:
        """Return the best coefficients that obey. If the `chosen` ties have none, all are used."""
        found = self._least_squares(chosen) or self._least_squares(self.usable)
        if found is None:
            return {e: self.current[e] for e in self.whole.equations[0]}
        return self.whole.unpack(
            found[0][None], ((found[0] != 0) | self.required | self.pinned)[None]
        )

    def standard_errors(self, chosen: np.ndarray, blocks: Sequence[Moments] = ()) -> Equations:
        errors = np.linalg.norm(self._root(chosen), axis=0)
        return self.whole.unpack(errors[None], self.whole.mask(self.current))

    def covariance_roots(self, chosen: np.ndarray) -> list[tuple[list[Column], np.ndarray]]:
        places = np.flatnonzero(self._terms(chosen) & ~self.pinned)
        return [([self.whole.columns[0][j] for j in places], self._root(chosen)[:, places])]

    def _root(self, chosen: np.ndarray) -> np.ndarray:
        """Return an R whose R^T R is the covariance of all columns' coefficients."""
        fit = subsets.solve(self.problems, chosen)
        [norms] = self.norms
        ties = 1 + fit.index[0]
        noise = max(fit.rss[0], 1e-16) / max(self.whole.rows[0] - chosen.sum(), 1)
        moves = (fit.root[0] * fit.real * norms[0] / norms[ties]) @ self.mixing[ties]
        return np.sqrt(noise) * moves[:, 1:]

    def terms_in(self, problem: int, column: int) -> list[Column]:
        return [self.whole.columns[0][j] for j in self.members[column]]

    def runners_up(self, chosen: np.ndarray, fit: subsets.LeastSquares) -> dict[int, list[Term]]:
        return {}
