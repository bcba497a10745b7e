"""The LightningModules of `train`, which bring their own data."""

from hashlib import sha256
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader

from torchisindy.model import ISINDy
from torchisindy.problem import Problem
from torchisindy.training import host
from torchisindy.training.growth import Growth
from torchisindy.training.module import ISINDyModule
from torchisindy.training.record_growth import Conclude, PlainGrowth, RecordGrowth
from torchisindy.training.shooting import Shooting
from torchisindy.training.shooting_growth import ShootingGrowth


class ProblemModule(ISINDyModule):
    """An epoch is one stage. A batch is only a step's number, since the data stays on the device."""

    def __init__(self, model: ISINDy, problem: Problem, lr: float, l1: float, period: int) -> None:
        super().__init__(model, lr, l1, period)
        self.problem, self.steps = problem, period

    def train_dataloader(self) -> DataLoader:
        return DataLoader(list(range(self.steps)), batch_size=None)  # type: ignore[arg-type]

    @property
    def fingerprint(self) -> str:
        """Of the data and the options, which a resumed run must share."""
        rows, rules = self.problem.rows, self.problem.rules
        wishes = rules.include, sorted(map(sorted, rules.exclude.values())), rules.fixed
        options = rows.vocabulary, rules.max_degree, rules.expand, self.problem.beta, wishes
        data = (
            rows.signature,
            rows.survey.stretches.samples,
            np.char.mod("%.5e", rows.survey.deviation).tolist(),
        )
        return sha256(repr((type(self).__name__, options, data)).encode()).hexdigest()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["problem"] = self.fingerprint

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get("problem") != self.fingerprint:
            raise ValueError("cannot `resume`: the checkpoint is of other data or other options")


class RowsModule(ProblemModule):
    def __init__(self, model: ISINDy, problem: Problem, conclude: Conclude) -> None:
        if problem.beta is None:
            # A correlation of 0.003 with the residual is less than any significant term has.
            super().__init__(model, problem, lr=0.1, l1=0.003, period=100)
        else:  # Here the trained weights are the answer, so a stage must converge.
            super().__init__(model, problem, lr=0.1, l1=problem.beta, period=500)
        self.conclude = conclude

    def configure_growth(self, layer: ISINDy) -> Growth:
        rows = self.problem.rows.on(layer.head.weight.detach())
        rows = rows.share(self.global_rank, self.trainer.world_size, host.reducer(self.trainer))
        kind = RecordGrowth if self.problem.beta is None else PlainGrowth
        self.growth = kind(layer, self.problem, rows, self.conclude)
        return self.growth

    def on_train_batch_start(self, batch: Any, index: int) -> int | None:
        if self.growth.state == "done":
            return -1
        self.piece = self.growth.next_piece()
        return None

    def training_step(self, batch: Any, index: int) -> Tensor:
        return self.growth.loss(self.piece)


class ShootingModule(ProblemModule):
    def __init__(self, model: ISINDy, problem: Problem, horizon: int) -> None:
        super().__init__(model, problem, lr=0.01, l1=1e-6, period=25)
        self.shooting = Shooting(problem.rows, horizon)

    def configure_growth(self, layer: ISINDy) -> Growth:
        share = slice(self.global_rank, self.shooting.trained, self.trainer.world_size)
        self.shooting.load(layer.head.weight.detach(), share)
        return ShootingGrowth(layer, self.problem, self.shooting)

    def training_step(self, batch: Any, index: int) -> Tensor:
        return self.shooting.loss(self.model)
