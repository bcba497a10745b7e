"""A loss's Hessian in the coefficients, from differences of its gradient.

Differences need no second derivatives, which adjoints and compiled code lack. Taken across about
the size of the residual, they also suit losses such as the absolute error, which have none.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag, orth

from torchisindy.evidence.loss.probe import Probe
from torchisindy.language.terms import CONSTANT, Equation, Term
from torchisindy.tensors import to_numpy

# A difference starts at a share of the output, and is resized, this many times at most, until it
# changes the gradient by a share of itself.
FIRST_STEP, CALIBRATIONS, RESPONSE = 0.03, 8, 0.15
# Equations take turns to move, lest one's response drown another's. There are this many turns.
TURNS = 4
# Half precision blurs the curvature of a squared error by less than this share.
ALIKE = 0.02
# Some batches stand for all if each combination of terms has this share of its energy in them.
LEAST_SEEN = 0.02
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

    def as_seen_in(self, gram: np.ndarray) -> "Basis | None":
        """Return the nearest modes that are orthonormal over a part of the inputs, with this Gram.

        The `inverse` stays. So a Hessian that is measured on the part is carried over to the whole,
        exactly if the loss is a squared error. None says that the part is too small for that.
        """
        energies, axes = np.linalg.eigh(self.modes.T @ gram @ self.modes)
        if energies.min(initial=1) < LEAST_SEEN:
            return None
        return self._replace(modes=self.modes @ (axes / np.sqrt(energies)) @ axes.T)


def of_squared_error(
    probe: Probe, equations: Sequence[Equation], output: np.ndarray
) -> np.ndarray | None:
    """Return each equation's curvature if the loss is a squared error in its outputs, or None.

    The Hessian is then known from the inputs. Under such a loss, a constant added to an output
    changes its gradient alike in every sample, and in proportion, whatever is added to the others.
    """
    held = probe.holding([{CONSTANT: 0.0} | equation for equation in equations])
    constants = np.cumsum([0, *map(len, held.equations)])[:-1]
    shifts = np.random.default_rng(0).uniform(1, 4, (2, len(equations))) * [[1], [-1]]
    shifts *= probe.broadcast(FIRST_STEP * np.where(output > 0, output, 1))
    start = held.watch()[1].backward
    curvatures = []
    for shift in shifts:
        step = np.zeros_like(held.coefficients)
        step[constants] = shift
        moved = held.watch(step)[1].backward
        if start and moved and torch.equal(start[0], moved[0]):
            change = to_numpy(moved[1] - start[1]) * probe.processes.size
            curvatures.append(change * len(change) / shift)
    if probe.broadcast(len(curvatures) < len(shifts)):
        return None
    by_sample = np.concatenate(curvatures)
    mean = by_sample.mean(0)
    alike = (by_sample.std(0) < ALIKE * mean).all()
    return probe.broadcast(mean if alike else None)


class Differences:
    """How the gradient responds when `equations` move along their `bases`."""

    def __init__(
        self, probe: Probe, equations: Sequence[Equation], bases: dict[int, Basis]
    ) -> None:
        self.probe = probe
        self.bases = probe.broadcast(bases)
        held = [dict(equation) for equation in equations]
        for e, basis in self.bases.items():
            held[e] = dict.fromkeys(basis.terms, 0.0) | held[e]  # The basis's terms come first.
        firsts = np.cumsum([0, *map(len, held)])
        self._places = {
            e: slice(firsts[e], firsts[e] + len(b.terms)) for e, b in self.bases.items()
        }
        self._held = probe.holding(held)
        self.gradient = self._gradient({})

    def _gradient(self, moves: Modes) -> Modes:
        step = np.zeros_like(self._held.coefficients)
        for e, move in moves.items():
            step[self._places[e]] = self.bases[e].modes @ move
        try:
            slopes = self._held.measure(step).gradient
        except AssertionError:  # How torchdiffeq's adaptive solvers give up.
            slopes = step * np.nan
        return {e: slopes[self._places[e]] @ basis.modes for e, basis in self.bases.items()}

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
        curvature = np.full(len(output), np.inf)
        moving = list(sizes)
        turns = 1  # A first guess may come from all at once.
        for _ in range(CALIBRATIONS):
            taken = self.probe.broadcast(step)
            for turn in (moving[first::turns] for first in range(turns)):
                change = self._response({e: taken[e] * directions[e] for e in turn})
                response[turn] = [np.linalg.norm(change[e]) for e in turn]
            earlier = curvature
            curvature = np.nan_to_num(response / taken, nan=np.inf, posinf=np.inf) + 1e-200
            with np.errstate(all="ignore"):
                residual = np.fmin(gradient_size / curvature, np.sqrt(ceiling / curvature))
                quadratic = np.abs(curvature / earlier - 1) < RESPONSE  # Then any step will do.
            step = np.maximum((RESPONSE * residual).clip(taken / 100, taken * 100), least)
            close = (np.abs(np.log(step / taken)) < 1) | (gradient_size == 0) | quadratic
            apart = turns == min(len(moving), TURNS)
            turns = min(len(moving), TURNS)
            if apart and self.probe.broadcast(close[moving].all()):
                break
        return taken, np.where(np.isfinite(response), response / taken, 0.0)

    def root(self, group: list[int], hessian: np.ndarray, typical: np.ndarray) -> np.ndarray:
        """Return R, of shape (terms of `group`, directions), with `R @ R.T` their Hessian.

        Differences are not quite symmetric, and far from a minimum a loss can curve the wrong way.
        So this is the semi-definite factor of their polar decomposition. No gradient has a part
        along a direction that the loss cannot see, so such a direction stays exactly flat.
        """
        scale = np.sqrt(np.where(typical > 0, typical, 1)[group])
        scale = scale.repeat([len(self.gradient[e]) for e in group])
        hessian = np.nan_to_num(hessian, nan=0, posinf=0, neginf=0) / np.outer(scale, scale)
        _, curvatures, axes = np.linalg.svd(hessian)
        seen = curvatures > BLIND
        root = axes[seen].T * np.sqrt(curvatures[seen])
        inverse = _diagonal([self.bases[e].inverse for e in group]) * scale
        if not seen.all():  # Carried over from a part of the inputs, it must not turn.
            modes = _diagonal([self.bases[e].modes for e in group]) / scale
            flat = orth(inverse.T @ modes @ axes[~seen].T)
            root -= flat @ (flat.T @ root)
        return inverse @ root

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


def _diagonal(matrices: list[np.ndarray]) -> np.ndarray:
    return matrices[0] if len(matrices) == 1 else block_diag(*matrices)
