"""The LightningModules of `train`, which bring their own data."""

from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader

from torchisindy.evidence.rows import Chunk
from torchisindy.model import ISINDy
from torchisindy.problem import Problem
from torchisindy.training.growth import Growth
from torchisindy.training.module import ISINDyModule
from torchisindy.training.processes import ProcessGroup
from torchisindy.training.record.checkpoints import fingerprint
from torchisindy.training.record.growth import PlainGrowth, RecordGrowth
from torchisindy.training.record.shooting import Shooting
from torchisindy.training.record.shooting_growth import ShootingGrowth


class ProblemModule(ISINDyModule):
    """An epoch is one stage. A batch is only a step's number: the data stays on the device."""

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

    def train_dataloader(self) -> DataLoader:
        return DataLoader(list(range(self.steps)), batch_size=None)  # type: ignore[arg-type]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["problem"] = self.fingerprint


class RowsModule(ProblemModule):
    """Trains on the regression rows that `fit` would solve."""

    growth: RecordGrowth
    """Made by `configure_growth`, once the device and the process are known."""

    def __init__(self, model: ISINDy, problem: Problem) -> None:
        if problem.beta is None:
            # A correlation of 0.003 with the residual is less than any significant term has.
            super().__init__(model, problem, None, lr=0.1, l1=0.003, period=100)
        else:  # Here the trained weights are the answer, so a stage must converge.
            super().__init__(model, problem, None, lr=0.1, l1=problem.beta, period=500)
        self.chunk: Chunk | None = None

    def configure_growth(self, layer: ISINDy) -> Growth:
        rows = self.problem.rows.on(layer.head.weight.detach())
        rows = rows.share(
            self.global_rank, self.trainer.world_size, ProcessGroup(self.trainer.strategy).reduce
        )
        kind = RecordGrowth if self.problem.beta is None else PlainGrowth
        self.growth = kind(layer, self.problem, rows)
        return self.growth

    def on_train_batch_start(self, batch: Any, index: int) -> None:
        self.chunk = None if self.growth.state == "done" else self.growth.next_chunk()

    def training_step(self, batch: Any, index: int) -> Tensor:
        if self.chunk is None:  # Lightning saves no last checkpoint unless a step is taken.
            return 0 * self.model.head.weight.sum()
        return self.growth.loss(self.chunk)


class ShootingModule(ProblemModule):
    """Trains on rollouts of `horizon` steps."""

    def __init__(self, model: ISINDy, problem: Problem, horizon: int) -> None:
        shooting = Shooting(problem.rows, horizon)
        # Steps are dear, and Newton's method follows them, so they need only move terms off zero.
        super().__init__(model, problem, horizon, lr=0.01, l1=1e-6, period=25)
        self.shooting = shooting

    def configure_growth(self, layer: ISINDy) -> Growth:
        if self.shooting.trained < self.trainer.world_size:
            raise ValueError(f"too few samples for {self.trainer.world_size} processes: use one")
        share = slice(self.global_rank, self.shooting.trained, self.trainer.world_size)
        self.shooting.load(layer.head.weight.detach(), share)
        return ShootingGrowth(layer, self.problem, self.shooting)

    def training_step(self, batch: Any, index: int) -> Tensor:
        return self.shooting.loss(self.model)
