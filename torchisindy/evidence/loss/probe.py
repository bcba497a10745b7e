"""A training loss as a function of one layer's equations."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from copy import copy
from typing import Any

import torch
from torch import Tensor

from torchisindy.language.terms import CONSTANT, Equation
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.nn.layers import Layers
from torchisindy.nn.precision import widened
from torchisindy.nn.resize import replace
from torchisindy.processes import ProcessGroup
from torchisindy.tensors import to_numpy

Losses = Callable[[], Iterator[Tensor]]
"""Evaluates the training loss afresh on each of a few fixed batches."""

# As under a GradScaler, gradients are scaled up until they overflow, lest half precision lose them.
LOSS_SCALE, BACK_OFF = 2.0**24, 2.0**-4

UNUSED = (
    "`ExpandPrune` found an `ISINDy` that the training loss does not depend on: use its output in "
    "the loss, or freeze it with `requires_grad_(False)`"
)


class Probe:
    """The mean loss over the batches and processes. Each question leaves the layer as it was."""

    def __init__(self, layers: Layers, losses: Losses, processes: ProcessGroup) -> None:
        self.layers, self.losses, self.vocabulary = layers, losses, layers.library.vocabulary
        self.reduce, self.broadcast = processes.reduce, processes.broadcast
        self.processes, self.scale = processes.size, LOSS_SCALE

    def with_vocabulary(self, vocabulary: Vocabulary) -> "Probe":
        """With other numbers, or with more functions after the layer's own."""
        probe = copy(self)
        probe.vocabulary = vocabulary
        return probe

    def loss(self, equations: Sequence[Equation]) -> float:
        """NaN if it diverges."""
        with self._holding(equations, self.vocabulary):
            try:
                losses = [loss.detach() for loss in self.losses()]
            except AssertionError:  # How torchdiffeq's adaptive solvers give up.
                losses = [self.layers.head.weight.new_tensor(torch.nan)]
        return self._mean([loss.to(self.layers.head.weight).reshape(()) for loss in losses]).item()

    def gradient(self, equations: Sequence[Equation], vocabulary: Vocabulary) -> list[Equation]:
        """For every term in `equations`, whose factors are those of `vocabulary`."""
        with self._holding(equations, vocabulary):
            while True:
                losses, gradients = zip(*self._gradients(), strict=True)
                mean = to_numpy(self._mean(gradients)) / self.scale
                if self.scale == 1 or abs(mean).max() < torch.inf:
                    break
                if not self._mean(losses).isfinite():  # It diverged, and did not overflow.
                    break
                self.scale *= BACK_OFF
            column = {term: i for i, term in enumerate(self.layers.library.terms)}
        return [
            dict(zip(equation, row[[column[term] for term in equation]].tolist(), strict=True))
            for equation, row in zip(equations, mean, strict=True)
        ]

    def inputs(self, equations: Sequence[Equation]) -> tuple[Tensor, int]:
        """This process's inputs to the layer, (inputs, samples), and how many are independent.

        Of each batch the largest call counts, since the others mostly revisit its samples.
        """
        calls: list[Tensor] = []

        @torch.compiler.disable
        def record(_: Any, arguments: tuple[Tensor, ...]) -> None:
            _Tap.apply(arguments[0].detach(), calls.append)

        held = [{CONSTANT: 0.0} | each for each in equations]
        independent = 0
        first = 0
        with (
            self._holding(held, self.vocabulary),
            self.layers.library.register_forward_pre_hook(record),
        ):
            for _ in self._gradients():  # `simulate` calls the layer only on the way back.
                independent += max(map(len, calls[first:]), default=0)
                first = len(calls)
        if not independent:
            raise ValueError(UNUSED)
        return widened(torch.cat(calls)).T, independent

    def _gradients(self) -> Iterator[tuple[Tensor, Tensor]]:
        weight, used = self.layers.head.weight, False
        for loss in self.losses():
            scaled = self.scale * widened(loss)
            gradient = None
            if loss.requires_grad:
                (gradient,) = torch.autograd.grad(scaled, weight, allow_unused=True)
            used |= gradient is not None
            yield loss.detach(), torch.zeros_like(weight) if gradient is None else gradient
        if not used:
            raise ValueError(UNUSED)

    def _mean(self, by_batch: Sequence[Tensor]) -> Tensor:
        return self.reduce(torch.stack(list(by_batch)).mean(0)) / self.processes

    @contextmanager
    def _holding(self, equations: Sequence[Equation], vocabulary: Vocabulary) -> Iterator[None]:
        """The user's loss knows only the live layer, so that must hold `equations` for a while."""
        library, head = self.layers
        own = library.vocabulary
        terms = library.terms
        tensors = head.state_dict()
        library.vocabulary = vocabulary
        try:
            self.layers.hold(equations)
            # Compiled code would be compiled again for each width, and would skip our hook.
            with torch.enable_grad(), _eagerly():
                yield
        finally:
            library.vocabulary = own
            library.set_terms(terms)
            for name, tensor in tensors.items():
                replace(head, name, tensor)


def _eagerly() -> AbstractContextManager:
    """Before torch 2.6, compiled code cannot be suspended."""
    stance = getattr(torch.compiler, "set_stance", None)
    return stance("force_eager") if stance else nullcontext()


class _Tap(torch.autograd.Function):
    """Hands `x` to `sink` as a plain (samples, inputs) tensor, also from inside `vmap`."""

    @staticmethod
    def forward(x: Tensor, sink: Callable[[Tensor], None]) -> Tensor:
        sink(x.reshape(-1, x.shape[-1]).clone())
        return x.new_zeros(())

    @staticmethod
    def setup_context(*_: Any, **__: Any) -> None:
        pass

    @staticmethod
    def vmap(_: Any, dims: tuple[int, None], x: Tensor, sink: Any) -> tuple[Tensor, None]:
        return _Tap.apply(x.movedim(dims[0], 0), sink), None
