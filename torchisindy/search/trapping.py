"""Trapping regions of quadratic flows (Schlegel and Noack, 2015, J. Fluid Mech. 765).

If the quadratic terms conserve energy, then about any centre m, with y = x - m,

    d/dt |y|^2 / 2 = y . f(m) + y . S y,    S = the symmetric part of the Jacobian at m

If S has only negative eigenvalues, the largest being -r, then every orbit approaches the ball of
radius |f(m)| / r. Both m and any change in the coefficients are found by driving the positive part
of S + margin * I to zero, as in trapping SINDy (Kaptanoglu and others, 2021, arXiv:2105.01843).

The margin is about one over the record's duration.
"""

from collections.abc import Sequence
from math import prod

import numpy as np

from torchisindy.evidence.feasible import Feasible, free_columns, obeys
from torchisindy.evidence.moments import TYPICAL_PRICE, Moments
from torchisindy.language.terms import Equation, columns_of, stepped
from torchisindy.search.rules import Rules

# The margins that are tried for a centre, in multiples of the slowest rate that matters.
MARGINS = (1000, 100, 10, 1, 0.01)
# The penalty's weights, from a nudge to a wall.
WEIGHTS = 10.0 ** np.arange(-2, 13)
# This pull keeps a centre from running off, in directions that hardly matter.
TETHER = 1e-3


class Trap:
    """Seeks the trapping region of some equations."""

    def __init__(self, equations: Sequence[Equation], size: float, rate: float) -> None:
        """`size` is the state's, and `rate` one over the record's duration."""
        self.equations, self.size, self.rate = equations, size, rate
        self.columns = columns_of(equations)
        self.coefficients = np.array([equations[e][term] for e, term in self.columns])
        # Column j adds its coefficient times m[k] to J[e, i]. The last entry of m is a 1.
        entries = [
            (j, e, term[place], term[1 - place] if len(term) == 2 else -1)
            for j, (e, term) in enumerate(self.columns)
            for place in range(len(term))
        ]
        self.j, self.e, self.i, self.k = np.array(entries, int).reshape(-1, 4).T

    def symmetric(self, c: np.ndarray, centre: np.ndarray) -> np.ndarray:
        jacobian = np.zeros((len(centre),) * 2)
        np.add.at(jacobian, (self.e, self.i), c[self.j] * np.append(centre, 1)[self.k])
        return (jacobian + jacobian.T) / 2

    def penalty(
        self, c: np.ndarray, centre: np.ndarray, margin: float
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the penalty, with its gradients by the coefficients and by the centre."""
        rates, axes = np.linalg.eigh(self.symmetric(c, centre))
        excess = (rates / margin + 1).clip(0)
        slope = ((axes * excess) @ axes.T / margin)[self.e, self.i]
        by_c = np.bincount(self.j, slope * np.append(centre, 1)[self.k], len(c))
        by_centre = np.bincount(self.k + 1, slope * c[self.j], len(centre) + 1)[1:]
        return float(excess @ excess / 2), by_c, by_centre

    def region(self, start: np.ndarray) -> tuple[np.ndarray, float] | None:
        """Return the centre and radius of the smallest ball that is found, if any is."""
        found = []
        for margin in MARGINS:
            _, centre = self.descend(np.zeros((len(self.columns), 0)), start, margin, [1.0])
            if (rate := -np.linalg.eigvalsh(self.symmetric(self.coefficients, centre))[-1]) > 0:
                rates = [
                    sum(c * prod(centre[list(t)]) for t, c in each.items())
                    for each in self.equations
                ]
                found.append((centre, float(np.linalg.norm(rates) / rate)))
        return min(found, key=lambda ball: ball[1], default=None)

    def descend(
        self, root: np.ndarray, centre: np.ndarray, margin: float, weights: Sequence[float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a short w, and a centre, for which the coefficients plus `root @ w` trap."""
        from scipy.optimize import minimize

        count = root.shape[1]
        margin = margin * self.rate

        def objective(z: np.ndarray, weight: float) -> tuple[float, np.ndarray]:
            w = z[:count]
            m = z[count:]
            value, by_c, by_m = self.penalty(self.coefficients + root @ w, self.size * m, margin)
            slope = np.r_[w + weight * by_c @ root, TETHER * m + weight * self.size * by_m]
            return (w @ w + TETHER * m @ m) / 2 + weight * value, slope

        z = np.r_[np.zeros(count), centre / self.size]
        for weight in weights:
            z = minimize(objective, z, (weight,), "L-BFGS-B", True, options={"maxiter": 500}).x
            w = z[:count]
            centre = self.size * z[count:]
            if (
                np.linalg.eigvalsh(self.symmetric(self.coefficients + root @ w, centre))[-1]
                < -margin / 2
            ):
                break
        return w, centre


def trapped(
    moments: Moments, equations: list[Equation], rules: Rules, trap: Trap, start: np.ndarray
) -> tuple[list[Equation], np.ndarray]:
    """Return the nearest equations that have a trapping region, with its centre.

    They may gain damping.
    """
    constraints = rules.constraints
    current = dict(enumerate(equations))
    options = []
    assert constraints
    damped = [{(e,): 0.0} | each if rules.allows(e, (e,)) else each for e, each in current.items()]
    moments = moments.joined(current)
    [gram], [places] = moments.gram, moments.places
    gram = gram * moments.rows / np.maximum(moments.residual(current), moments.floor)
    for held in [equations, damped][: 1 + (damped != equations)]:
        trap = Trap(held, trap.size, trap.rate)
        free = free_columns(constraints, held)
        index = [1 + places[e][term] for e, term in free]
        root = np.zeros((len(trap.columns), len((feasible := Feasible(constraints, free)).ties)))
        root[[column in feasible.place for column in trap.columns]] = feasible.whitened(
            gram[np.ix_(index, index)]
        )
        # Each step is a share of the residual, so that a weight of 1 is a nudge at any length.
        w, centre = trap.descend(root * np.sqrt(moments.rows), start, 1.0, WEIGHTS.tolist())
        step = root @ w * np.sqrt(moments.rows)
        moved = stepped(held, trap.columns, step)
        values = trap.coefficients + step
        if np.linalg.eigvalsh(trap.symmetric(values, centre))[-1] < 0 and obeys(constraints, moved):
            options.append(
                (float(moments.rows[0] * w @ w) + TYPICAL_PRICE * len(free), moved, centre)
            )
    return min(options, key=lambda option: option[0])[1:] if options else (equations, start)
