"""Choose terms where the errors are linear in the coefficients.

The local search starts from the survivors and from complete low-degree dictionaries, and tries four
terms at once before it gives up. The residual cannot usefully fall below what the noise or rounding
allows, which keeps clean data from being fitted to its last digit.

Variables that are never negative may be amounts. Their searches also start from all the terms `x`
and `x*y` of the equation for `x`, which are Lotka and Volterra's.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from torchisindy.evidence.moments import Equations, Moments, standardised
from torchisindy.language.terms import CONSTANT, Column, Term
from torchisindy.search import subsets
from torchisindy.search.criterion import CLOSE_CALL, term_prices
from torchisindy.search.rules import Rules

Supports = Mapping[int, Collection[Term]]
CloseCall = tuple[Term, Term | None]
"""A chosen term, and the term that would do nearly as well. None if no term would too."""

# A dictionary up to this size is cheap to hold whole. All quadratic terms of 14 factors fit in it.
SMALL_DICTIONARY = 130
# Terms added on trial, since with few rows two or three together can pay where none does alone.
TRIAL_TERMS = 4
# Rejected terms that each equation keeps as candidates and parents for the next stage.
RUNNERS_UP = 2


class Choice(NamedTuple):
    """The terms that some equations chose, with their coefficients, and what nearly was chosen."""

    survivors: Equations
    runners_up: Mapping[int, list[Term]] = {}
    close_calls: Mapping[int, CloseCall] = {}


class Selection:
    """The choices that can be made among the columns of `moments`, by the criterion.

    A choice is a mask (problems, columns), which is true for the chosen columns.
    """

    def __init__(self, moments: Moments, rules: Rules) -> None:
        self.known = moments.vector(rules.fixed)
        self.pinned = moments.mask(rules.fixed)
        self.has_identities = bool(rules.function_prices)
        self.rules, self.groups = rules, moments.equations
        self.moments = moments.shifted(-self.known)
        gram, self.norms = standardised(self.moments.gram)
        self.degree = np.full(self.known.shape, -1)
        for row, columns in zip(self.degree, moments.columns, strict=True):
            row[: len(columns)] = [rules.degree(term) for _, term in columns]

        # The constant is often among the columns only to centre the others.
        equations = chain(*moments.equations)
        unwanted = {e: [CONSTANT] for e in equations if not rules.allows(e, CONSTANT)}
        forced = moments.mask(rules.include)
        self.usable = (self.degree >= 0) & ~self.pinned & (gram.diagonal(0, 1, 2)[:, 1:] > 0)
        self.usable &= forced | ~moments.mask(unwanted)
        prices = term_prices(rules, self.degree, moments.rows, moments.tolerance)
        prices = prices * moments.noise_ratio if moments.price is None else moments.price[:, None]
        self.problems = subsets.Subsets(
            gram,
            independence=1e-10 + 300 * moments.precision,
            problem=np.arange(len(gram)),
            rows=moments.rows,
            floor=np.maximum(moments.floor / self.norms[:, 0] ** 2, 1e-100),
            price=np.where(self.usable, prices, np.inf),
            forced=forced & self.usable,
        )

    def mask(self, supports: Supports) -> np.ndarray:
        return self.moments.mask(supports) & self.usable | self.problems.forced

    def complete(self, degree: int) -> np.ndarray:
        return self.usable & (self.degree <= degree) | self.problems.forced

    def best(
        self, start: Supports, thorough: bool = True, others: Iterable[Supports] = ()
    ) -> np.ndarray:
        """Return the best set that a descent reaches from `start`.

        It also descends from what backward elimination leaves of the `others`, and, if it is
        `thorough`, of the complete dictionaries of low degree.
        """
        s = self.problems
        starts = [self.mask(start)]
        wide = [self.complete(degree) for degree in range(2, self.degree.max() + 1) if thorough]
        wide += map(self.mask, others)
        for chosen, is_new in zip(wide, subsets.are_new(wide), strict=True):
            tried = is_new & (chosen.sum(1) <= np.minimum(s.rows / 2, SMALL_DICTIONARY))
            if tried.any():
                starts.append(starts[0].copy())
                starts[-1][tried] = subsets.eliminate(s[tried], chosen[tried])
        found, score = subsets.best_descent(s, starts)

        trial = subsets.eliminate(s, subsets.extend(s, found, TRIAL_TERMS))
        differs = np.flatnonzero((trial != found).any(1))
        trial, trial_score = subsets.descend(s[differs], trial[differs])
        is_better = trial_score < score[differs] - subsets.LEAST_GAIN
        found[differs[is_better]] = trial[is_better]
        return found

    def worth_keeping(self, terms: Supports) -> np.ndarray:
        """Return what backward elimination leaves of `terms`. No other column can enter."""
        chosen = subsets.eliminate(self.problems, self.mask(terms))
        closed = replace(self.problems, price=np.where(chosen, self.problems.price, np.inf))
        return subsets.descend(closed, chosen)[0]

    def best_among(self, terms: np.ndarray) -> np.ndarray:
        """Return the best subset of a mask that descents reach, from all of it and from none."""
        closed = replace(self.problems, price=np.where(terms, self.problems.price, np.inf))
        from_all = subsets.eliminate(closed, terms)
        from_none = subsets.extend(closed, closed.forced, TRIAL_TERMS)
        return subsets.best_descent(closed, [from_all, from_none])[0]

    def neighbours(self, chosen: np.ndarray, count: int, worst: float) -> list[np.ndarray]:
        """Return one problem's `count` best moves and drops that lose less than `worst`."""
        fit = subsets.solve(self.problems, chosen)
        [change] = subsets.moves(self.problems, chosen, fit)
        change[0, 0] = np.inf
        ranked = np.argsort(change, axis=None)[:count].tolist()
        drops = (change.shape[1] * np.argsort(change[:, 0])[:count]).tolist()
        found = []
        for move in dict.fromkeys(ranked + drops):
            out, into = divmod(move, change.shape[1])
            if change[out, into] < worst:
                found.append(moved := chosen.copy())
                moved[0, fit.index[0, out - 1 : out] if out else []] = False
                moved[0, [into - 1] if into else []] = True
        return found

    def prefers(self, fewer: np.ndarray, ratio: float, chosen: np.ndarray) -> bool:
        """Say whether one problem gains by `fewer` terms, if they multiply its RSS by `ratio`."""
        rss = subsets.solve(self.problems, chosen).rss
        rise = self.problems.deviance(ratio * rss) - self.problems.deviance(rss)
        return bool(rise[0] < self.problems.price[chosen & ~fewer].sum())

    def choice(self, chosen: np.ndarray) -> Choice:
        fit = subsets.solve(self.problems, chosen)
        runners_up, close_calls = self.runners_up(chosen, fit), self.close_calls(chosen, fit)
        return Choice(self.refit(chosen), runners_up, close_calls)

    def refit(self, chosen: np.ndarray) -> Equations:
        """Return least-squares coefficients for the `chosen` columns, beside the fixed ones."""
        fit = subsets.solve(self.problems, chosen)
        vector = fit.scatter(fit.coefficients) * self.norms[:, :1] / self.norms[:, 1:]
        return self.moments.unpack(vector + self.known, chosen | self.pinned)

    def standard_errors(self, chosen: np.ndarray, blocks: Sequence[Moments] = ()) -> Equations:
        """Return the classical standard errors, or the sandwich's over `blocks` where larger.

        The sandwich, H^-1 (sum of g g^T) H^-1 for each block's gradient g, holds even where the
        weights are wrong, but is noisy. Angrist and Pischke (2009) advise the larger of the two.
        """
        fit = subsets.solve(self.problems, chosen)
        norms = self.norms
        noise = np.maximum(fit.rss, 1e-16) / np.maximum(self.moments.rows - chosen.sum(1), 1)
        variance = fit.variance * noise[:, None]
        if len(blocks) > 1:
            vector = fit.scatter(fit.coefficients) * norms[:, :1] / norms[:, 1:] + self.known
            slopes = np.stack([block.shifted(-vector).gram[:, 0, 1:] for block in blocks], -1)
            slopes /= (norms[:, :1] * norms[:, 1:])[..., None]
            moves = fit.inverse @ np.take_along_axis(slopes, fit.index[..., None], 1)
            variance = np.maximum(variance, np.square(moves).sum(-1) / (1 - 1 / len(blocks)))
        errors = np.sqrt(fit.scatter(variance)) * norms[:, :1] / norms[:, 1:]
        return self.moments.unpack(errors, chosen | self.pinned)

    def covariance_roots(self, chosen: np.ndarray) -> list[tuple[list[Column], np.ndarray]]:
        """Return each problem's `chosen` columns, and an R whose R^T R is their covariance."""
        fit = subsets.solve(self.problems, chosen)
        noise = np.maximum(fit.rss, 1e-16) / np.maximum(self.moments.rows - chosen.sum(1), 1)
        units = self.norms[:, :1] / np.take_along_axis(self.norms[:, 1:], fit.index, 1)
        roots = fit.root * (np.sqrt(noise)[:, None] * units)[:, None]
        return [
            ([columns[j] for j in index[:count]], root[:, :count])
            for columns, index, root, count in zip(
                self.moments.columns, fit.index, roots, chosen.sum(1), strict=True
            )
        ]

    def close_calls(self, chosen: np.ndarray, fit: subsets.LeastSquares) -> dict[int, CloseCall]:
        """Return the closest call of each equation whose choice is in doubt."""
        change = subsets.moves(self.problems, chosen, fit)[:, 1:]
        if self.has_identities:  # A swap for a term in their span only writes them another way.
            change[:, :, 1:] += np.where(fit.spare > self.problems.independence, 0, np.inf)[:, None]
        found: dict[int, CloseCall] = {}
        for problem, slot in zip(*np.nonzero(change.min(2) < CLOSE_CALL), strict=True):
            e, term = self.terms_in(problem, fit.index[problem, slot])[0]
            swap = change[problem, slot].argmin()
            rivals = self.terms_in(problem, swap - 1) if swap else []
            found[e] = term, next((t for owner, t in rivals if owner == e and t != term), None)
        return found

    def terms_in(self, problem: int, column: int) -> list[Column]:
        """Return the terms that a column stands for, each with its equation."""
        return [self.moments.columns[problem][column]]

    def runners_up(self, chosen: np.ndarray, fit: subsets.LeastSquares) -> dict[int, list[Term]]:
        """Return each equation's strongest rejected terms."""
        gain = fit.correlation**2 / np.maximum(fit.spare, self.problems.independence)
        gain[chosen | ~self.usable] = 0
        found: dict[int, list[Term]] = {e: [] for group in self.moments.equations for e in group}
        for problem, places in enumerate(np.argsort(-gain, axis=1)):
            for place in places[: RUNNERS_UP * len(self.groups[problem])].tolist():
                if gain[problem, place] > 0:
                    e, term = self.moments.columns[problem][place]
                    found[e].append(term)
        return found
