"""The recent steps of a Trainer, kept so that the search can study the loss on their batches."""

from collections.abc import Iterator
from functools import partial
from itertools import compress
from math import ceil
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchisindy.processes import ProcessGroup
from torchisindy.training.replay import Replayer, Step, loss_of


class Size(NamedTuple):
    """A survey has this many samples, but no more than this many batches, or than an epoch."""

    samples: int
    batches: int


# The large terms show on few samples. Only the end of a search needs all that can be held.
FIRST, WHOLE = Size(1024, 8), Size(65_536, 128)


class _Record(NamedTuple):
    step: Step
    loss: Tensor
    tensors: list[Tensor]


class Survey:
    """It holds steps of one epoch alone, so that a resumed run studies the same ones."""

    def __init__(self, trainer: Any, replayer: Replayer, most: float) -> None:
        """No survey may take more than `most` batches."""
        self.trainer = trainer
        self.replayer = replayer
        self.most = min(most, trainer.num_training_batches)
        self.size = FIRST
        self._samples = 0
        self._in_epoch = 0
        self._saw_epoch_start = False
        self._latest: list[_Record] = []
        self._full: list[_Record] = []
        self._last: list[Step] = []

    def _wanted(self, size: Size) -> int:
        return int(max(min(ceil(size.samples / max(self._samples, 1)), size.batches, self.most), 1))

    @property
    def ready(self) -> bool:
        records = self._full if self.size == WHOLE else self._latest
        return len(records) >= self._wanted(self.size)

    @property
    def is_whole(self) -> bool:
        """Say whether no larger survey is to be had."""
        return self._wanted(self.size) == self._wanted(WHOLE)

    def steps(self) -> list[Step]:
        """Return the steps to replay, without any whose loss was not finite.

        If training has diverged, so may the state that the steps carry. The last survey serves.
        """
        finite = torch.stack([record.loss for record in self._full]).isfinite().tolist()
        steps = [record.step for record in self._full]
        self._last = list(compress(steps, finite)) or self._last or steps
        return self._last

    def new_epoch(self) -> None:
        if self._saw_epoch_start and self._in_epoch:  # Only now is the length of an iterable known.
            self.most = min(self.most, self._in_epoch)
        if len(self._latest) >= self._wanted(self.size):
            self._full = self._latest
        self._saw_epoch_start = True
        self._in_epoch = 0
        self._latest = []

    def record_next_step(self) -> None:
        """Have the Trainer's next step recorded, which is after all the hooks that prepare it."""
        vars(self.trainer.strategy)["training_step"] = self._recorded

    def stop_recording(self) -> None:
        if vars(self.trainer.strategy).get("training_step") == self._recorded:
            del self.trainer.strategy.training_step

    def _recorded(self, *arguments: Any) -> Any:
        self.stop_recording()
        state = self.replayer.state(self._latest[-1].step.state if self._latest else None)
        given = [_Taped(each) if _is_loader(each) else each for each in arguments]
        output = self.trainer.strategy.training_step(*given)
        if (loss := loss_of(output)) is not None:
            batch = given[0].items if isinstance(given[0], _Taped) else given[0]
            tensors = [leaf for leaf in tree_leaves(batch) if isinstance(leaf, Tensor)]
            step = Step(partial(self._loss, given), state)
            self._add(_Record(step, loss.detach().reshape(()), tensors))
        return output

    def _loss(self, given: list[Any]) -> Tensor:
        arguments = [each.rewound() if isinstance(each, _Taped) else each for each in given]
        with self.trainer.precision_plugin.train_step_context():
            return loss_of(self.trainer.lightning_module.training_step(*arguments))

    def _add(self, record: _Record) -> None:
        if not self._samples:
            self._samples = ProcessGroup(self.trainer.strategy).broadcast(_samples(record.tensors))
        if self._latest and record.tensors and self.trainer.world_size == 1:
            earlier = self._latest[-1].tensors
            if list(map(id, earlier)) == list(map(id, record.tensors)):
                self.most = 1  # Each step has the same batch.
        self._in_epoch += 1
        wanted = self._wanted(self.size)
        self._latest = [*self._latest, record][-wanted:]
        if len(self._latest) == wanted:
            self._full = self._latest


def _samples(tensors: list[Tensor]) -> int:
    """A batch without tensors stands for data held elsewhere, and is taken to be all of it."""
    sizes = [x.shape[: max(x.ndim - 1, 1)].numel() for x in tensors]
    return max(sizes, default=0) or WHOLE.samples


def _is_loader(argument: Any) -> bool:
    """Say whether it is the `dataloader_iter` that Lightning gives to a step that asks for one."""
    return isinstance(argument, Iterator) and hasattr(argument, "data_fetcher")


class _Taped(Iterator):
    """Stands in for a `dataloader_iter`, and remembers what it gave."""

    def __init__(self, loader: Any, tape: Iterator | None = None) -> None:
        self._loader = loader
        self._source = tape or loader
        self.items: list[Any] = []

    def __next__(self) -> Any:
        self.items.append(next(self._source))
        return self.items[-1]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def rewound(self) -> "_Taped":
        return _Taped(self._loader, iter(self.items))
