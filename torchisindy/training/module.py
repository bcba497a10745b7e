"""The ready-made LightningModule."""

from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.optim.lr_scheduler import CosineAnnealingWarmRestarts

from torchisindy.model import ISINDy
from torchisindy.nn.optimizer import ProximalAdam


class ISINDyModule(pl.LightningModule):
    """A LightningModule that trains a model on the mean squared error, by `ProximalAdam`.

    A batch is `(x, target)`, of shapes `(samples, inputs)` and `(samples, equations)`. The module
    logs `train_loss`, `val_loss` and `test_loss` each epoch, without the L1 penalty. Give the
    Trainer an `ExpandPrune` to grow and prune the terms. `load_from_checkpoint` needs only the
    path, and opens the checkpoints of `train` too.

    Args:
        model: The `ISINDy` to train in place, which is kept as the attribute `model`. The default
            is an empty one of one variable, for a checkpoint to load into.
        lr: The learning rate.
        l1: The weight of the L1 penalty, in the units of the loss.
        period: The number of steps over which the learning rate falls to zero along a cosine,
            before it starts again. It suits `ExpandPrune(stage_steps=period)`. With None the rate
            is constant.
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
        """Evaluate the model's right-hand sides.

        Args:
            x: A tensor of shape `(..., inputs)`, or `(..., states)` if `u` is given.
            u: The controls, of shape `(..., controls)`, unless they are the last columns of `x`.

        Returns:
            A tensor of shape `(..., equations)`.

        Raises:
            TypeError: `x` is not a tensor.
            ValueError: `x` or `u` has the wrong number of columns, or `u` is not wanted.
        """
        return self.model(x, u)

    def training_step(self, batch: Any, index: int) -> Any:
        """Compute the error on a batch, and log it as `train_loss`.

        Args:
            batch: The pair `(x, target)`.
            index: The batch's number, which is not used.

        Returns:
            The mean squared error, as a scalar tensor.
        """
        return self._loss("train_loss", batch)

    def validation_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> Tensor:
        """Compute the error on a batch, and log it as `val_loss`.

        Args:
            batch: The pair `(x, target)`.
            index: The batch's number, which is not used.
            dataloader_idx: The number of the batch's loader, which is not used.

        Returns:
            The mean squared error, as a scalar tensor.
        """
        return self._loss("val_loss", batch)

    def test_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> Tensor:
        """Compute the error on a batch, and log it as `test_loss`.

        Args:
            batch: The pair `(x, target)`.
            index: The batch's number, which is not used.
            dataloader_idx: The number of the batch's loader, which is not used.

        Returns:
            The mean squared error, as a scalar tensor.
        """
        return self._loss("test_loss", batch)

    def predict_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> Tensor:
        """Evaluate the model on a batch.

        Args:
            batch: A tensor of shape `(samples, inputs)`, or a sequence that starts with one.
            index: The batch's number, which is not used.
            dataloader_idx: The number of the batch's loader, which is not used.

        Returns:
            A tensor of shape `(samples, equations)`.
        """
        return self.model(batch if isinstance(batch, Tensor) else batch[0])

    def _loss(self, name: str, batch: Any) -> Tensor:
        x, target = batch
        loss = torch.nn.functional.mse_loss(self.model(x), target)
        self.log_mean(name, loss, len(x))
        return loss

    @torch.compiler.disable  # Compiled, `log` crashes.
    def log_mean(self, name: str, loss: Tensor, samples: int) -> None:
        """Log a loss as its mean over the epoch and all processes, which callbacks can monitor.

        Nothing is logged without a Trainer, or under a barebones one.

        Args:
            name: The name to log it under.
            loss: The mean loss of one batch, as a scalar tensor.
            samples: The size of that batch, which is its weight in the mean.
        """
        if self._trainer is not None and not self.trainer.barebones:
            self.log(name, loss, on_step=False, on_epoch=True, sync_dist=True, batch_size=samples)

    def configure_optimizers(self) -> Any:
        """Make the optimizer for all of the model's parameters.

        Returns:
            A `ProximalAdam`. With a `period`, it is Lightning's pair of lists, with that optimizer
            and a cosine schedule that moves at every step.

        Raises:
            ValueError: `lr` or `l1` is negative or not finite, or `period` is not a positive
                integer.
        """
        optimizer = ProximalAdam(self.model.parameters(), lr=self.lr, l1=self.l1)
        if self.period is None:
            return optimizer
        schedule = CosineAnnealingWarmRestarts(optimizer, self.period)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]
