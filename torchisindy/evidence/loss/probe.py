"""A training loss as a function of one layer's equations."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from copy import copy
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchisindy.evidence.loss.tap import Calls, Tap
from torchisindy.language.terms import CONSTANT, Equation, in_order
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.nn.layers import Layers
from torchisindy.nn.resize import replace
from torchisindy.processes import ProcessGroup
from torchisindy.tensors import indices, to_numpy

Replay = Callable[[Tensor, float], tuple[Tensor, Tensor | None]]
"""Given a weight and a scale, evaluates the loss of one batch afresh.

It returns the loss, and the weight's gradient of `scale` times the loss, if that depends on it.
"""

# As under a GradScaler, gradients are scaled up until they overflow, lest half precision lose them.
LOSS_SCALE, BACK_OFF = 2.0**24, 2.0**-4

UNUSED = (
    "`ExpandPrune` found an `ISINDy` that the training loss does not depend on: use its output in "
    "the loss, or freeze it with `requires_grad_(False)`"
)


class Measurement(NamedTuple):
    """The mean loss over the batches and processes, and its gradient."""

    loss: float
    gradient: np.ndarray
    """For the terms of one equation after another."""


class Probe:
    """Replays some batches with other equations in the layer, and leaves the layer as it was."""

    def __init__(self, layers: Layers, replays: Sequence[Replay], processes: ProcessGroup) -> None:
        self.layers = layers
        self.replays = replays
        self.processes = processes
        self.reduce = processes.reduce
        self.broadcast = processes.broadcast
        self.batches: int = self.broadcast(len(replays))
        self.vocabulary = layers.library.vocabulary
        self.scale = LOSS_SCALE

    def with_vocabulary(self, vocabulary: Vocabulary) -> "Probe":
        """Return the probe with other numbers, or with more functions after the layer's own."""
        probe = copy(self)
        probe.vocabulary = vocabulary
        return probe

    def every(self, stride: int) -> "Probe":
        """Return the probe of every `stride`-th batch."""
        probe = copy(self)
        probe.replays = self.replays[::stride]
        probe.batches = len(range(0, self.batches, stride))
        return probe

    def holding(self, equations: Sequence[Equation]) -> "Held":
        """Return the layer with these terms, ready to be measured at any coefficients."""
        return Held(self, equations)


class Held:
    """A layer's tensors for some terms. They are built once, and put in for each measurement."""

    def __init__(self, probe: Probe, equations: Sequence[Equation]) -> None:
        self.probe = probe
        self.equations = equations
        self.coefficients = np.fromiter(chain(*(each.values() for each in equations)), float)
        library, head = layers = probe.layers
        terms = in_order(chain([CONSTANT], *equations))
        column = {term: i for i, term in enumerate(terms)}
        rows = np.arange(len(equations)).repeat([len(each) for each in equations])
        columns = np.fromiter(map(column.__getitem__, chain(*equations)), int)
        with _put_back(layers):
            library.vocabulary = probe.vocabulary
            library.set_terms(terms)
            head.set_entries(len(terms), rows, columns)
            self._contents = _contents(layers)
        self._entries = indices(rows, head.weight), indices(columns, head.weight)

    def by_term(self, values: np.ndarray) -> list[Equation]:
        """Return a value for each term, given those of one equation after another."""
        remaining = iter(values.tolist())
        return [dict(zip(e, islice(remaining, len(e)), strict=True)) for e in self.equations]

    def measure(self, step: np.ndarray | float = 0.0, tap: Tap | None = None) -> Measurement:
        """Replay every batch, with this `step` added to the coefficients."""
        probe = self.probe
        weight = probe.layers.head.weight
        with _put_back(probe.layers), torch.enable_grad(), eagerly():
            _put_in(probe.layers, self._contents)
            weight.detach()[self._entries] = weight.new_tensor(self.coefficients + step)
            while True:
                found = self._replayed(tap)
                overflowed = np.isfinite(found.loss) and not np.isfinite(found.gradient).all()
                if probe.scale == 1 or not overflowed:
                    return found
                probe.scale *= BACK_OFF

    def watch(self, step: np.ndarray | float = 0.0) -> tuple[Measurement, Calls]:
        """Return the measurement, and what the layer met in it."""
        with Tap(self.probe.layers, len(self.probe.replays)) as tap:
            found = self.measure(step, tap)
        return found, tap.calls(self.probe.scale * self.probe.processes.size)

    def _replayed(self, tap: Tap | None) -> Measurement:
        probe = self.probe
        weight = probe.layers.head.weight
        sums = weight.new_zeros(1 + len(self.coefficients))
        used = False
        for batch, replay in enumerate(probe.replays):
            with tap.on_batch(batch) if tap else nullcontext():
                loss, gradient = replay(weight, probe.scale)
            sums[0] += loss.reshape(()).to(weight)
            if gradient is not None:
                sums[1:] += gradient[self._entries]
                used = True
        if not used:
            raise ValueError(UNUSED)
        means = to_numpy(probe.reduce(sums / len(probe.replays))) / probe.processes.size
        return Measurement(float(means[0]), means[1:] / probe.scale)


class _Contents(NamedTuple):
    library: dict[str, Any]
    library_buffers: dict[str, Any]
    head_buffers: dict[str, Any]
    weight: Tensor


def _contents(layers: Layers) -> _Contents:
    library, head = layers
    buffers = dict(library._buffers), dict(head._buffers)
    return _Contents(dict(vars(library)), *buffers, head.weight.detach())


def _put_in(layers: Layers, contents: _Contents) -> None:
    library, head = layers
    vars(library).update(contents.library)
    library._buffers.update(contents.library_buffers)
    head._buffers.update(contents.head_buffers)
    replace(head, "weight", contents.weight)


@contextmanager
def _put_back(layers: Layers) -> Iterator[None]:
    """The user's loss knows only the live layer, so that must hold other terms for a while."""
    own = _contents(layers)
    try:
        yield
    finally:
        _put_in(layers, own)


def eagerly() -> AbstractContextManager:
    """Suspend compiled code, which would be compiled again for each width, and would skip hooks.

    Before torch 2.6 that cannot be done.
    """
    stance = getattr(torch.compiler, "set_stance", None)
    return stance("force_eager") if stance else nullcontext()
