"""Least-squares problems reduced to their Gram matrices, which is all that solvers need."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchisindy.language.terms import Equation, Term

Column = tuple[int, Term]
"""A term in the equation of that number."""

Dictionaries = Mapping[int, Sequence[Term]]
Equations = dict[int, Equation]

# The share of a target's energy that float64 sums resolve.
RESOLUTION = 1e-11


@dataclass
class Moments:
    """A batch of problems: one for each equation, or one for all if their errors are coupled."""

    equations: list[list[int]]
    columns: list[list[Column]]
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

    @classmethod
    def about(
        cls,
        current: Sequence[Equation],
        groups: list[list[int]],
        dictionaries: Dictionaries,
        gram: np.ndarray,
        rows: np.ndarray,
        precision: float,
    ) -> "Moments":
        """From sums whose target is the residual of the `current` equations.

        Sums taken in float32 lose little this way: their error scales with the distance from
        `current`, and so does the ridge that keeps them positive definite.
        """
        columns = [[(e, term) for e in group for term in dictionaries[e]] for group in groups]
        diagonal = np.arange(1, gram.shape[1])
        gram[:, diagonal, diagonal] *= 1 + 30 * precision
        zeros = np.zeros(len(groups))
        moments = cls(groups, columns, gram, rows, zeros, zeros.copy(), precision)
        return moments.shifted(moments.vector(dict(enumerate(current))))

    def vector(self, equations: Mapping[int, Mapping[Term, float]]) -> np.ndarray:
        """(problems, columns): the coefficients of `equations`."""
        vector = np.zeros((len(self.columns), self.gram.shape[1] - 1))
        empty: Equation = {}
        for row, columns in zip(vector, self.columns, strict=True):
            row[: len(columns)] = [equations.get(e, empty).get(term, 0) for e, term in columns]
        return vector

    def mask(self, dictionaries: Mapping[int, Sequence[Term] | Equation]) -> np.ndarray:
        return self.vector({e: dict.fromkeys(terms, 1) for e, terms in dictionaries.items()}) > 0

    def unpack(self, vector: np.ndarray, mask: np.ndarray) -> Equations:
        equations: Equations = {e: {} for group in self.equations for e in group}
        for problem, place in zip(*np.nonzero(mask), strict=True):
            e, term = self.columns[problem][place]
            equations[e][term] = float(vector[problem, place])
        return equations

    def shifted(self, vector: np.ndarray) -> "Moments":
        """The problems whose targets also hold these multiples of the columns."""
        if not vector.any():
            return self
        gram = self.gram.copy()
        gram[:, :, 0] += (gram[:, :, 1:] @ vector[..., None])[..., 0]
        gram[:, 0, :] += (vector[:, None] @ gram[:, 1:])[:, 0]
        return replace(self, gram=gram)

    def residual(self, vector: np.ndarray) -> np.ndarray:
        """(problems,): the residual sum of squares with these coefficients."""
        weights = np.pad(-vector, ((0, 0), (1, 0)), constant_values=1)
        return np.maximum(np.einsum("bi,bij,bj->b", weights, self.gram, weights), 0)

    def standardised(self) -> tuple[np.ndarray, np.ndarray]:
        """The Gram matrices with a unit diagonal, and the norms that were divided out."""
        norms = np.sqrt(np.maximum(np.einsum("bii->bi", self.gram), 0))
        norms = np.where(norms > 0, norms, 1)
        return self.gram / norms[:, :, None] / norms[:, None, :], norms
