"""The coefficients that constraints allow, and least squares among them.

Equalities are eliminated: the coefficients are `offset + ties @ z`, where a *tie* moves one free
coefficient along with those that must follow it. Inequalities make a least-distance problem, which
SciPy's NNLS solves exactly (Lawson and Hanson, Solving Least Squares Problems, 1974, chapter 23).
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import combinations

import numpy as np

from torchisindy.evidence.moments import RESOLUTION, RIDGE, standardised
from torchisindy.language.constraints import Condition, Constraints
from torchisindy.language.terms import Column, Equation, columns_of

# Among this many coefficients that the same rows bind, every smallest tie is a candidate.
MOST_RIVALS = 7

Tie = dict[int, float]
"""A weight for the coefficients in these places."""


class Feasible:
    """For these free `columns`. The earlier ones follow the later, and take up any offset."""

    def __init__(
        self, constraints: Constraints, columns: Sequence[Column], active: Sequence[int] = ()
    ) -> None:
        """The inequalities numbered in `active` hold as equalities."""
        self.constraints = constraints
        self.columns = tuple(columns)
        self.active = tuple(active)
        rows = constraints.rows(columns)
        self.place = {c: j for j, c in enumerate(columns)}
        self.unequal = {i: row for i, row in enumerate(rows) if not (row.equal or i in active)}
        equal = [row for i, row in enumerate(rows) if i not in self.unequal]
        self.offset, self.exists = np.zeros(len(columns)), True
        """`exists` is false if the equalities have no solution."""
        self.blocks: list[tuple[list[int], np.ndarray]] = []
        self.ties: dict[int, Tie] = {j: {j: 1.0} for j in range(len(columns))}
        """By the place of their free coefficient."""
        for group in _connected(equal):
            places = sorted({self.place[column] for row in group for column in row.weights})
            table = [
                [*(row.weights.get(columns[j], 0.0) for j in places), row.bound] for row in group
            ]
            reduced, pivots = _echelon(np.array(table))
            self.exists &= len(places) not in pivots
            self.blocks.append((places, reduced[:, :-1]))
            for row, pivot in zip(reduced, pivots if self.exists else [], strict=False):
                self.offset[places[pivot]] = row[-1]
                del self.ties[places[pivot]]
                for j in np.flatnonzero(row[:-1])[1:]:
                    self.ties[places[j]][places[pivot]] = -row[j]

    @cached_property
    def basis(self) -> np.ndarray:
        return matrix(self.ties.values(), len(self.columns))

    def other_ties(self) -> Iterator[Tie]:
        """Yield the sums of `ties` that are as small as any: B to C, beside A to B and A to C."""
        known = set(map(frozenset, self.ties.values()))
        for places, reduced in self.blocks:
            first = reduced[:, :MOST_RIVALS]
            for circuit in _circuits(first.tobytes(), first.shape):
                if frozenset(tie := {places[j]: w for j, w in circuit.items()}) not in known:
                    yield tie

    def minimise(
        self, hessian: np.ndarray, slope: np.ndarray, start: np.ndarray
    ) -> tuple[np.ndarray, tuple[int, ...]] | None:
        """Return the c with the least `d @ hessian @ d / 2 - slope @ d`, for `d = c - start`.

        Also gives the inequalities that bind. None if there is no feasible c.
        """
        if not self.exists:
            return None
        near = self.offset + self.basis @ start[list(self.ties)]
        root = self.whitened(hessian)
        best = near + root @ ((slope - hessian @ (near - start)) @ root)
        weights = matrix(map(self._by_place, self.unequal.values()), len(best)).T
        bounds = np.array([row.bound for row in self.unequal.values()])
        slack = bounds - weights @ best
        if (slack >= -RESOLUTION * (np.abs(weights) @ np.abs(best))).all():
            return best, self.active
        binding = np.array(list(self.unequal))[_binding(weights @ root, slack)].tolist()
        if not binding:
            return None
        tighter = Feasible(self.constraints, self.columns, (*self.active, *binding))
        return tighter.minimise(hessian, slope, start)

    def whitened(self, hessian: np.ndarray) -> np.ndarray:
        """Return feasible directions (columns, ties) in which `hessian` is the identity."""
        inner, norms = standardised(self.basis.T @ hessian @ self.basis)
        energies, axes = np.linalg.eigh(inner)
        return self.basis @ (axes / np.sqrt(energies.clip(1e-14)) / norms[:, None])

    def _by_place(self, row: Condition) -> Tie:
        return {self.place[column]: weight for column, weight in row.weights.items()}


feasible = lru_cache(32)(Feasible)


def free_columns(constraints: Constraints, equations: Sequence[Equation]) -> tuple[Column, ...]:
    """Return the terms whose coefficients are not fixed, each with its equation."""
    return tuple(column for column in columns_of(equations) if column not in constraints.fixed)


def newton_step(
    constraints: Constraints | None,
    equations: Sequence[Equation],
    hessian: np.ndarray,
    slope: np.ndarray,
) -> np.ndarray:
    """Return the step d with the least `d @ hessian @ d / 2 - slope @ d` that obeys.

    It has an entry for each free coefficient, and then for any further unknowns.
    """
    if constraints is None:
        unit, norms = standardised(hessian)
        return np.linalg.solve(unit + RIDGE * np.eye(len(unit)), slope / norms) / norms
    columns = free_columns(constraints, equations)
    more = tuple((-1, (k,)) for k in range(len(slope) - len(columns)))
    start = np.array([*(equations[e][term] for e, term in columns), *[0.0] * len(more)])
    found = feasible(constraints, columns + more).minimise(hessian, slope, start)
    return 0 * start if found is None else found[0] - start


def nearest(
    constraints: Constraints | None, equations: Sequence[Equation]
) -> list[Equation] | None:
    """Return the nearest coefficients of the same terms that obey, or None if none do."""
    if constraints is None:
        return list(equations)
    columns = free_columns(constraints, equations)
    moved = [dict(each) for each in equations]
    start = np.array([equations[e][term] for e, term in columns])
    found = feasible(constraints, columns).minimise(np.eye(len(start)), 0 * start, start)
    if found is None:
        return None
    for (e, term), value in zip(columns, found[0].tolist(), strict=True):
        moved[e][term] = value
    return moved


def obeys(constraints: Constraints, equations: Sequence[Equation]) -> bool:
    """Say whether the equations meet every constraint, to within rounding."""
    for weights, bound, equal in constraints.rows(free_columns(constraints, equations)):
        parts = [-bound, *(w * equations[e][term] for (e, term), w in weights.items())]
        if (abs(sum(parts)) if equal else sum(parts)) > 100 * RESOLUTION * sum(map(abs, parts)):
            return False
    return True


def matrix(ties: Iterable[Tie], length: int) -> np.ndarray:
    """Return the weights of the ties as a matrix (length, ties)."""
    listed = list(ties)
    table = np.zeros((length, len(listed)))
    for column, tie in zip(table.T, listed, strict=True):
        column[list(tie)] = list(tie.values())
    return table


def _connected(rows: list[Condition]) -> Iterator[list[Condition]]:
    """Return the rows in groups that share no column."""
    from scipy.cluster.hierarchy import DisjointSet

    groups = DisjointSet(range(len(rows)))
    first = dict[Column, int]()
    for i, row in enumerate(rows):
        for column in row.weights:
            groups.merge(i, first.setdefault(column, i))
    return ([rows[i] for i in sorted(group)] for group in groups.subsets())


def _echelon(table: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Return the reduced row echelon form, without its empty rows, and the column of each pivot."""
    table = table.astype(float)
    pivots = list[int]()
    for j in range(table.shape[1]):
        rest = table[len(pivots) :]
        if rest[:, j].any():
            best = np.abs(rest[:, j]).argmax()
            row = rest[best] / rest[best, j]
            rest[best] = rest[0]
            removed = np.outer(table[:, j], row)
            table[:] = np.where(
                np.abs(table - removed) > RESOLUTION * np.abs(removed), table - removed, 0
            )
            rest[0] = row
            pivots.append(j)
    return table[: len(pivots)], pivots


@lru_cache(256)
def _circuits(content: bytes, shape: tuple[int, int]) -> list[Tie]:
    """Return the null vectors of a matrix from which no entry could be left out."""
    table = np.frombuffer(content).reshape(shape)
    found = []
    for size in range(2, min(shape) + 2):
        for chosen in combinations(range(shape[1]), size):
            reduced, pivots = _echelon(table[:, chosen])
            if pivots == list(range(size - 1)) and reduced[:, -1].all():
                found.append(dict(zip(chosen, [*-reduced[:, -1], 1.0], strict=True)))
    return found


def _binding(weights: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Return the rows that bind at the shortest y with `weights @ y <= slack`, if there is one."""
    from scipy.optimize import nnls

    norms = np.linalg.norm(weights, axis=1)
    if (slack[norms == 0] < 0).any():
        return np.zeros(len(slack), bool)
    norms[norms == 0] = 1
    distance = slack / norms
    table = -np.vstack([weights.T / norms, distance / -distance.min()])
    multipliers, miss = nnls(table, np.eye(len(table))[-1])
    return (multipliers > 0) & (miss > RESOLUTION)
