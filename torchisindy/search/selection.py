"""Choose terms by an information criterion, which needs no threshold and knows no units."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from torchisindy.language.terms import Equation, Term, count_monomials
from torchisindy.search import subsets
from torchisindy.search.moments import Equations, Moments
from torchisindy.search.rules import Rules

Supports = Mapping[int, Sequence[Term] | Equation]

# Backward elimination starts from complete dictionaries up to this size.
WIDEST_START = 130
# Terms added on trial, since two or three together can pay where none does alone.
TRIAL_TERMS = 4
# A choice that wins by less than this is not even 50 times likelier than the next best.
CLOSE_CALL = 8.0
# A term's price has a part for the rows, which a chance fit beats once in a thousand times at
# this cap, and a part for each degree, since simple laws are the more common.
ROW_PRICE_CAP, DEGREE_PRICE = 11.0, 2.0


class Selection:
    """The choices that can be made among the columns of `moments`.

    As in the extended BIC, a term's price grows with twice the logarithm of the number of terms
    of its degree or less: the more terms there are like it, the likelier one fits by chance.
    """

    def __init__(self, moments: Moments, rules: Rules) -> None:
        self.rules = rules
        self.known = moments.vector(rules.fixed)
        self.pinned = moments.mask(rules.fixed)
        self.moments = moments = moments.shifted(-self.known)
        gram, self.norms = moments.standardised()
        self.degree = np.full(self.known.shape, -1)
        for row, columns in zip(self.degree, moments.columns, strict=True):
            row[: len(columns)] = [len(term) for _, term in columns]

        rivals = [count_monomials(len(rules.factors), d) for d in range(self.degree.max() + 1)]
        rows = moments.rows
        price = (
            2 * np.log(np.array([*rivals, 1], float))[self.degree]
            + np.log(rules.n_equations)
            + DEGREE_PRICE * self.degree
        )
        price += (np.minimum(2 * np.log(rows), ROW_PRICE_CAP) + rows * np.log1p(moments.tolerance))[
            :, None
        ]
        usable = (self.degree >= 0) & ~self.pinned & (np.einsum("bii->bi", gram)[:, 1:] > 0)
        usable &= (
            moments.mask(
                {
                    e: [t for t in [()] if not rules.allows(e, t) and t not in rules.required(e)]
                    for group in moments.equations
                    for e in group
                }
            )
            == 0
        )
        floor = np.maximum(moments.floor / self.norms[:, 0] ** 2, 1e-100)
        independence = 1e-10 + 300 * moments.precision
        forced = moments.mask(rules.include) & usable
        self.problems = subsets.Subsets(
            gram,
            independence,
            np.arange(len(gram)),
            rows,
            floor,
            np.where(usable, price, np.inf),
            forced,
        )

    @cached_property
    def usable(self) -> np.ndarray:
        return np.isfinite(self.problems.price)

    def mask(self, supports: Supports) -> np.ndarray:
        return self.moments.mask(supports) & self.usable | self.problems.forced

    def best(self, start: Supports, thorough: bool = True) -> np.ndarray:
        """The best set found by descending from `start`, and from complete low-degree sets."""
        s, count = self.problems, len(self.known)
        starts = [self.mask(start)]
        if thorough:
            sizes = np.minimum(s.rows / 2, WIDEST_START)
            wide = [
                self.usable & (self.degree <= d) | s.forced for d in range(2, self.degree.max() + 1)
            ]
            for chosen in wide:
                if (fits := chosen.sum(1) <= sizes).any():
                    starts.append(starts[0].copy())
                    starts[-1][fits] = subsets.eliminate(s[fits], chosen[fits])
        each = np.tile(np.arange(count), len(starts))
        found, score = subsets.descend(s[each], np.concatenate(starts))
        winner = score.reshape(-1, count).argmin(0) * count + np.arange(count)
        chosen, score = found[winner], score[winner]
        trial, trial_score = subsets.descend(
            s, subsets.eliminate(s, subsets.extend(s, chosen, TRIAL_TERMS))
        )
        return np.where((trial_score < score - 1e-3)[:, None], trial, chosen)

    def refit(self, chosen: np.ndarray) -> Equations:
        """Least-squares coefficients for the `chosen` columns, beside the fixed ones."""
        fit = subsets.solve(self.problems, chosen)
        vector = fit.scatter(fit.coefficients) * self.norms[:, :1] / self.norms[:, 1:]
        return self.moments.unpack(vector + self.known, chosen | self.pinned)

    def standard_errors(self, chosen: np.ndarray) -> Equations:
        fit = subsets.solve(self.problems, chosen)
        noise = np.maximum(fit.rss, 1e-16) / np.maximum(self.moments.rows - chosen.sum(1), 1)
        errors = np.sqrt(fit.scatter(fit.variance) * noise[:, None])
        return self.moments.unpack(
            errors * self.norms[:, :1] / self.norms[:, 1:], chosen | self.pinned
        )

    def close_calls(self, chosen: np.ndarray) -> dict[int, tuple[Term, Term | None]]:
        """For each equation in doubt: a chosen term, and what would do nearly as well, if anything."""
        fit = subsets.solve(self.problems, chosen)
        change = subsets.moves(self.problems, chosen, fit)[:, 1:]
        found: dict[int, tuple[Term, Term | None]] = {}
        for problem, slot in zip(*np.nonzero(change.min(2) < CLOSE_CALL), strict=True):
            columns, rival = self.moments.columns[problem], change[problem, slot].argmin() - 1
            e, term = columns[fit.index[problem, slot]]
            found[e] = term, columns[rival][1] if rival >= 0 and columns[rival][0] == e else None
        return found

    def runners_up(self, chosen: np.ndarray, count: int) -> dict[int, list[Term]]:
        """Each equation's strongest rejected terms."""
        fit = subsets.solve(self.problems, chosen)
        gain = fit.correlation**2 / np.maximum(fit.spare, self.problems.independence)
        gain[chosen | ~self.usable] = 0
        found: dict[int, list[Term]] = {e: [] for group in self.moments.equations for e in group}
        for gains, columns, group in zip(
            gain, self.moments.columns, self.moments.equations, strict=True
        ):
            for place in np.argsort(-gains)[: count * len(group)]:
                if gains[place] > 0:
                    found[columns[place][0]].append(columns[place][1])
        return found
