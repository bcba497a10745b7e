"""The LightningModules of `train`, which bring their own data."""

from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader

from torchisindy.evidence.feed import Step, error_of
from torchisindy.model import ISINDy
from torchisindy.problem import Problem
from torchisindy.processes import ProcessGroup
from torchisindy.training.module import ISINDyModule
from torchisindy.training.record.checkpoints import fingerprint
from torchisindy.training.record.rollouts import RolloutSolver
from torchisindy.training.record.rows import LassoSolver, RowSolver
from torchisindy.training.record.shooting import Shooting
from torchisindy.training.solver import ENTRY_SHARE, TrainedSolver


class ProblemModule(ISINDyModule):
    """An epoch is one stage. A batch is only a step's number: the data stays on the device."""

    solver: TrainedSolver
    """Made by `configure_solver`, once the device and the process are known."""

    def __init__(
        self,
        model: ISINDy,
        problem: Problem,
        horizon: int | None,
        lr: float,
        l1: float,
        period: int,
    ) -> None:
        super().__init__(model, lr, l1, period)
        self.problem, self.steps = problem, period
        self.fingerprint = fingerprint(problem, horizon)
        self.watched: dict[str, Tensor] = {}

    def losses(self) -> tuple[Tensor, Tensor]:
        """Return the loss to lower, and one in fixed units to watch."""
        raise NotImplementedError

    def on_train_start(self) -> None:
        if self.solver.state == "new":  # A checkpoint of format 1 brings another penalty and rate.
            self.trainer.optimizers[0].param_groups[0].update(l1=self.l1, initial_lr=self.lr)
            self.trainer.lr_scheduler_configs[0].scheduler.base_lrs = [self.lr]

    def training_step(self, batch: Any, index: int) -> Any:
        if not self.solver.busy:  # Lightning saves no last checkpoint unless a step is taken.
            return {"loss": 0 * self.model.head.weight.sum(), **self.watched}
        loss, self.watched["fixed_loss"] = self.losses()
        return {"loss": loss, **self.watched}

    def train_dataloader(self) -> DataLoader:
        return DataLoader(list(range(self.steps)), batch_size=None)  # type: ignore[arg-type]

    def on_train_batch_end(self, outputs: Any, batch: Any, index: int) -> None:
        """Log only a stage's last error, since logging costs a quarter of a step."""
        last = index == self.steps - 1 or self.trainer.should_stop
        if last and "fixed_loss" in outputs:
            self.log_mean("train_loss", outputs["fixed_loss"], 1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["problem"] = self.fingerprint


class RowsModule(ProblemModule):
    """Trains on the regression rows that `fit` would solve."""

    solver: RowSolver
    step: Step

    def __init__(self, model: ISINDy, problem: Problem) -> None:
        self.kind = RowSolver if problem.beta is None else LassoSolver
        if problem.beta is None:
            super().__init__(model, problem, None, lr=0.1, l1=ENTRY_SHARE, period=50)
        else:  # Here the trained weights are the answer, so a stage must converge.
            super().__init__(model, problem, None, lr=0.1, l1=problem.beta, period=500)

    def configure_solver(self, layer: ISINDy) -> TrainedSolver:
        rows = self.problem.rows.on(layer.head.weight.detach())
        reduce = ProcessGroup(self.trainer.strategy).reduce
        rows = rows.share(self.global_rank, self.trainer.world_size, reduce)
        self.solver = self.kind(layer, self.problem, rows)
        return self.solver

    def on_train_batch_start(self, batch: Any, index: int) -> None:
        if self.solver.busy:
            self.step = next(self.solver.feed.steps)
            return
        # The search is over, and no step has yet seen its polished coefficients.
        error = error_of(self.solver.search.equations, self.solver.phases.thinned)
        self.watched["fixed_loss"] = self.model.head.weight.new_tensor(error)
        for logger in self.loggers:
            logger.log_metrics({"search/loss": error}, self.global_step + 1)

    def losses(self) -> tuple[Tensor, Tensor]:
        return self.solver.feed.losses(self.step)


class ShootingModule(ProblemModule):
    """Trains on rollouts of `horizon` steps, which are simulated on the host."""

    solver: RolloutSolver

    def __init__(self, model: ISINDy, problem: Problem, horizon: int) -> None:
        shooting = Shooting(problem, horizon)
        super().__init__(model, problem, horizon, lr=0.1, l1=ENTRY_SHARE, period=25)
        self.shooting = shooting

    def configure_solver(self, layer: ISINDy) -> TrainedSolver:
        if len(self.shooting.rollouts(self.shooting.horizon).data.starts) < self.trainer.world_size:
            raise ValueError(f"too few samples for {self.trainer.world_size} processes: use one")
        self.solver = RolloutSolver(layer, self.problem, self.shooting)
        return self.solver

    def losses(self) -> tuple[Tensor, Tensor]:
        return self.solver.losses(self.global_rank, self.trainer.world_size)
