"""Changes of coordinates for a hidden state, which leave what is measured as it is.

A hidden state h is known only up to such changes. Two kinds keep equations polynomial:

    g = a h            a change of scale, which changes no term
    g = h + b m(x)     a shift by a monomial m in the other states, which can remove terms
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import comb

import numpy as np

from torchisindy.evidence.trajectory.fit import Estimate
from torchisindy.language.terms import (
    Column,
    Equation,
    Term,
    columns_of,
    monomials,
    multiply,
    without,
)

# A term that makes less than this share of its equation's rate counts as absent.
FAINT = 0.01
# The sparsity must improve by this much of a term for a shift to be taken.
LEAST_GAIN = 0.05

Powers = dict[Column, np.ndarray]
"""Each coefficient as a polynomial in the size of a shift, lowest power first."""


def scale_power(column: Column, h: int) -> int:
    """Return the power of `a` by which g = a h multiplies the coefficient of a column."""
    e, term = column
    return (e == h) - term.count(h)


def rescaled(estimate: Estimate, h: int, a: float) -> Estimate:
    """Return the same estimate in terms of a * h."""
    equations = [
        {term: c * a ** scale_power((e, term), h) for term, c in equation.items()}
        for e, equation in enumerate(estimate.equations)
    ]
    by_state = np.where(np.arange(estimate.starts.shape[1]) == h, a, 1.0)
    each = {c: e.scaled(a ** scale_power(c, h)) for c, e in estimate.effects.each.items()}
    return estimate.changed(
        equations=equations,
        starts=estimate.starts * by_state,
        noise=replace(estimate.noise, leverage=estimate.noise.leverage * by_state**2),
        near=None if estimate.near is None else estimate.near * by_state,
        effects=replace(estimate.effects, each=each),
    )


class Coordinates:
    """Equations, with the values of their factors along the record, which weigh the terms."""

    def __init__(
        self, estimate: Estimate, factors: np.ndarray, is_flow: bool, max_degree: int
    ) -> None:
        """`factors` (samples, factors) begins with the states."""
        self.estimate, self.factors = estimate, factors
        self.is_flow, self.max_degree = is_flow, max_degree

    def size(self, state: int) -> float:
        """Return the root mean square of a state along the record."""
        return float(np.sqrt(np.square(self.factors[:, state]).mean()))

    def shares(self) -> dict[Column, float]:
        """Return the size of each term with its coefficient, over that of its equation's sum."""
        equations = self.estimate.equations
        columns = columns_of(equations)
        if not columns:
            return {}
        degree = max(len(term) for _, term in columns)
        places = np.array([term + (-1,) * (degree - len(term)) for _, term in columns], int)
        padded = np.vstack([self.factors.T, np.ones(len(self.factors))])
        parts = padded[places].prod(1) * np.array([[equations[e][term]] for e, term in columns])
        owners = np.array([e for e, _ in columns])
        sums = np.linalg.norm((owners == np.arange(len(equations))[:, None]) @ parts, axis=1)
        shares = np.linalg.norm(parts, axis=1) / (sums[owners] + 1e-300)
        return dict(zip(columns, shares.tolist(), strict=True))

    def support(self) -> frozenset[Column]:
        """Return the terms that are more than rounding."""
        return frozenset(column for column, share in self.shares().items() if share > 1e-9)

    def density(self) -> float:
        """Return a smooth count of the terms, in which those of higher degree weigh more."""
        shares = self.shares()
        weights = 1 + np.array([len(term) for _, term in shares]) / 4
        counts = np.log1p((np.array([*shares.values()]) / FAINT) ** 2) / -np.log(FAINT**2)
        return float(weights @ counts)

    def sparsest(self, hidden: Sequence[int]) -> "Coordinates":
        """Return the coordinates that shifts reach, each of which removes a term."""
        best, least = self, self.density()
        while True:
            scored = [(each.density(), each) for each in best.shifts(hidden)]
            density, shifted = min(scored, key=lambda pair: pair[0], default=(least, best))
            if not density < least - LEAST_GAIN:
                return best
            best, least = shifted, density

    def shifts(self, hidden: Sequence[int]) -> Iterator["Coordinates"]:
        """Yield the coordinates in which one shift of a `hidden` state has removed some term."""
        states = range(self.estimate.starts.shape[1])
        for h in hidden:
            for m in monomials(set(states) - {h}, 2 if self.is_flow else 1):
                powers = self._powers(h, m)
                if any(len(term) > self.max_degree for _, term in powers):
                    continue
                for column, polynomial in powers.items():
                    roots = np.roots(polynomial[::-1]) if polynomial[0] else np.empty(0)
                    for b in roots[np.isreal(roots)].real.tolist():
                        yield self._shifted(
                            h, m, b, {c: p for c, p in powers.items() if c != column}
                        )

    def _powers(self, h: int, m: Term) -> Powers:
        """Return the coefficients of the equations for g = h + b m."""
        equations = self.estimate.equations
        parts = [(e, term, c, 0) for e, each in enumerate(equations) for term, c in each.items()]
        for place, state in enumerate(m):  # The rate of m, or its next value, is added to g's.
            rest = m[:place] + m[place + 1 :]
            parts += [(h, multiply(term, *rest), c, 1) for term, c in equations[state].items()]
        if not (m or self.is_flow):
            parts.append((h, m, 1.0, 1))

        highest = 2 + max((term.count(h) for _, term, _, _ in parts), default=0)
        powers: Powers = defaultdict(lambda: np.zeros(highest))
        for e, term, c, power in parts:
            count = term.count(h)
            for k in range(count + 1):  # The binomial theorem, for h = g - b m.
                powers[e, term][power + k] += c * comb(count, k) * (-1) ** k
                if k < count:
                    term = multiply(without(term, h), *m)
        return powers

    def _shifted(self, h: int, m: Term, b: float, powers: Powers) -> "Coordinates":
        estimate = self.estimate
        equations: list[Equation] = [{} for _ in estimate.equations]
        values = np.array([*powers.values()]).reshape(len(powers), -1)
        values = values @ b ** np.arange(values.shape[1])
        for (e, term), value in zip(powers, values.tolist(), strict=True):
            equations[e][term] = value
        starts, factors = estimate.starts.copy(), self.factors.copy()
        for table in (starts, factors):
            table[:, h] += b * table[:, list(m)].prod(1)
        moved = estimate.changed(equations=equations, starts=starts, near=None)
        return Coordinates(moved, factors, self.is_flow, self.max_degree)
