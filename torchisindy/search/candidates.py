"""Each candidate term as it stands beside the survivors, which is how an optimizer should see it.

Monomials are nearly collinear, so a child's own gradient says little, and a first-order optimizer
crawls. With H the loss's Hessian and S the survivors, the *orthogonalised* child is

    child - S @ p,    where p = H[S, S]^-1 H[S, child]

Its coefficient can move without disturbing the survivors' fit. Alone it would lower the residual
sum of squares by `gradient^2 / energy`, as in orthogonal least squares (Chen, Billings and Luo,
1989).

The steepest children are admitted with the divisors of the first few, and degrees above the lowest
that pays wait for a later stage. Under a user's loss, only children that already pay are
orthogonalised. The others bear the penalty of a plain Lasso, or an encoder would drift to make use
of each new one. Where no child pays, those of a high degree stay out, since a rollout would amplify
their jitter.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np

from torchisindy.evidence.moments import Dictionaries, Equations, Moments, standardised
from torchisindy.language.algebra import MAX_DEGREE
from torchisindy.language.terms import Equation, Term, divisors
from torchisindy.search.rules import Rules
from torchisindy.search.selection import Selection

# Noise alone gives a term far more than this share of its price. Less is rounding.
UNSEEN = 1e-5
# A term does nearly as well as another with this share of its gain, which is half its gradient.
NEARLY = 0.25


class Child(NamedTuple):
    """Describes a candidate term, less its projection on the survivors."""

    projection: dict[Term, float]
    energy: float
    """Of what the projection leaves."""
    gain: float
    """The fall in the residual sum of squares if this term alone were added."""
    price: float
    """The fall that `Selection` would ask of it."""


Children = dict[int, dict[Term, Child]]


def orthogonalise(
    moments: Moments, rules: Rules, current: Equations, anchors: Dictionaries
) -> Children:
    """Return the usable columns of `moments`, each less its projection on its equation's `anchors`.

    The anchors are left out, and so is any column that they span.
    """
    selection = Selection(moments, rules)
    residuals = moments.less(current)
    grams, norms = standardised(residuals.gram)
    price = _prices(selection, residuals.gram[:, 0, 0])
    least = selection.problems.independence
    found = {}
    for p, (gram, norm) in enumerate(zip(grams, norms, strict=True)):
        for e, place in moments.places[p].items():
            usable = [term for term in place if selection.usable[p, place[term]]]
            on = [term for term in usable if term in anchors[e]]
            others = [term for term in usable if term not in anchors[e]]
            s, c = (np.array([place[term] + 1 for term in each], int) for each in (on, others))
            cross = gram[np.ix_(s, c)]
            shares = np.linalg.solve(gram[np.ix_(s, s)] + 1e-3 * least * np.eye(len(s)), cross)
            spare = 1 - (shares * cross).sum(0)
            slope = gram[0, c] - gram[0, s] @ shares
            projections = (shares.T * norm[c, None] / norm[s]).tolist()
            found[e] = {
                term: Child(
                    dict(zip(on, projections[j], strict=True)),
                    float(spare[j] * norm[c[j]] ** 2),
                    float((slope[j] * norm[0]) ** 2 / spare[j]),
                    float(price[p, c[j] - 1]),
                )
                for j, term in enumerate(others)
                if spare[j] > least
            }
    return found


def prices(moments: Moments, rules: Rules, current: Equations) -> dict[int, float]:
    """Return, for each equation, the most that is asked of any column in its problem."""
    selection = Selection(moments, rules)
    price = _prices(selection, moments.residual(current))
    highest = np.where(selection.usable.any(1), (price * selection.usable).max(1), price.max(1))
    return {e: float(p) for group, p in zip(moments.equations, highest, strict=True) for e in group}


def _prices(selection: Selection, residual: np.ndarray) -> np.ndarray:
    """Return the prices (problems, columns), as falls in the residual sum of squares."""
    rows = selection.moments.rows[:, None]
    floor = selection.moments.floor
    return -np.maximum(residual, floor)[:, None] * np.expm1(-selection.problems.price / rows)


def degree_in_reach(candidates: dict[Term, Child], survivors: Equation) -> int:
    """Return the lowest degree at which a candidate pays, and does nearly as well as any.

    Higher powers can wait. As stand-ins for a missing simple term they are hard to get rid of, and
    can make a rollout diverge.
    """
    best = max((c.gain for c in candidates.values()), default=0)
    good = (len(term) for term, c in candidates.items() if c.gain > max(c.price, NEARLY * best))
    return max(2, min(good, default=MAX_DEGREE), *map(len, survivors))


def steepest(candidates: dict[Term, Child], count: int) -> dict[Term, Child]:
    """Return the `count` steepest for their price, and the divisors of the first few."""
    seen = {term: c.gain / c.price for term, c in candidates.items() if c.gain > UNSEEN * c.price}
    ranked = sorted(seen, key=seen.__getitem__, reverse=True)
    # In `x - x^3`, the gradient of `x` can vanish until `x^3` is in.
    lower = chain(*map(divisors, ranked[: count // 4]))
    return {term: candidates[term] for term in chain(ranked[:count], lower) if term in seen}
