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
from torchisindy.errors import FitWarning
from torchisindy.processes import ProcessGroup
from torchisindy.training.monitor import Monitor
from torchisindy.training.replay import RecentBatches, off_the_record, same_draws, shown_loss
from torchisindy.training.schedule import Schedule
from torchisindy.training.trainer import (
    check_trainer,
    restart_early_stopping,
    rewrap,
    step_budget,
    without_float64,
)
from torchisindy.training.witness import Witness

# A stage may take this share of the Trainer's steps, so that the search ends before they do.
STAGE_SHARE = 1 / 12


class ExpandPrune(pl.Callback):
    """Grows and prunes the dictionaries of every `ISINDy` in a module while it trains.

    The terms that training left non-zero are refitted, those that the loss does not need are
    dropped, and the children with the steepest gradient enter at zero. Once the survivors repeat,
    a last stage trains them without the L1 penalty. Between stages it evaluates `training_step`
    some dozens of times on a few recent batches.

    Args:
        stage_steps: The optimizer steps in a stage. By default it ends when the loss levels off.
        stop: Whether the run ends when the search does.

    Raises:
        ValueError: `stage_steps` is not a positive integer. When training starts, it also raises
            if the module has no trainable `ISINDy` in an optimizer that can follow a resize.
    """

    def __init__(self, stage_steps: int | None = None, stop: bool = True) -> None:
        if stage_steps is not None:
            check_count("stage_steps", stage_steps, 1, 10**12)
        self.stage_steps, self.stop = stage_steps, stop
        self._schedule: Schedule | None = None
        self._restored: dict[str, Any] | None = None
        self._monitor = Monitor([])
        self._batches = RecentBatches()
        self._step = 0
        self._narrow: list[nn.Module] = []
        self._witnesses: dict[str, Witness] = {}

    @property
    def schedule(self) -> Schedule:
        """Return the search's state, which exists once training has started."""
        assert self._schedule is not None
        return self._schedule

    @property
    def done(self) -> bool:
        """Say whether the search has ended."""
        return self._schedule is not None and self._schedule.done

    def step(
        self, module: nn.Module, optimizer: Optimizer, closure: Callable[[], Tensor], loss: Tensor
    ) -> None:
        """Do the callback's work in a loop without a Trainer. Call it after each optimizer step.

        Args:
            module: The network that holds the `ISINDy` layers, or such a layer itself.
            optimizer: The optimizer of those layers.
            closure: Returns the loss afresh, on a batch large enough to judge terms by.
            loss: The scalar loss of the step that was just taken.

        Raises:
            ValueError: No layer is in the optimizer, or the loss is not finite.
        """

        def losses() -> Iterator[Tensor]:
            with same_draws(module):
                value = closure()
            yield value

        schedule = self._schedule or self._start(module, [optimizer], inf)
        if schedule.done:
            return
        schedule.observe(loss, ProcessGroup())
        if schedule.due:
            with off_the_record(module):
                schedule.advance(losses, ProcessGroup())
            if schedule.done:
                self._warn()

    def _start(self, module: nn.Module, optimizers: list[Any], budget: float) -> Schedule:
        longest = self.stage_steps or (max(int(budget * STAGE_SHARE), 2) if budget < inf else inf)
        self._schedule = Schedule(module, optimizers, longest, fixed=self.stage_steps is not None)
        if self._restored:
            self._schedule.load_state_dict(self._restored)
        self._restored = None
        for solver in self._schedule.solvers.values():
            solver.report_unfinished()  # A checkpoint may come before the first stage does.
        return self._schedule

    def setup(self, trainer: pl.Trainer, module: pl.LightningModule, stage: str) -> None:
        """Refuse a `trainer` or a `module` that the search cannot follow, if `stage` is "fit"."""
        if stage == "fit":
            check_trainer(trainer, module)
            self._narrow = without_float64(trainer, module)

    def on_load_checkpoint(self, *_: Any) -> None:
        """Narrow the layers again, if this run has no float64 and the checkpoint has."""
        for layer in self._narrow:
            layer.float()

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        """Begin or resume the search in the `module`, with the optimizers of the `trainer`."""
        if self._schedule and trainer.global_step and not self._restored:  # `fit` was called again.
            self._restored = self._schedule.state_dict()
        self._start(module, trainer.optimizers, step_budget(trainer))
        self._monitor = Monitor(trainer.loggers if trainer.is_global_zero else [])
        self._batches = RecentBatches()
        self._step = trainer.global_step
        self._witnesses = {}
        trainer.should_stop |= self.done and self.stop

    def on_train_batch_start(
        self, trainer: pl.Trainer, module: pl.LightningModule, batch: Any, index: int
    ) -> None:
        """Remember the `batch` of this `index`, and end a stage of the `module` if one is due.

        The `trainer` replays the remembered batches for that.
        """
        schedule = self.schedule
        if schedule.done:
            return
        self._batches.add(trainer, batch, index, schedule.plateau.longest)
        if schedule.due and self._batches.enough and not schedule.ending:
            self._advance(trainer, module)

    def on_after_backward(self, *_: Any) -> None:
        for witness in self._witnesses.values():
            witness.after_backward()

    def on_before_optimizer_step(self, *_: Any) -> None:
        """Zero any gradient that is not finite, lest one diverging batch cost the stage."""
        for solver in self.schedule.solvers.values():
            for parameter in () if self.done else solver.layer.parameters():
                if parameter.grad is not None:
                    parameter.grad.nan_to_num_(0.0, 0.0, 0.0)

    def on_train_batch_end(
        self, trainer: pl.Trainer, module: pl.LightningModule, outputs: Any, *_: Any
    ) -> None:
        """Watch the loss in the `outputs` of the `module`, and stop the `trainer` at the end."""
        schedule = self.schedule
        loss = shown_loss(outputs, trainer.accumulate_grad_batches)
        if schedule.done:
            return
        for witness in self._witnesses.values():
            witness.after_step()
        if loss is not None and trainer.global_step > self._step:
            self._step = trainer.global_step
            mean = schedule.observe(loss, ProcessGroup(trainer.strategy))
            if mean is not None:
                self._monitor.numbers(schedule, trainer.global_step, mean)
        restart_early_stopping(trainer)
        # The last change comes after a step rather than before one, which would undo its polish.
        if schedule.due and self._batches.enough and schedule.ending:
            self._advance(trainer, module)

    def _advance(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        schedule, step = self.schedule, trainer.global_step
        losses = partial(self._batches.losses, trainer, module)
        for name, witness in self._witnesses.items():
            schedule.solvers[name].audit.misled |= witness.misled
        with off_the_record(module):
            schedule.advance(losses, ProcessGroup(trainer.strategy))
        self._witnesses = {
            name: Witness(solver.layer.head.weight)
            for name, solver in schedule.solvers.items()
            if module.automatic_optimization and not schedule.done
        }
        rewrap(trainer)
        self._monitor.numbers(schedule, step)
        self._monitor.equations(schedule, step)
        if schedule.done:
            self._batches = RecentBatches()
            self._monitor.pictures(schedule, step)
            trainer.should_stop |= self.stop

    def on_train_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        """Issue the warnings of the `module`'s layers, in the first process of the `trainer`."""
        if trainer.is_global_zero:
            self._warn()

    def _warn(self) -> None:
        for solver in self.schedule.solvers.values():
            for message in solver.layer.report.warnings:
                warnings.warn(message, FitWarning, stacklevel=1)

    def state_dict(self) -> dict[str, Any]:
        """Return the state of the search in plain values, for a checkpoint."""
        return self._schedule.state_dict() if self._schedule else self._restored or {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take a `state_dict` of this or an earlier release, to go on from at the next step."""
        self._schedule, self._restored = None, state_dict
