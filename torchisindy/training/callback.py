"""The callback that decides when to expand and prune."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from math import inf
from typing import Any

import pytorch_lightning as pl
from torch import Tensor, nn
from torch.optim import Optimizer

from torchisindy.data.record import check_count
from torchisindy.data.rows import alone
from torchisindy.errors import FitWarning
from torchisindy.training import host
from torchisindy.training.growth import Objective
from torchisindy.training.monitor import Monitor
from torchisindy.training.schedule import Schedule

# A stage may take this share of the Trainer's steps, so that the search ends before they do.
STAGE_SHARE = 1 / 12

UNFINISHED = (
    "Training ended before the search did, so the equations may lack terms, hold stray ones, or "
    "be shrunk. Allow more steps, or resume from a checkpoint."
)


class ExpandPrune(pl.Callback):
    """Grows and prunes the dictionaries of every `ISINDy` in a module while it trains.

    A stage ends when the loss levels off, or after exactly `stage_steps` steps if that is given.
    The terms that training left non-zero are refitted, those that the loss does not need are
    dropped, and the most promising children of the rest are admitted. Once the survivors repeat,
    a last stage trains them without the L1 penalty, and then the run ends if `stop` is true.

    Between stages it evaluates `training_step` some dozens of times on a few recent batches.
    """

    def __init__(self, stage_steps: int | None = None, stop: bool = True) -> None:
        if stage_steps is not None:
            check_count("stage_steps", stage_steps, 1, 10**12)
        self.stage_steps, self.stop = stage_steps, stop
        self._schedule: Schedule | None = None
        self._restored: dict[str, Any] | None = None

    @property
    def done(self) -> bool:
        """Whether the search has ended."""
        return self._schedule is not None and self._schedule.done

    def step(
        self, module: nn.Module, optimizer: Optimizer, closure: Callable[[], Tensor], loss: Tensor
    ) -> None:
        """For a loop without a Trainer: call this after each optimizer step, with its `loss`.

        `closure` returns the loss afresh, on a batch large enough to judge terms by.
        """

        def losses() -> Iterator[Tensor]:
            with host.same_draws(module):
                value = closure()
            yield value

        schedule = self._schedule or self._start(module, [optimizer], inf)
        schedule.observe(loss, alone)
        if schedule.due:
            with host.off_the_record(module):
                schedule.advance(Objective(losses, alone))

    def _start(self, module: nn.Module, optimizers: list[Any], budget: float) -> Schedule:
        longest = self.stage_steps or (max(int(budget * STAGE_SHARE), 2) if budget < inf else inf)
        self._schedule = Schedule(module, optimizers, longest, fixed=self.stage_steps is not None)
        if self._restored:
            self._schedule.load_state_dict(self._restored)
        self._restored = None
        return self._schedule

    def setup(self, trainer: pl.Trainer, module: pl.LightningModule, stage: str) -> None:
        if stage == "fit":
            host.check_trainer(trainer, module)

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if self._schedule and trainer.global_step and not self._restored:  # `fit` was called again.
            self._restored = self._schedule.state_dict()
        schedule = self._start(module, trainer.optimizers, host.step_budget(trainer))
        self._monitor = Monitor(trainer.loggers if trainer.is_global_zero else [], schedule)
        self._batches: list[tuple[Any, int]] = []
        self._wanted, self._step = 0, trainer.global_step
        trainer.should_stop |= self.done and self.stop

    def on_train_batch_start(
        self, trainer: pl.Trainer, module: pl.LightningModule, batch: Any, index: int
    ) -> None:
        assert self._schedule is not None
        schedule = self._schedule
        if schedule.done:
            return
        if not self._wanted:
            self._wanted = host.batches_wanted(trainer, batch, schedule.plateau.longest)
        # Only this epoch's batches count, so that a resumed run studies the same ones.
        self._batches = [*(self._batches if index else ()), (batch, index)][-self._wanted :]
        if self._ready and not schedule.ending:
            self._advance(trainer, module)

    @property
    def _ready(self) -> bool:
        return (
            self._schedule is not None and self._schedule.due and len(self._batches) == self._wanted
        )

    def on_train_batch_end(
        self, trainer: pl.Trainer, module: pl.LightningModule, outputs: Any, *_: Any
    ) -> None:
        schedule, loss = self._schedule, host.loss_of(outputs)
        assert schedule is not None
        if schedule.done:
            return
        if loss is not None and trainer.global_step > self._step:
            self._step = trainer.global_step
            mean = schedule.observe(loss * trainer.accumulate_grad_batches, host.reducer(trainer))
            if mean is not None:
                self._monitor.numbers(trainer.global_step, mean)
        host.restart_early_stopping(trainer)
        # The last change comes after a step rather than before one, which would undo its polish.
        if self._ready and schedule.ending:
            self._advance(trainer, module)

    def _advance(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        schedule, step = self._schedule, trainer.global_step
        assert schedule is not None
        losses = partial(host.replay, trainer, module, self._batches)
        with host.off_the_record(module):
            schedule.advance(Objective(losses, host.reducer(trainer)))
        host.rewrap(trainer)
        self._monitor.numbers(step)
        self._monitor.equations(step)
        if schedule.done:
            self._batches = []
            self._monitor.pictures(step)
            trainer.should_stop |= self.stop

    def on_train_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        assert self._schedule is not None
        if not self.done:
            for growth in self._schedule.growths.values():
                growth.layer.report.warnings = [UNFINISHED]
        for growth in self._schedule.growths.values():
            for message in growth.layer.report.warnings:
                warnings.warn(message, FitWarning, stacklevel=1)

    def state_dict(self) -> dict[str, Any]:
        return self._schedule.state_dict() if self._schedule else self._restored or {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._schedule, self._restored = None, state_dict
