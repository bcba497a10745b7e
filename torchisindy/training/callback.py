"""The callback that decides when to expand and prune."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from math import inf
from numbers import Real
from typing import Any

import pytorch_lightning as pl
from torch import Tensor, nn
from torch.optim import Optimizer

from torchisindy.data.record import check_count
from torchisindy.errors import FitWarning
from torchisindy.processes import ProcessGroup
from torchisindy.training.monitor import Monitor
from torchisindy.training.plain_loop import DataParallel, undo_first_step, unwrapped
from torchisindy.training.plateau import Plateau
from torchisindy.training.replay import Step, shown_loss
from torchisindy.training.schedule import Schedule
from torchisindy.training.survey import FIRST, WHOLE, Survey
from torchisindy.training.trainer import (
    check_trainer,
    restart_early_stopping,
    rewrap,
    step_budget,
    without_float64,
)
from torchisindy.training.user_state import Backup
from torchisindy.training.witness import Witness

# A stage may take this share of the Trainer's steps, so that the search ends before they do.
STAGE_SHARE = 1 / 12
# A run that goes on after the search has no trial beyond this share of its steps. Most trials are
# undone, and would leave the network with too little training.
SEARCH_SHARE = 0.6


class ExpandPrune(pl.Callback):
    """Grows and prunes the dictionaries of every `ISINDy` in a module while it trains.

    After each stage, the terms that training left non-zero are refitted, those that the loss does
    not need are dropped, and the children with the steepest gradient enter at zero. For that it
    replays some recent training steps, and puts the module's state back afterwards. Once the
    survivors repeat, they train without the L1 penalty. If other parameters train too, each
    survivor is then ramped to zero, and is dropped if the rest of the network can do without it.

    Args:
        stage_steps: The optimizer steps in a stage. By default it ends when the loss levels off.
        stop: Whether the run ends when the search does.
        tolerance: The share of the loss that a term must save. By default a term must save more
            than it would by chance, which is less the more data there are.

    Raises:
        ValueError: `stage_steps` is not a positive integer, or `tolerance` is not between 0 and 1.
            When training starts, it also raises if the module has no trainable `ISINDy` in an
            optimizer that can follow a resize.
    """

    def __init__(
        self, stage_steps: int | None = None, stop: bool = True, tolerance: float | None = None
    ) -> None:
        if stage_steps is not None:
            check_count("stage_steps", stage_steps, 1, 10**12)
        if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < 1):
            raise ValueError(f"`tolerance` must be a share between 0 and 1, not {tolerance!r}")
        self.stage_steps = stage_steps
        self.stop = stop
        self.tolerance = tolerance
        self._schedule: Schedule | None = None
        self._restored: dict[str, Any] | None = None
        self._monitor = Monitor([])
        self._survey: Survey | None = None
        self._backup: AbstractContextManager = nullcontext()
        self._step = 0
        self._budget = inf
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

        Under `DistributedDataParallel`, call it in every process.

        Args:
            module: The network that holds the `ISINDy` layers, or such a layer itself.
            optimizer: The optimizer of those layers.
            closure: Returns the loss afresh, on a batch large enough to judge terms by. Called
                twice in a row, it must use the same batch.
            loss: The scalar loss of the step that was just taken.

        Raises:
            ValueError: No layer is in the optimizer, or the loss is not finite.
        """
        if self._schedule is None:
            with Backup(module):
                self._start_plain_loop(module, unwrapped(optimizer))
                self._plain_step(closure, loss)
        else:
            self._plain_step(closure, loss)

    def _start_plain_loop(self, module: nn.Module, optimizer: Optimizer) -> None:
        self._parallel = DataParallel(module)
        if not self._restored:
            undo_first_step(module, optimizer)
        self._start(module, [optimizer])
        self.schedule.replayer.contexts += [each.no_sync for each in self._parallel.wrappers]

    def _plain_step(self, closure: Callable[[], Tensor], loss: Tensor) -> None:
        schedule = self.schedule
        if schedule.done:
            return
        schedule.observe(loss, self._parallel.processes)
        if schedule.due:
            schedule.advance([Step(closure)], self._parallel.processes, True, inf)
            self._parallel.rebuild()
            if schedule.done:
                self._warn()

    def _start(self, module: nn.Module, optimizers: list[Any]) -> None:
        stage = Plateau(self.stage_steps or self._longest, fixed=self.stage_steps is not None)
        schedule = Schedule(module, optimizers, stage, self.tolerance)
        if self._restored:
            schedule.load_state_dict(self._restored)
        self._schedule = schedule
        self._restored = None
        for solver in schedule.solvers.values():
            solver.report_unfinished()  # A checkpoint may come before the first stage does.

    @property
    def _longest(self) -> float:
        return max(int(self._budget * STAGE_SHARE), 2) if self._budget < inf else inf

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
        self._budget = step_budget(trainer)
        backup = nullcontext() if trainer.global_step else Backup(module)
        self._start(module, trainer.optimizers)
        self._monitor = Monitor(trainer.loggers if trainer.is_global_zero else [])
        replays = self.schedule.under_loss and not self.done
        self._survey = Survey(trainer, self.schedule.replayer, self._longest) if replays else None
        self._backup = backup if replays else nullcontext()
        self._step = trainer.global_step
        self._witnesses = {}
        trainer.should_stop |= self.done and self.stop

    def on_train_epoch_start(self, *_: Any) -> None:
        if self._survey:
            self._survey.new_epoch()

    def on_train_batch_start(
        self, trainer: pl.Trainer, module: pl.LightningModule, *_: Any
    ) -> None:
        """Have the `trainer` record the step, or end a stage of the `module` that needs none."""
        if self._survey:
            self._survey.size = WHOLE if self.schedule.needs_whole_survey else FIRST
            self._survey.record_next_step()
        elif self.schedule.due:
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
        for witness in self._witnesses.values():
            witness.after_step()
        if not schedule.done:
            restart_early_stopping(trainer)
        loss = shown_loss(outputs, trainer.accumulate_grad_batches)
        if loss is None or trainer.global_step == self._step:
            return
        self._step = trainer.global_step
        trainer.callback_metrics.setdefault("search/loss", loss.detach())
        mean = schedule.observe(loss, ProcessGroup(trainer.strategy))
        if mean is not None:
            trainer.callback_metrics["search/loss"] = loss.new_tensor(mean)
            if not schedule.done:
                self._monitor.numbers(schedule, trainer.global_step, mean)
        # A stage ends after a step rather than before one, which would undo its polish.
        if schedule.due and self._survey and self._survey.ready:
            self._advance(trainer, module)

    def _advance(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        schedule, step, survey = self.schedule, trainer.global_step, self._survey
        for name, witness in self._witnesses.items():
            schedule.solvers[name].audit.misled |= witness.misled
        steps = survey.steps() if survey else []
        whole = survey is None or survey.is_whole
        last_step = self._budget if self.stop else SEARCH_SHARE * self._budget
        with self._backup:  # Only the first replays can show that a module is to be refused.
            schedule.advance(steps, ProcessGroup(trainer.strategy), whole, last_step - step)
        self._backup = nullcontext()
        self._witnesses = {
            name: Witness(solver.layer.head.weight)
            for name, solver in schedule.solvers.items()
            if not schedule.done
        }
        rewrap(trainer)
        self._monitor.numbers(schedule, step)
        self._monitor.equations(schedule, step)
        if schedule.done:
            self._survey = None
            self._monitor.pictures(schedule, step)
            trainer.should_stop |= self.stop

    def on_exception(self, *_: Any) -> None:
        self._let_go()

    def _let_go(self) -> None:
        """Undo any trial that the end of the run has cut short, and hold no batches."""
        if self._survey:
            self._survey.stop_recording()
            self._survey = None
            self.schedule.ending.end_trial()

    def on_train_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        """Issue the warnings of the `module`'s layers, in the first process of the `trainer`."""
        self._let_go()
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
