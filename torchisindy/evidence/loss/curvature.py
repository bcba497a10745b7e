"""A loss's Hessian in the coefficients, from differences of its gradient.

Differences need no second derivatives, which adjoints and compiled code lack. Taken across about
the size of the residual, they also suit losses such as the absolute error, which have none.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from torchisindy.evidence.loss.probe import Probe
from torchisindy.language.terms import Equation, Term
from torchisindy.language.vocabulary import Vocabulary

# A difference starts at a share of the output, and is resized, this many times at most, until it
# changes the gradient by a share of itself.
FIRST_STEP, CALIBRATIONS, RESPONSE = 0.03, 8, 0.15
# Equations take turns to move, lest one's response drown another's. There are this many turns.
TURNS = 4
# The loss cannot see a direction in which it curves by less than this share of what is typical.
BLIND = 1e-4

Modes = dict[int, np.ndarray]
"""A vector in each equation's `Basis`."""


class Basis(NamedTuple):
    """Combinations of one equation's terms that are orthonormal over the layer's inputs."""

    terms: list[Term]
    modes: np.ndarray
    """(terms, modes): each mode as coefficients."""
    inverse: np.ndarray
    """(terms, modes): each term in modes."""

    @classmethod
    def of(cls, terms: Sequence[Term], gram: np.ndarray, precision: float) -> "Basis":
        norms = np.sqrt(np.maximum(gram.diagonal(), 1e-300))[:, None]
        energies, axes = np.linalg.eigh(gram / norms / norms.T)
        kept = energies > max(1e-11, 100 * precision)
        axes = axes[:, kept]
        roots = np.sqrt(energies[kept])
        return cls(list(terms), axes / roots / norms, axes * roots * norms)


class Differences:
    """How the gradient responds when `equations` move along their `bases`."""

    def __init__(
        self,
        probe: Probe,
        equations: Sequence[Equation],
        bases: dict[int, Basis],
        vocabulary: Vocabulary,
    ) -> None:
        self.probe, self.equations = probe, equations
        self.bases = probe.broadcast(bases)
        self.vocabulary = vocabulary
        self.gradient = self._gradient({})

    def _gradient(self, moves: Modes) -> Modes:
        moved = [dict(equation) for equation in self.equations]
        for e, basis in self.bases.items():
            change = basis.modes @ moves[e] if e in moves else np.zeros(len(basis.terms))
            for term, value in zip(basis.terms, change.tolist(), strict=True):
                moved[e][term] = moved[e].get(term, 0.0) + value
        slopes = self.probe.gradient(moved, self.vocabulary)
        return {e: [slopes[e][t] for t in b.terms] @ b.modes for e, b in self.bases.items()}

    def _response(self, moves: Modes) -> Modes:
        return {e: slope - self.gradient[e] for e, slope in self._gradient(moves).items()}

    def calibrate(
        self, output: np.ndarray, gradient_size: np.ndarray, ceiling: float, precision: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """A step for each equation, and its typical curvature, which is 0 if it has none.

        `output` is each equation's size, and `gradient_size` that of the gradient at its outputs.
        No residual's energy exceeds `ceiling`.
        """
        rng = np.random.default_rng(0)
        sizes = {e: len(g) for e, g in self.gradient.items()}
        directions = {e: rng.choice([-1, 1], n) / np.sqrt(max(n, 1)) for e, n in sizes.items()}
        least = 10 * np.sqrt(precision) * output  # A step must stand clear of rounding.
        step = FIRST_STEP * np.where(output > 0, output, 1)
        response = np.zeros(len(output))
        moving, turns = list(sizes), 1  # A first guess may come from all at once.
        for _ in range(CALIBRATIONS):
            taken = self.probe.broadcast(step)
            for turn in (moving[first::turns] for first in range(turns)):
                change = self._response({e: taken[e] * directions[e] for e in turn})
                response[turn] = [np.linalg.norm(change[e]) for e in turn]
            curvature = np.nan_to_num(response / taken, nan=np.inf, posinf=np.inf) + 1e-200
            with np.errstate(all="ignore"):
                residual = np.fmin(gradient_size / curvature, np.sqrt(ceiling / curvature))
            step = np.maximum((RESPONSE * residual).clip(taken / 100, taken * 100), least)
            close = (np.abs(np.log(step / taken)) < 1) | (gradient_size == 0)
            apart = turns == min(len(moving), TURNS)
            turns = min(len(moving), TURNS)
            if apart and self.probe.broadcast(close[moving].all()):
                break
        return taken, np.where(np.isfinite(response), response / taken, 0.0)

    def root(self, group: list[int], hessian: np.ndarray, typical: np.ndarray) -> np.ndarray:
        """(terms of `group`, directions): R with `R @ R.T` their Hessian, made semi-definite."""
        scale = np.sqrt(np.where(typical > 0, typical, 1)[group])
        scale = scale.repeat([len(self.gradient[e]) for e in group])
        hessian = np.nan_to_num(hessian, nan=0, posinf=0, neginf=0) / np.outer(scale, scale)
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        # Far from a minimum, a loss can curve the wrong way. And no curvature is known better than
        # the differences agree with their transpose.
        doubt = np.linalg.norm((hessian - hessian.T) @ axes, axis=0)
        curvatures = np.maximum(np.abs(curvatures), doubt)
        seen = curvatures > BLIND
        inverse = block_diag(*(self.bases[e].inverse for e in group))
        return inverse * scale @ axes[:, seen] * np.sqrt(curvatures[seen])

    def hessian(self, step: np.ndarray) -> np.ndarray:
        """In the modes of all equations, at one gradient for each mode."""
        rows = [
            np.concatenate(list(self._response({e: step[e] * unit}).values())) / step[e]
            for e, slope in self.gradient.items()
            for unit in np.eye(len(slope))
        ]
        return np.reshape(rows, (len(rows), len(rows)))

    def blocks(self, step: np.ndarray) -> Modes:
        """Each equation's own block of the Hessian. All move at once, which ignores the rest."""
        sizes = {e: len(slope) for e, slope in self.gradient.items()}
        responses = [
            self._response({e: step[e] * (np.arange(n) == k) for e, n in sizes.items()})
            for k in range(max(sizes.values()))
        ]
        return {
            e: np.reshape([response[e] for response in responses[:n]], (n, n)) / step[e]
            for e, n in sizes.items()
        }
