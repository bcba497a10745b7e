"""Look at an arbitrary training loss as a function of one layer's coefficients."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchisindy.language.terms import Equation, Term
from torchisindy.model import ISINDy
from torchisindy.tensors import to_numpy
from torchisindy.training.growth import Objective


class Survey(NamedTuple):
    """Every call of the layer that the loss depends on, joined along the samples."""

    inputs: Tensor
    """(inputs, samples)."""
    pull: Tensor
    """(equations, samples): minus the loss's gradient at the outputs."""
    independent: int
    """The samples in each batch's largest call. Further calls mostly revisit the same ones."""


class Probe:
    """Takes the layer over, and makes its weights the coefficients of `equations`."""

    def __init__(self, layer: ISINDy, objective: Objective, equations: Sequence[Equation]) -> None:
        self.layer, self.objective = layer, objective
        layer.rebuild(equations)
        self.origin = layer.head.weight.detach().clone()
        self.column = {term: i for i, term in enumerate(layer.library.terms)}

    def places(self, equation: int, terms: Sequence[Term]) -> tuple[int, list[int]]:
        """Where these coefficients stand in a shift or a gradient."""
        return equation, [self.column[term] for term in terms]

    def loss(self) -> float:
        with torch.enable_grad():  # The user's step may take gradients of its own.
            total = torch.stack([loss.detach() for loss in self.objective.losses()]).sum()
        return float(self.objective.processes.reduce(total))

    def gradient(self, shift: np.ndarray) -> np.ndarray:
        """The loss's gradient with the coefficients moved by `shift`. Both are like the weight."""
        weight = self.layer.head.weight.detach()
        weight += torch.from_numpy(shift).to(weight)
        total = sum(self._gradients(), start=torch.zeros_like(weight))
        weight.copy_(self.origin)
        return to_numpy(self.objective.processes.reduce(total))

    @torch.enable_grad()
    def _gradients(self) -> Iterator[Tensor]:
        for loss in self.objective.losses():
            if loss.requires_grad:
                yield torch.autograd.grad(loss, self.layer.head.weight, materialize_grads=True)[0]

    def survey(self) -> Survey:
        calls: list[tuple[Tensor, Tensor]] = []
        inputs: list[Tensor] = []
        largest = [0]

        def record(_: Any, __: Any, output: Tensor) -> None:
            x = inputs.pop().detach().reshape(-1, len(self.layer.vocabulary.inputs))
            if output.requires_grad:
                output.register_hook(lambda grad: keep(x, grad.detach().reshape(len(x), -1)))

        def keep(x: Tensor, grad: Tensor) -> None:
            calls.append((x, grad))
            largest[-1] = max(largest[-1], len(x))

        with (
            self.layer.library.register_forward_pre_hook(lambda _, args: inputs.append(args[0])),
            self.layer.head.register_forward_hook(record),
        ):
            for _ in self._gradients():
                largest.append(0)
        if not calls:
            raise ValueError(
                "`ExpandPrune` found an `ISINDy` that the training loss does not depend on: use "
                "its output in the loss, or freeze it with `requires_grad_(False)`"
            )
        x, grad = (torch.cat(parts).T for parts in zip(*calls, strict=True))
        return Survey(x, -grad, sum(largest))
