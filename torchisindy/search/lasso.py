"""The Lasso, solved exactly from a Gram matrix."""

from collections.abc import Mapping

import numpy as np

from torchisindy.evidence.moments import RESOLUTION, RIDGE, Equations, Moments
from torchisindy.language.terms import CONSTANT, Equation
from torchisindy.search.rules import Rules

# A column is constant if its variance is below this many roundings of its mean square.
CONSTANT_WITHIN = 200


def solve_lasso(
    gram: np.ndarray, cross: np.ndarray, penalty: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Minimise `b @ gram @ b / 2 - cross @ b + penalty @ abs(b)`, for a diagonal near 1.

    An active-set method: admit the column that most violates optimality, solve with the signs
    held, and stop short where a coefficient would change sign.
    """
    b = start.copy()
    sign = np.sign(start)
    free = penalty == 0
    active = (b != 0) | free
    slack = RESOLUTION * np.abs(cross).max(initial=0)
    for _ in range(20 * len(b) + 20):  # A guard: most columns enter or leave at most once.
        index = np.flatnonzero(active)
        # With dependent columns, the ridge sends a step along their relation until one leaves.
        inner = gram[index[:, None], index] + RIDGE * np.eye(len(index))
        goal = np.linalg.solve(inner, cross[index] - penalty[index] * sign[index])
        flips = (goal * sign[index] <= 0) & ~free[index]
        if flips.any():
            before = np.abs(b[index])
            reach = np.where(flips, before / np.maximum(before + np.abs(goal), 1e-300), np.inf)
            b[index] += reach.min() * (goal - b[index])
            leaving = index[reach.argmin()]
            b[leaving], active[leaving] = 0, False
            continue
        b[index] = goal
        correlation = cross - gram[:, index] @ goal
        violation = np.where(active, -np.inf, np.abs(correlation) - penalty)
        if violation.max(initial=0) <= slack:
            break
        entering = violation.argmax()
        active[entering] = True
        sign[entering] = np.sign(correlation[entering])
    return b


def lasso(
    moments: Moments, rules: Rules, beta: float | np.ndarray, start: Mapping[int, Equation]
) -> Equations:
    """Minimise `RSS / (2 * rows) + beta * sum(deviation * abs(coefficient))` in each equation.

    A column's deviation is that of the population. The constant, which must be the first column,
    and the terms that `rules` include are not penalised.
    """
    known = moments.vector(rules.fixed)
    pinned = moments.mask(rules.fixed)
    grams = moments.shifted(-known).gram / moments.rows[:, None, None]
    vectors = moments.vector(start)
    unpenalised = moments.mask(rules.include)
    betas = np.broadcast_to(beta, len(grams))
    for p, ([e], gram, vector) in enumerate(zip(moments.equations, grams, vectors, strict=True)):
        means = gram[1] / gram[1, 1]
        centred = gram - np.outer(means, gram[1])
        variance = centred.diagonal()[1:]
        varies = variance > CONSTANT_WITHIN * moments.precision * gram.diagonal()[1:]
        usable = np.flatnonzero(varies & ~pinned[p])
        intercept = (rules.allows(e, CONSTANT) or unpenalised[p, 0]) and not pinned[p, 0]
        gram = centred if intercept else gram
        deviation = np.sqrt(variance[usable])
        solution = solve_lasso(
            gram[usable[:, None] + 1, usable + 1] / np.outer(deviation, deviation),
            gram[0, usable + 1] / deviation,
            betas[p] * ~unpenalised[p, usable],
            vector[usable] * deviation,
        )
        vector[:] = 0
        vector[usable] = solution / deviation
        vector[0] = means[0] - means[1:] @ vector if intercept else 0
    return moments.unpack(vectors + known, (vectors != 0) | pinned)
