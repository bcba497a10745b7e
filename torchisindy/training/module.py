"""The ready-made LightningModule."""

from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.optim.lr_scheduler import CosineAnnealingWarmRestarts

from torchisindy.model import ISINDy
from torchisindy.nn.optimizer import ProximalAdam


class ISINDyModule(pl.LightningModule):
    """Trains `model` by proximal Adam on the mean squared error of batches `(x, target)`.

    With `period`, the learning rate falls to zero over that many steps and then starts again,
    which suits `ExpandPrune(stage_steps=period)`. `load_from_checkpoint` needs no arguments, and
    opens the checkpoints of `train` too.
    """

    def __init__(
        self,
        model: ISINDy | None = None,
        lr: float = 1e-2,
        l1: float = 1e-3,
        period: int | None = None,
    ) -> None:
        super().__init__()
        self.model = ISINDy(1) if model is None else model  # A checkpoint brings its own shape.
        self.lr, self.l1, self.period = lr, l1, period
        self.hparams.update(lr=lr, l1=l1, period=period)

    def forward(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        return self.model(x, u)

    def training_step(self, batch: Any, index: int) -> Tensor:
        x, target = batch
        return torch.nn.functional.mse_loss(self.model(x), target)

    def configure_optimizers(self) -> Any:
        optimizer = ProximalAdam(self.model.parameters(), lr=self.lr, l1=self.l1)
        if self.period is None:
            return optimizer
        schedule = CosineAnnealingWarmRestarts(optimizer, self.period)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]
