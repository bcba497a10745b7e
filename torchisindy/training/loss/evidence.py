"""Evidence from any differentiable loss, however often and deep inside it the layer is called.

Gradients at the layer's outputs give the gradient for every term that is not there yet.
Curvature comes from differences of gradients across about the size of the residual, which needs
no second derivatives, and suits losses such as the absolute error, which have none.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from torchisindy.evidence.misfit import neighbours_agree
from torchisindy.evidence.moments import TYPICAL_PRICE, Dictionaries, Moments
from torchisindy.evidence.products import term_values
from torchisindy.language.terms import CONSTANT, Equation, Term, in_order
from torchisindy.model import ISINDy
from torchisindy.nn.precision import widened, widest
from torchisindy.tensors import to_numpy
from torchisindy.training.growth import Objective
from torchisindy.training.loss.probe import Probe

# A loss's errors are unknown, so a term must remove this share of it, however many samples agree.
TOLERANCE = 0.01
# Coupled equations cost one evaluation of the loss for each of their terms, up to this many.
MOST_COUPLED = 200
# A sketch of this few terms is measured rather than guessed.
MOST_MEASURED = 48
# Enough samples to tell a smooth gradient from noise.
SURVEYED_NEIGHBOURS = 2000
# A difference starts at a share of the output, and is resized, this many times at most, until it
# changes the gradient by a share of itself.
FIRST_STEP, CALIBRATIONS, RESPONSE = 0.03, 8, 0.3
# Equations interact if moving others changes a gradient by this share of what its own move does.
CROSSING = 0.02
# A loss can be small because of an offset, so it corrects the residual by no more than this.
MOST_INFLATION = 20.0

Modes = dict[int, np.ndarray]


class Basis(NamedTuple):
    """Orthonormal combinations of one equation's terms over the surveyed samples."""

    coefficients: np.ndarray
    """(terms, modes): each mode as coefficients."""
    terms: np.ndarray
    """(terms, modes): each term in modes."""
    pull: np.ndarray
    """(modes,)."""


class LossEvidence:
    """The loss near `equations`, as the least-squares problem that it most resembles."""

    def __init__(self, layer: ISINDy, objective: Objective, equations: Sequence[Equation]) -> None:
        self.layer, self.objective, self.equations = layer, objective, list(equations)
        self.reduce, self.broadcast = objective.processes.reduce, objective.processes.broadcast
        # A coefficient must exist for the gradient to reach the outputs.
        probe = Probe(layer, objective, [{CONSTANT: 0.0} | each for each in equations])
        survey, loss = probe.survey(), probe.loss()
        like = widest(survey.pull.device)
        factors = layer.vocabulary.evaluate(survey.inputs.to(like), dim=0)
        self.pull = survey.pull.to(like)
        counts = self.reduce(like.new_tensor([factors.shape[1], survey.independent]))
        self.samples, self.rows = (int(count) for count in to_numpy(counts))
        scale = (self.reduce(factors.square().sum(1)) / self.samples).sqrt()
        self.energy = to_numpy(self.reduce(self.pull.square().sum(1)))
        if not (np.isfinite(self.energy).all() and scale.isfinite().all()):
            raise ValueError(
                "the loss's gradient, or an input of the `ISINDy`, is not finite: check the data "
                "and the `functions`, shorten the rollouts, or lower the learning rate"
            )
        scale = torch.where(scale > 0, scale, 1)
        self.factors, self.scale = factors / scale[:, None], to_numpy(scale)
        self.precision = torch.finfo(widened(survey.inputs).dtype).eps
        self.precision = max(self.precision, torch.finfo(layer.head.weight.dtype).eps)
        self.step, self.curvature, self.coupled = self._calibrate()
        # Under a squared error this is exactly each equation's residual sum of squares. An
        # integrator's uneven weights inflate it, which shows when it passes twice the loss.
        self.residual = self.energy / self.curvature
        if loss > 0:
            self.residual /= np.clip(self.residual.sum() / (2 * loss), 1, MOST_INFLATION)

    def gradients(self, equations: Sequence[int]) -> Iterator[tuple[Tensor, Tensor]]:
        norms = self.pull.new_tensor(np.sqrt(self.energy[list(equations)]) + 1e-30)
        yield self.factors, self.pull[list(equations)] / norms[:, None]

    def explained(self, equation: int) -> bool:
        return False

    @cached_property
    def misfits(self) -> list[int]:
        """The equations whose gradient is a smooth function of the inputs, unlike noise."""
        chosen = slice(None, None, self.pull.shape[1] // SURVEYED_NEIGHBOURS + 1)
        factors, pulls = to_numpy(self.factors[:, chosen]), to_numpy(self.pull[:, chosen])
        inputs, flags = len(self.layer.vocabulary.inputs), []
        for equation, pull in zip(self.equations, pulls, strict=True):
            used = (
                list(range(inputs)) if inputs <= 4 else sorted({f for t in equation for f in t})[:6]
            )
            flags.append(bool(used) and len(pull) > 2 and neighbours_agree(factors[used], pull))
        return np.flatnonzero(to_numpy(self.reduce(self.pull.new_tensor(flags)))).tolist()

    def sketch(self, dictionaries: Dictionaries) -> Moments:
        """Like `moments`, but many terms get the curvature of a squared error."""
        if self.coupled and sum(map(len, dictionaries.values())) <= MOST_MEASURED:
            return self.moments(dictionaries)
        bases = {e: self._basis(e, terms) for e, terms in dictionaries.items()}
        hessians = [self.curvature[e] * np.eye(len(basis.pull)) for e, basis in bases.items()]
        return self._assemble([[e] for e in bases], dictionaries, bases, hessians)

    def moments(self, dictionaries: Dictionaries) -> Moments:
        bases = {e: self._basis(e, terms) for e, terms in dictionaries.items()}
        respond = self._responder(dictionaries, bases)
        sizes = {e: len(basis.pull) for e, basis in bases.items()}

        def unit(e: int, mode: int) -> np.ndarray:
            return self.step[e] * (np.arange(sizes[e]) == mode)

        if self.coupled and sum(sizes.values()) <= MOST_COUPLED:
            responses = [(e, respond({e: unit(e, k)})) for e in bases for k in range(sizes[e])]
            hessian = [np.concatenate(list(r.values())) / self.step[e] for e, r in responses]
            return self._assemble([list(bases)], dictionaries, bases, [np.array(hessian)])
        at_once = [respond({e: unit(e, k) for e in bases}) for k in range(max(sizes.values()))]
        hessians = [np.array([r[e] for r in at_once[: sizes[e]]]) / self.step[e] for e in bases]
        return self._assemble([[e] for e in bases], dictionaries, bases, hessians)

    def _basis(self, e: int, terms: Sequence[Term]) -> Basis:
        values = term_values(self.factors, terms)
        sums = to_numpy(self.reduce(values @ torch.cat([values, self.pull[e, None]]).T))
        norms = np.sqrt(np.maximum(sums.diagonal(), 1e-300))[:, None]
        energies, modes = np.linalg.eigh(sums[:, :-1] / norms / norms.T)
        kept = energies > max(1e-11, 100 * torch.finfo(values.dtype).eps)
        modes, roots = modes[:, kept], np.sqrt(energies[kept])
        units = np.array([self.scale[list(term)].prod() for term in terms])[:, None]
        whitening = modes / roots / norms
        basis = Basis(whitening / units, modes * roots * norms * units, whitening.T @ sums[:, -1])
        return self.broadcast(basis)

    def _responder(
        self, dictionaries: Dictionaries, bases: dict[int, Basis]
    ) -> Callable[[Modes], Modes]:
        """A function from a move of some equations to the change in every gradient, in modes."""
        padded = [
            dict.fromkeys(dictionaries.get(e, ()), 0.0) | each
            for e, each in enumerate(self.equations)
        ]
        probe = Probe(self.layer, self.objective, padded)
        places = {e: probe.places(e, terms) for e, terms in dictionaries.items()}
        at_rest = probe.gradient(np.zeros(probe.origin.shape))

        def respond(moves: Modes) -> Modes:
            shift = np.zeros(probe.origin.shape)
            for e, move in moves.items():
                shift[places[e]] = bases[e].coefficients @ move
            change = probe.gradient(shift) - at_rest
            return {e: basis.coefficients.T @ change[places[e]] for e, basis in bases.items()}

        return respond

    def _calibrate(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """Each equation's step and typical curvature, and whether the equations interact."""
        count, inputs = len(self.equations), len(self.layer.vocabulary.inputs)
        dictionaries = {
            e: in_order([CONSTANT, (e % inputs,), *self.equations[e]]) for e in range(count)
        }
        bases = {e: self._basis(e, terms) for e, terms in dictionaries.items()}
        respond, rng = self._responder(dictionaries, bases), np.random.default_rng(0)
        directions = [
            rng.choice([-1, 1], len(b.pull)) / np.sqrt(len(b.pull)) for b in bases.values()
        ]

        def sizes(step: np.ndarray) -> np.ndarray:
            response = respond(dict(enumerate(map(np.multiply, step, directions))))
            return np.array([np.linalg.norm(change) for change in response.values()])

        current = [[self.equations[e].get(term, 0) for term in dictionaries[e]] for e in bases]
        output = np.array(
            [np.linalg.norm(c @ b.terms) for c, b in zip(current, bases.values(), strict=True)]
        )
        # A step should change the gradient by a share of itself, yet stand clear of rounding.
        least, wanted = np.sqrt(self.precision) * 10 * output, RESPONSE * np.sqrt(self.energy)
        step = self.broadcast(FIRST_STEP * np.where(output > 0, output, np.sqrt(self.samples)))
        for _ in range(CALIBRATIONS):
            taken, response = step, np.nan_to_num(sizes(step), nan=np.inf)
            ratio = (wanted + 1e-300) / (response + 1e-300)
            step = self.broadcast(np.maximum(taken * ratio.clip(0.01, 100), least))
            if (np.abs(np.log(step / taken)) < 1).all():
                break
        curvature = np.where((response > 0) & np.isfinite(response), response / taken, 1.0)

        first = np.arange(count) % 2 == 0
        crossing = (
            sizes(taken * half)[~half] > CROSSING * response[~half] for half in (first, ~first)
        )
        return taken, curvature, count > 1 and any(each.any() for each in crossing)

    def _assemble(
        self,
        groups: list[list[int]],
        dictionaries: Dictionaries,
        bases: dict[int, Basis],
        hessians: list[np.ndarray],
    ) -> Moments:
        width = 1 + max(sum(len(dictionaries[e]) for e in group) for group in groups)
        grams = np.zeros((len(groups), width, width))
        for gram, group, hessian in zip(grams, groups, hessians, strict=True):
            typical = np.sqrt(self.curvature[group]).repeat([len(bases[e].pull) for e in group])
            hessian = np.nan_to_num(hessian, nan=0, posinf=0, neginf=0) / np.outer(typical, typical)
            curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
            # Far from a minimum, a loss can curve the wrong way. And no curvature is known better
            # than the differences agree with their transpose.
            doubt = np.linalg.norm(hessian - hessian.T, 2)
            roots = np.sqrt(np.maximum(np.abs(curvatures), doubt + 1e-6))
            pull = axes.T @ (np.concatenate([bases[e].pull for e in group]) / typical) / roots
            terms = block_diag(*(bases[e].terms for e in group)) * typical @ axes * roots
            table = np.vstack([pull, terms])
            gram[: len(table), : len(table)] = table @ table.T
            gram[0, 0] = max(self.residual[group].sum(), 1.001 * gram[0, 0])
        rows = self.rows * np.array([len(group) for group in groups], float)
        zeros = np.zeros(len(groups))
        moments = Moments.about(
            self.equations, groups, dictionaries, grams, rows, zeros, zeros + TOLERANCE, 1e-14
        )
        moments.floor += (100 * self.precision) ** 2 * moments.gram[:, 0, 0] * rows / TYPICAL_PRICE
        return moments
