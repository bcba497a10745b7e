"""Evaluating the training loss between stages, without leaving a trace."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from inspect import signature
from math import ceil
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from torchisindy.model import ISINDy
from torchisindy.processes import ProcessGroup

# Between stages, the loss is studied on this many samples, but on no more than this many batches.
SURVEY_SAMPLES, SURVEY_BATCHES = 4096, 16


class RecentBatches:
    """The latest batches of this epoch alone, so that a resumed run studies the same ones."""

    def __init__(self) -> None:
        self.held: list[tuple[Any, int]] = []
        self.wanted = 0

    @property
    def enough(self) -> bool:
        return len(self.held) == self.wanted

    def add(self, trainer: Any, batch: Any, index: int, most: float) -> None:
        if not self.wanted:
            wanted = min(ceil(SURVEY_SAMPLES / _samples(batch)), SURVEY_BATCHES, most)
            self.wanted = ProcessGroup(trainer.strategy).broadcast(
                int(min(wanted, trainer.num_training_batches))
            )
        if index == 0 and self.held:  # Only now is the length of an iterable dataset known.
            self.wanted = min(self.wanted, self.held[-1][1] + 1)
            self.held = []
        self.held = [*self.held, (batch, index)][-self.wanted :]

    def losses(self, trainer: Any, module: Any) -> Iterator[Tensor]:
        """Yield the training loss on each batch, with the same random draws every time."""
        takes_index = len(signature(module.training_step).parameters) > 1
        for batch, index in self.held:
            with same_draws(module), trainer.precision_plugin.train_step_context():
                loss = loss_of(module.training_step(batch, *[index] * takes_index))
            if loss is not None:
                yield loss


def _samples(batch: Any) -> int:
    """A batch without tensors stands for data held elsewhere, and is taken to be enough."""
    tensors = [leaf for leaf in tree_leaves(batch) if isinstance(leaf, Tensor)]
    sizes = [x.shape[: max(x.ndim - 1, 1)].numel() for x in tensors]
    return max(sizes, default=0) or SURVEY_SAMPLES


def loss_of(output: Any) -> Tensor | None:
    return output.get("loss") if isinstance(output, Mapping) else output


def shown_loss(output: Any, accumulated: int) -> Tensor | None:
    """Return the loss to watch: a step's own, or its `fixed_loss` if its units change."""
    if isinstance(output, Mapping) and "fixed_loss" in output:
        return output["fixed_loss"]
    loss = loss_of(output)
    return None if loss is None else loss * accumulated  # Lightning has divided it.


@contextmanager
def same_draws(module: nn.Module) -> Iterator[None]:
    """Put the random generators back afterwards, so that dropout repeats itself."""
    device = next(module.parameters()).device
    accelerated = device.type not in ("cpu", "meta")
    with torch.random.fork_rng(
        [device] * accelerated, device_type=device.type if accelerated else "cuda"
    ):
        yield


@contextmanager
def off_the_record(module: nn.Module) -> Iterator[None]:
    """Keep extra evaluations of the loss out of the logs, and out of running statistics."""
    ours = {
        id(b) for layer in module.modules() if isinstance(layer, ISINDy) for b in layer.buffers()
    }
    saved = [(buffer, buffer.clone()) for buffer in module.buffers() if id(buffer) not in ours]
    vars(module)["log"] = lambda *_, **__: None
    try:
        yield
    finally:
        del vars(module)["log"]
        for buffer, values in saved:
            buffer.detach().copy_(values)
