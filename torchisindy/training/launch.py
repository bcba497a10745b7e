"""Put a Trainer together for `train`, and run it."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint, TQDMProgressBar
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from torchisindy.assessment.conclusion import conclude
from torchisindy.errors import FitWarning
from torchisindy.model import ISINDy
from torchisindy.problem import Problem
from torchisindy.training.callback import ExpandPrune
from torchisindy.training.host import is_a
from torchisindy.training.record_module import ProblemModule, RowsModule, ShootingModule


def launch(
    model: ISINDy,
    problem: Problem,
    options: dict[str, Any],
    *,
    horizon: int | None,
    resume: bool | str | PathLike,
    bootstrap: int,
    seed: int,
) -> None:
    """Train `model` in place. `options` are the Trainer's."""
    module: ProblemModule
    if horizon is None:
        module = RowsModule(model, problem, partial(conclude, bootstrap=bootstrap, seed=seed))
    else:
        module = ShootingModule(model, problem, horizon)
    with _quiet():
        trainer = _trainer(module.steps, options)
        module.to(torch.float32 if trainer.strategy.root_device.type == "mps" else torch.float64)
        checkpoint = _checkpoint(resume, Path(trainer.default_root_dir))
        trainer.fit(module, ckpt_path=checkpoint, weights_only=True)


class _Stages(TQDMProgressBar):
    """One bar on standard error, which counts stages rather than epochs."""

    def init_train_tqdm(self) -> Any:
        with redirect_stdout(sys.stderr):
            return super().init_train_tqdm()

    def on_train_epoch_start(self, trainer: pl.Trainer, *args: Any) -> None:
        super().on_train_epoch_start(trainer, *args)
        self.train_progress_bar.set_description(f"Stage {trainer.current_epoch + 1}")

    def on_train_end(self, *args: Any) -> None:
        self.train_progress_bar.leave = False
        super().on_train_end(*args)

    def get_metrics(self, trainer: pl.Trainer, module: pl.LightningModule) -> dict[str, Any]:
        return {}


def _trainer(stage_steps: int, options: dict[str, Any]) -> pl.Trainer:
    defaults = {
        "max_epochs": -1,
        "devices": 1,
        "enable_model_summary": False,
        "use_distributed_sampler": False,
    }
    options = defaults | options
    given = options.pop("callbacks", None) or []
    callbacks = [ExpandPrune(stage_steps), *(given if isinstance(given, list) else [given])]
    if options.get("enable_checkpointing", True) and not any(
        is_a(c, "Checkpoint") for c in callbacks
    ):
        callbacks.append(ModelCheckpoint(filename="last", enable_version_counter=False))
    if options.get("enable_progress_bar", True) and not any(
        is_a(c, "ProgressBar") for c in callbacks
    ):
        callbacks.append(_Stages(refresh_rate=5))
    try:
        return pl.Trainer(callbacks=callbacks, **options)
    except MisconfigurationException as error:
        raise ValueError(f"the Trainer cannot be set up: {error}") from None


def _checkpoint(resume: bool | str | PathLike, root: Path) -> Path | None:
    if not isinstance(resume, bool):
        if not Path(resume).is_file():
            raise ValueError(f"cannot `resume`: there is no checkpoint at {resume}")
        return Path(resume)
    found = list(root.glob("lightning_logs/*/checkpoints/last.ckpt")) if resume else []
    if resume and not found:
        message = f"There is no checkpoint under {root} to resume from, so training starts afresh."
        warnings.warn(message, FitWarning, stacklevel=4)
    return max(found, key=lambda path: path.stat().st_mtime, default=None)


@contextmanager
def _quiet() -> Iterator[None]:
    """Hush advice that is meant for the author of a module, and warnings that `train` repeats."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for text in (
            "does not have many workers",
            "dirpath has changed",
            "LeafSpec",
            "logging interval",
        ):
            warnings.filterwarnings("ignore", f".*{text}")
        warnings.filterwarnings("ignore", category=FitWarning, module=ExpandPrune.__module__)
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
