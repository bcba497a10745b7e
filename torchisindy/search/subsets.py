"""Best-subset regression by local search, batched over problems.

Minimises, over the set S of columns,

    rows * log(RSS(S)) + sum of price[j] for j in S

where the logarithm continues as its tangent below `floor`. Gram matrices have a unit diagonal,
with the target first.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from torchisindy.evidence.residuals import deviance

# A change in the criterion smaller than this may be rounding.
LEAST_GAIN = 1e-3


@dataclass
class Subsets:
    """Holds a batch of best-subset problems."""

    gram: np.ndarray
    """(grams, 1 + columns, 1 + columns)."""
    independence: float
    """A column must have this share of its energy outside the others' span."""
    problem: np.ndarray
    """(problems,): the Gram matrix of each, which several may share."""
    rows: np.ndarray
    floor: np.ndarray
    price: np.ndarray
    """(problems, columns), infinite for a column that may not enter."""
    forced: np.ndarray
    """(problems, columns): true for a column that must stay, and is not charged for."""

    def __getitem__(self, which: np.ndarray) -> "Subsets":
        each = (getattr(self, field.name)[which] for field in fields(self)[2:])
        return Subsets(self.gram, self.independence, *each)

    def deviance(self, rss: np.ndarray) -> np.ndarray:
        """Return the first part of the criterion, for sums of squares `rss` (problems, ...)."""
        shape = (-1, *[1] * (rss.ndim - 1))
        return deviance(self.rows.reshape(shape), rss, self.floor.reshape(shape))


@dataclass
class LeastSquares:
    """Least squares on the chosen columns, which are gathered to the front and padded."""

    index: np.ndarray
    """(problems, chosen): their places among the columns."""
    real: np.ndarray
    """(problems, chosen): false for the padding."""
    coefficients: np.ndarray
    root: np.ndarray
    """(problems, chosen, chosen): of the inverse Gram matrix."""
    rss: np.ndarray
    whitened: np.ndarray
    """(problems, chosen, 1 + columns): the target and all columns, in a basis of the chosen."""
    correlation: np.ndarray
    """(problems, columns): with the residual."""
    spare: np.ndarray
    """(problems, columns): the energy outside the chosen columns' span."""

    @property
    def inverse(self) -> np.ndarray:
        return self.root.mT @ self.root

    @property
    def regression(self) -> np.ndarray:
        """Return (problems, chosen, columns): every column regressed on the chosen ones."""
        return self.root.mT @ self.whitened[..., 1:]

    @cached_property
    def variance(self) -> np.ndarray:
        """Return the diagonal of `inverse`."""
        return np.einsum("bij,bij->bj", self.root, self.root)

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """Return `values` (problems, chosen) in their places among (problems, columns)."""
        spread = np.zeros(self.spare.shape)
        spread[_each(spread), self.index] = values * self.real
        return spread


def _each(table: np.ndarray) -> np.ndarray:
    """Return an index (problems, 1), with which each problem picks its own columns of a `table`."""
    return np.arange(len(table))[:, None]


def _gather(s: Subsets, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the chosen columns' places, which of those are not padding, and their inverse root."""
    counts = chosen.sum(1)
    width = max(counts.max(), 1)
    index = np.argsort(~chosen, axis=1, kind="stable")[:, :width].copy()
    real = np.arange(width) < counts[:, None]
    size = s.gram.shape[1]
    rows = (s.problem[:, None] * size + index + 1) * size
    inner = s.gram.take(rows[..., None] + (index[:, None] + 1))
    if not real.all():
        inner *= real[..., None] & real[:, None]
    np.einsum("bii->bi", inner)[...] += np.where(real, 1e-15 * width, 1)
    return index, real, _inverse_root(inner)


def _inverse_root(gram: np.ndarray) -> np.ndarray:
    """Return a root of the inverse of `gram`, which rounding may have made indefinite."""
    from torchisindy.search.kernels import invert_lower

    try:
        return invert_lower(np.linalg.cholesky(gram))
    except np.linalg.LinAlgError:
        energies, axes = np.linalg.eigh(gram)
        least = 1e-14 + 2 * np.maximum(-energies[..., :1], 0)
        return axes.mT / np.sqrt(np.maximum(energies, least))[..., None]


def solve(s: Subsets, chosen: np.ndarray) -> LeastSquares:
    """Return least squares on the `chosen` columns of each problem."""
    index, real, root = _gather(s, chosen)
    whitened = root @ (s.gram[s.problem[:, None], index + 1] * real[..., None])
    target = whitened[:, None, :, 0]
    correlation = s.gram[s.problem, 0] - (target @ whitened)[:, 0]
    spare = s.gram.diagonal(0, 1, 2)[s.problem] - np.einsum("bij,bij->bj", whitened, whitened)
    return LeastSquares(
        index,
        real,
        (target @ root)[:, 0],
        root,
        np.maximum(correlation[:, 0], 0),
        whitened,
        correlation[:, 1:],
        spare[:, 1:],
    )


def moves(s: Subsets, chosen: np.ndarray, fit: LeastSquares) -> np.ndarray:
    """Return the criterion's change by each move, as (problems, 1 + chosen, 1 + columns).

    Entry [i, j] drops the i-th chosen column and adds column j. Index 0 means none.
    """
    count, width = fit.index.shape
    weight = fit.coefficients / fit.variance
    correlation = np.zeros((count, width + 1, chosen.shape[1] + 1))
    spare = np.ones(correlation.shape)
    correlation[:, :, 1:] = fit.correlation[:, None]
    spare[:, :, 1:] = fit.spare[:, None]
    regression = fit.regression
    correlation[:, 1:, 1:] += regression * weight[..., None]
    spare[:, 1:, 1:] += regression**2 / fit.variance[..., None]
    rss = fit.rss[:, None, None] - correlation**2 / np.maximum(spare, s.independence)
    rss[:, 1:] += (fit.coefficients * weight)[..., None]

    change = s.deviance(rss)
    change -= change[:, :1, :1].copy()
    own = _each(chosen), fit.index
    refund = np.where(s.forced[own] | ~fit.real, -np.inf, s.price[own])
    change[:, 1:] -= refund[..., None]
    change[:, :, 1:] += np.where(chosen, np.inf, s.price)[:, None]
    change[spare <= s.independence] = np.inf
    change[:, 0, 1:][chosen.sum(1) >= s.rows - 2] = np.inf
    return change


def descend(s: Subsets, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take the best drop, addition or swap until none helps. Gives the sets and their criteria."""
    chosen, score = chosen.copy(), np.full(len(chosen), np.inf)
    moving = np.arange(len(chosen))
    while len(moving):
        part = s[moving]
        current = chosen[moving]
        fit = solve(part, current)
        reached = part.deviance(fit.rss) + np.where(current & ~part.forced, part.price, 0).sum(1)
        change = moves(part, current, fit).reshape(len(moving), -1)
        # Rounding can promise a gain that does not come, and would then go round in circles.
        helps = (change.min(1) < -LEAST_GAIN) & (reached < score[moving])
        score[moving] = reached
        out, into = np.divmod(change.argmin(1), chosen.shape[1] + 1)
        drops, adds = helps & (out > 0), helps & (into > 0)
        chosen[moving[drops], fit.index[drops, out[drops] - 1]] = False
        chosen[moving[adds], into[adds] - 1] = True
        moving = moving[helps]
    return chosen, score


def best_descent(s: Subsets, starts: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the best sets that descents from these `starts` reach, and their criteria."""
    ends = np.array(starts)
    scores = np.full(ends.shape[:2], np.inf)
    is_new = np.array(are_new(starts))
    ends[is_new], scores[is_new] = descend(s[is_new.nonzero()[1]], ends[is_new])
    best = scores.argmin(0), np.arange(len(starts[0]))
    return ends[best], scores[best]


def are_new(sets: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Mark, for each of the `sets`, the problems in which it is none of those before it."""
    stacked = np.array(sets)
    return [(stacked[:k] != chosen).any(2).all(0) for k, chosen in enumerate(sets)]


def eliminate(s: Subsets, chosen: np.ndarray) -> np.ndarray:
    """Drop columns, the least worth their price first, for as long as that helps."""
    from torchisindy.search.kernels import drop_columns

    index, real, root = _gather(s, chosen)
    whitened = root @ (s.gram[s.problem[:, None], index + 1, 0] * real)[..., None]
    coefficients = (root.mT @ whitened)[..., 0].copy()
    inverse = root.mT @ root
    rss = np.maximum(1 - (whitened**2).sum((1, 2)), 0)
    price = np.where(s.forced, -np.inf, s.price)[_each(chosen), index]
    counts = drop_columns(
        inverse, coefficients, price, index, real.sum(1), rss, s.rows.astype(float), s.floor
    )
    kept = np.zeros_like(chosen)
    kept[_each(kept), index] = np.arange(index.shape[1]) < counts[:, None]
    return kept


def extend(s: Subsets, chosen: np.ndarray, count: int) -> np.ndarray:
    """Add the `count` most promising columns one by one, whether or not they pay their way.

    Each takes one step of Gram and Schmidt, which brings the least squares up to date.
    """
    chosen, each = chosen.copy(), np.arange(len(chosen))
    fit = solve(s, chosen)
    basis, rss, correlation, spare = fit.whitened, fit.rss, fit.correlation, fit.spare
    for _ in range(count):
        energy = np.maximum(spare, s.independence)
        change = s.deviance(rss[:, None] - correlation**2 / energy) + s.price
        change[chosen | (spare <= s.independence)] = np.inf
        best = change.argmin(1)
        room = np.isfinite(change[each, best]) & (chosen.sum(1) < s.rows - 3)
        chosen[each[room], best[room]] = True

        spanned = (basis[each, None, :, 1 + best] @ basis)[:, 0]
        axis = (s.gram[s.problem, 1 + best] - spanned) * (room / energy[each, best] ** 0.5)[:, None]
        basis = np.concatenate([basis, axis[:, None]], axis=1)
        rss = rss - axis[:, 0] ** 2
        correlation = correlation - axis[:, :1] * axis[:, 1:]
        spare = spare - axis[:, 1:] ** 2
    return chosen
