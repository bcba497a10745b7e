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

    It logs `train_loss`, `val_loss` and `test_loss` each epoch, without the L1 penalty.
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

    def training_step(self, batch: Any, index: int) -> Any:
        return self._loss("train_loss", batch)

    def validation_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> Tensor:
        return self._loss("val_loss", batch)

    def test_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> Tensor:
        return self._loss("test_loss", batch)

    def predict_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> Tensor:
        """A batch is `x`, or starts with it."""
        return self.model(batch if isinstance(batch, Tensor) else batch[0])

    def _loss(self, name: str, batch: Any) -> Tensor:
        x, target = batch
        loss = torch.nn.functional.mse_loss(self.model(x), target)
        self.log_mean(name, loss, len(x))
        return loss

    @torch.compiler.disable  # Compiled, `log` crashes.
    def log_mean(self, name: str, loss: Tensor, samples: int) -> None:
        """Over the epoch and all processes, for a logger and for callbacks to monitor."""
        if self._trainer is not None and not self.trainer.barebones:
            self.log(name, loss, on_step=False, on_epoch=True, sync_dist=True, batch_size=samples)

    def configure_optimizers(self) -> Any:
        optimizer = ProximalAdam(self.model.parameters(), lr=self.lr, l1=self.l1)
        if self.period is None:
            return optimizer
        schedule = CosineAnnealingWarmRestarts(optimizer, self.period)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]
