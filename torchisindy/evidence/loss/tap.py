"""Listening in on a layer: its inputs, and the gradient that comes back to its outputs."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchisindy.nn.layers import Layers
from torchisindy.nn.precision import widened

# The inputs that give terms their sizes are thinned to this many values, or to this many samples
# if that is more.
INPUT_VALUES, INPUT_SAMPLES = 2**17, 8192
# Gradients at the outputs cannot be thinned. They are given up beyond this many values.
GRADIENT_VALUES = 2**26


class Calls(NamedTuple):
    """What a layer met in this process, over some batches."""

    inputs: list[Tensor]
    """For each batch, an even spread of the inputs, of shape (samples, inputs)."""
    independent: int
    """The samples of each batch's largest call, since the others mostly revisit those."""
    evaluations: int
    """The most samples in all calls of one batch."""
    inputs_train: bool
    """Whether a gradient flows on through the inputs."""
    backward: tuple[Tensor, Tensor] | None
    """The inputs (samples, inputs), and the loss's gradient at their outputs (samples, outputs)."""


class Tap(ExitStack):
    """While it is open, it records the calls of a layer in a number of `batches`."""

    def __init__(self, layers: Layers, batches: int) -> None:
        super().__init__()
        self.layers = layers
        self.batches = batches
        self._of_batch: dict[int, Calls] = {}
        self._inputs: list[Tensor] = []
        self._gradients: dict[int, Tensor] = {}
        self._inputs_train = False

    def __enter__(self) -> Self:
        library, head = self.layers
        self.enter_context(library.register_forward_pre_hook(torch.compiler.disable(self._before)))
        self.enter_context(head.register_forward_hook(torch.compiler.disable(self._after)))
        return self

    def _before(self, _: Any, arguments: tuple[Tensor, ...]) -> None:
        self._inputs_train |= arguments[0].requires_grad
        _Plain.apply(arguments[0].detach(), self._inputs.append)

    def _after(self, _: Any, __: Any, output: Tensor) -> None:
        keep = partial(self._gradients.__setitem__, len(self._inputs) - 1)

        def on_the_way_back(gradient: Tensor) -> None:
            _Plain.apply(gradient.detach(), keep)

        if output.requires_grad:
            output.register_hook(on_the_way_back)

    @contextmanager
    def on_batch(self, batch: int) -> Iterator[None]:
        """Put the calls that are made meanwhile down to this batch."""
        self._inputs = []
        self._gradients = {}
        yield
        if not self._inputs:
            return
        x = widened(torch.cat(self._inputs))
        most = max(INPUT_VALUES // x.shape[1], INPUT_SAMPLES) // self.batches + 1
        spread = x[:: (len(x) - 1) // most + 1].clone()
        largest = max(map(len, self._inputs))
        self._of_batch[batch] = Calls([spread], largest, len(x), self._inputs_train, self._pairs())

    def _pairs(self) -> tuple[Tensor, Tensor] | None:
        inputs = [self._inputs[call] for call in self._gradients]
        gradients = list(self._gradients.values())
        values = sum(each.numel() for each in [*inputs, *gradients]) * self.batches
        if not 0 < values <= GRADIENT_VALUES or list(map(len, inputs)) != list(map(len, gradients)):
            return None
        return widened(torch.cat(inputs)), torch.cat(gradients)

    def calls(self, scale: float) -> Calls:
        """Return the calls of all batches, whose losses were `scale` times as large as is meant."""
        each = list(self._of_batch.values())
        pairs = [calls.backward for calls in each if calls.backward]
        backward = None
        if pairs and len(pairs) == len(each):
            inputs, gradients = map(torch.cat, zip(*pairs, strict=True))
            backward = inputs, gradients / (scale * self.batches)
        return Calls(
            [calls.inputs[0] for calls in each],
            sum(calls.independent for calls in each),
            max((calls.evaluations for calls in each), default=0),
            self._inputs_train,
            backward,
        )


class _Plain(torch.autograd.Function):
    """Hands `x` to `sink` as a plain (samples, columns) tensor, also from inside `vmap`."""

    @staticmethod
    def forward(x: Tensor, sink: Callable[[Tensor], None]) -> Tensor:
        sink(x.reshape(-1, x.shape[-1]).clone())
        return x.new_zeros(())

    @staticmethod
    def setup_context(*_: Any, **__: Any) -> None:
        pass

    @staticmethod
    def vmap(_: Any, dims: tuple[int, None], x: Tensor, sink: Any) -> tuple[Tensor, None]:
        return _Plain.apply(x.movedim(dims[0], 0), sink), None
