"""Put a Trainer together for `train`, and run it."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from inspect import signature
from os import PathLike
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.accelerators import MPSAccelerator
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from torchisindy.errors import FitWarning
from torchisindy.model import ISINDy
from torchisindy.nn.precision import widest
from torchisindy.problem import Problem
from torchisindy.training.callback import ExpandPrune
from torchisindy.training.record import checkpoints
from torchisindy.training.record.bar import StageBar
from torchisindy.training.record.modules import ProblemModule, RowsModule, ShootingModule
from torchisindy.training.trainer import is_a

DEFAULTS = {
    "max_epochs": -1,
    "devices": 1,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
}
# Lightning's advice for the author of a module, which the user of `train` cannot act on.
ADVICE = (
    "does not have many workers|dirpath has changed|LeafSpec|logging interval|no `val_dataloader`"
)


def launch(
    model: ISINDy,
    problem: Problem,
    options: dict[str, Any],
    *,
    horizon: int | None,
    resume: bool | str | PathLike,
) -> None:
    """Train `model` in place. `options` are the Trainer's."""
    module: ProblemModule
    if horizon is None:
        module = RowsModule(model, problem)
    else:
        module = ShootingModule(model, problem, horizon)
    with _quiet():
        trainer = _trainer(module.steps, options)
        module.to(_dtype(trainer, options))
        checkpoint = checkpoints.find(resume, Path(trainer.default_root_dir), module.fingerprint)
        model.library.requires_grad_(False)  # Its numbers have been fitted.
        # Before 2.6 Lightning has no such option, but `find` has loaded the file that way.
        safely: Any = (
            {"weights_only": True} if "weights_only" in signature(trainer.fit).parameters else {}
        )
        try:
            trainer.fit(module, ckpt_path=checkpoint, **safely)
        except SystemExit as stop:  # Lightning's answer to Ctrl-C would end the caller's program.
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise stop.__context__ from None
            raise
        if trainer.interrupted:  # Before 2.4, Lightning swallows Ctrl-C.
            raise KeyboardInterrupt
    model.library.requires_grad_(True)


def _trainer(stage_steps: int, options: dict[str, Any]) -> pl.Trainer:
    known = signature(pl.Trainer).parameters
    for name in options.keys() - known:
        hint = "".join(f": try `{near}`" for near in get_close_matches(name, known, 1))
        raise ValueError(f"`{name}` is an option of neither `train` nor the Trainer{hint}")
    for name in ("max_steps", "max_epochs", "limit_train_batches"):
        if options.get(name) == 0:
            raise ValueError(f"`{name}=0` allows no step, so `train` could find nothing")
    options = DEFAULTS | options
    unasked = options.get("accelerator", "auto") == "auto"
    if unasked and isinstance(options.get("strategy", ""), str) and MPSAccelerator.is_available():
        options["accelerator"] = "cpu"  # Lightning would pick MPS, which has no float64.
    given = options.pop("callbacks", None) or []
    given = list(given) if isinstance(given, list | tuple) else [given]

    def lacks(kind: str, option: str) -> bool:
        wanted = options.get(option) is not False and not options.get("barebones")
        return wanted and not any(is_a(callback, kind) for callback in given)

    if any(isinstance(callback, ExpandPrune) for callback in given):
        raise ValueError("`train` brings its own `ExpandPrune`: leave it out of `callbacks`")
    search = ExpandPrune(stage_steps)
    if lacks("Checkpoint", "enable_checkpointing"):
        given.append(ModelCheckpoint(filename="last", enable_version_counter=False))
    if lacks("ProgressBar", "enable_progress_bar"):
        given.append(StageBar(search))
    try:
        return pl.Trainer(callbacks=[search, *given], **options)
    except (MisconfigurationException, TypeError) as error:
        raise ValueError(f"the Trainer cannot be set up: {error}") from None


def _dtype(trainer: pl.Trainer, options: dict[str, Any]) -> torch.dtype:
    """Return float64, unless the device has none or `precision` asks for less."""
    less = options.get("precision") is not None and trainer.precision != "64-true"
    return torch.float32 if less else widest(trainer.strategy.root_device).dtype


@contextmanager
def _quiet() -> Iterator[None]:
    """Hush Lightning's advice, and the warnings that `train` itself gives at the end."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*({ADVICE})")
        warnings.filterwarnings("ignore", category=FitWarning, module=ExpandPrune.__module__)
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
