"""Least-squares problems reduced to their Gram matrices, which is all that solvers need."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from torchisindy.language.terms import CONSTANT, Column, Equation, Term, in_order

Dictionaries = Mapping[int, Sequence[Term]]
Equations = dict[int, Equation]

# The share of a long float64 sum that may be only rounding.
RESOLUTION = 1e-11
# This much on the diagonal of a standardised Gram matrix outweighs its rounding errors.
RIDGE = 1e-13
# Below the floor, a term must remove about this many times `floor / rows` to be chosen.
TYPICAL_PRICE = 20
# A record is cut into this many parts where one is to be held out. Five is the custom.
FOLDS = 5

_SUMS = ("gram", "rows", "floor")


def with_constant(dictionaries: Mapping[int, Iterable[Term]]) -> dict[int, list[Term]]:
    """Each equation's terms after the constant, by which the others are centred."""
    return {e: in_order([CONSTANT, *terms]) for e, terms in dictionaries.items()}


def _places(group: list[int], columns: list[Column]) -> dict[int, dict[Term, int]]:
    places: dict[int, dict[Term, int]] = {e: {} for e in group}
    for j, (e, term) in enumerate(columns):
        places[e][term] = j
    return places


@dataclass
class Moments:
    """A batch of problems: one for each equation, or one for all if their errors are coupled."""

    equations: list[list[int]]
    columns: list[list[Column]]
    places: list[dict[int, dict[Term, int]]]
    """Where each problem has each equation's terms among its columns."""
    gram: np.ndarray
    """(problems, 1 + columns, 1 + columns), in the user's units. The target comes first."""
    rows: np.ndarray
    """(problems,)."""
    floor: np.ndarray
    """(problems,): a residual sum of squares below this is luck, not a better model."""
    tolerance: np.ndarray
    """(problems,): the share of the residual that systematic errors could account for."""
    precision: float
    """The relative rounding error of the sums."""
    noise_ratio: np.ndarray | float = 1.0
    """(problems, columns): the noise variance that a column meets, over its problem's mean."""
    price: np.ndarray | None = None
    """(problems,): what every term must gain in deviance, if the user has said so."""

    @classmethod
    def about(
        cls,
        current: Sequence[Equation],
        groups: list[list[int]],
        dictionaries: Dictionaries,
        gram: np.ndarray,
        rows: ArrayLike,
        floor: ArrayLike,
        tolerance: ArrayLike,
        precision: float,
    ) -> "Moments":
        """Return the moments, from sums whose target is the residual of the `current` equations.

        Sums taken in float32 lose little this way: their error scales with the distance from
        `current`, and so does the ridge that keeps them positive definite.
        """
        parts = [(gram, rows, floor)]
        return cls.of_parts(current, groups, dictionaries, parts, tolerance, precision)[0]

    @classmethod
    def of_parts(
        cls,
        current: Sequence[Equation],
        groups: list[list[int]],
        dictionaries: Dictionaries,
        parts: Iterable[tuple[np.ndarray, ArrayLike, ArrayLike]],
        tolerance: ArrayLike,
        precision: float,
    ) -> list["Moments"]:
        """Return what `about` does, for the `gram`, `rows` and `floor` of each of the `parts`."""
        columns = [[(e, term) for e in group for term in dictionaries[e]] for group in groups]
        places = list(map(_places, groups, columns))
        tolerance = np.full(len(groups), tolerance)
        found = []
        vector = None
        for gram, *sums in parts:
            rows, floor = (np.full(len(gram), each) for each in sums)
            np.einsum("bii->bi", gram)[:, 1:] *= 1 + 30 * precision
            moments = cls(groups, columns, places, gram, rows, floor, tolerance, precision)
            if vector is None:
                vector = moments.vector(dict(enumerate(current)))
            found.append(moments._with_target_restored(vector))
        return found

    def _with_target_restored(self, vector: np.ndarray) -> "Moments":
        """Return them `shifted`, with a floor no lower than the rounding errors of that."""
        moments = self.shifted(vector)
        # Terms that cancel each other leave rounding errors of their own size.
        cancelling = np.vecdot(self.gram.diagonal(0, 1, 2)[:, 1:], vector**2)
        rounding = RESOLUTION * (moments.gram[:, 0, 0] + cancelling / 100)
        floor = np.maximum(self.floor, self.rows * rounding / TYPICAL_PRICE + 1e-300)
        return replace(moments, floor=floor)

    def __add__(self, other: "Moments") -> "Moments":
        sums = {name: getattr(self, name) + getattr(other, name) for name in _SUMS}
        return replace(self, **sums)

    def __sub__(self, other: "Moments") -> "Moments":
        return self + replace(other, **{name: -getattr(other, name) for name in _SUMS})

    def joined(self, current: Mapping[int, Equation]) -> "Moments":
        """Return one problem, in which each is weighted by its residual at `current`."""
        if len(self.gram) == 1:
            return self
        weights = self.rows / np.maximum(self.residual(current), self.floor)
        columns = list(chain(*self.columns))
        gram = np.zeros((1 + len(columns),) * 2)
        first = 1
        for own, listed, weight in zip(self.gram, self.columns, weights, strict=True):
            index = np.r_[0, first : (first := first + len(listed))]
            gram[np.ix_(index, index)] += weight * own[: len(index), : len(index)]
        rows = self.rows.sum(keepdims=True)
        floor = (weights * self.floor).sum(keepdims=True)
        group = list(chain(*self.equations))
        tolerance = self.tolerance.mean(keepdims=True)
        places = [_places(group, columns)]
        return Moments(
            [group], [columns], places, gram[None], rows, floor, tolerance, self.precision
        )

    def only(self, mask: np.ndarray) -> "Moments":
        """Return the problems with all other columns zeroed."""
        kept = np.pad(mask, ((0, 0), (1, 0)), constant_values=True)
        return replace(self, gram=self.gram * (kept[:, :, None] & kept[:, None, :]))

    def vector(self, equations: Mapping[int, Mapping[Term, float]]) -> np.ndarray:
        """Return the coefficients of `equations`, with shape (problems, columns)."""
        vector = np.zeros((len(self.columns), self.gram.shape[1] - 1))
        for problem, place, e, term in self._found(equations):
            vector[problem, place] = equations[e][term]
        return vector

    def mask(self, dictionaries: Mapping[int, Iterable[Term]]) -> np.ndarray:
        """Return (problems, columns), which is true for the terms of these `dictionaries`."""
        mask = np.zeros((len(self.columns), self.gram.shape[1] - 1), bool)
        for problem, place, _, _ in self._found(dictionaries):
            mask[problem, place] = True
        return mask

    def _found(self, terms: Mapping[int, Iterable[Term]]) -> list[tuple[int, int, int, Term]]:
        """Return the problem, the place and the equation of each term that is among the columns."""
        return [
            (problem, place[term], e, term)
            for problem, places in enumerate(self.places if terms else ())
            for e, place in places.items()
            for term in terms.get(e, ())
            if term in place
        ]

    def unpack(self, vector: np.ndarray, mask: np.ndarray) -> Equations:
        """Return the entries of a `vector` that the `mask` marks, by equation and term."""
        equations: Equations = {e: {} for group in self.equations for e in group}
        for problem, place in np.argwhere(mask).tolist():
            e, term = self.columns[problem][place]
            equations[e][term] = float(vector[problem, place])
        return equations

    def shifted(self, vector: np.ndarray) -> "Moments":
        """Return the problems whose targets also hold these multiples of the columns."""
        if not vector.any():
            return self
        gram = self.gram.copy()
        gram[:, :, 0] += (gram[:, :, 1:] @ vector[..., None])[..., 0]
        gram[:, 0, :] += (vector[:, None] @ gram[:, 1:])[:, 0]
        return replace(self, gram=gram)

    def less(self, equations: Mapping[int, Equation]) -> "Moments":
        """Return the problems whose targets are the residuals of these equations."""
        return self.shifted(-self.vector(equations))

    def residual(self, equations: Mapping[int, Equation]) -> np.ndarray:
        """Return each problem's residual sum of squares under these equations."""
        weights = np.ones(self.gram.shape[:2])
        weights[:, 1:] = -self.vector(equations)
        return np.maximum(np.einsum("bi,bij,bj->b", weights, self.gram, weights), 0)

    def unexplained(self, equations: Mapping[int, Equation]) -> np.ndarray:
        """Return each problem's residual, as a share of its target's variation."""
        return np.minimum(self.residual(equations) / self.variation(), 1)

    def variation(self) -> np.ndarray:
        """Return each target's squares about its mean. The constant must come first."""
        gram = self.gram
        return np.maximum(gram[:, 0, 0] - gram[:, 0, 1] ** 2 / gram[:, 1, 1], self.floor)


def standardised(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Gram matrices (..., n, n) with a unit diagonal, and the norms that were divided out.

    A column of zeros stays as it is.
    """
    energies = np.einsum("...ii->...i", gram)
    norms = np.sqrt(np.where(energies > 0, energies, 1))
    return gram / norms[..., :, None] / norms[..., None, :], norms


def inverse(gram: np.ndarray, damping: float = 0.0) -> np.ndarray:
    """Return the inverse of a Gram matrix, whose columns may be of any size or dependent."""
    unit, norms = standardised(gram)
    return np.linalg.inv(unit + (RIDGE + damping) * np.eye(len(gram))) / np.outer(norms, norms)
