"""What `ExpandPrune` needs from a Lightning Trainer, of either of Lightning's two namespaces."""

from math import inf
from typing import Any

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from torchisindy.model import ISINDy
from torchisindy.nn.precision import widest


def is_a(instance: object, *names: str) -> bool:
    """Say whether it is an instance by name, since each namespace has its own classes."""
    return any(cls.__name__ in names for cls in type(instance).__mro__)


def check_trainer(trainer: Any, module: Any) -> None:
    """Raise if the Trainer is set up in a way that a search cannot follow."""
    for callback in trainer.callbacks:
        if is_a(callback, "StochasticWeightAveraging", "WeightAveraging"):
            raise ValueError(
                f"`ExpandPrune` cannot run beside {type(callback).__name__}: weights that stand "
                "for different terms cannot be averaged. Average in a later run, without it"
            )
    if is_a(trainer.strategy, "FSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy"):
        raise ValueError("`ExpandPrune` cannot resize sharded parameters: use a DDP strategy")
    if trainer.precision in ("16-true", "bf16-true"):
        raise ValueError(
            f"`ExpandPrune` cannot judge terms by weights in {trainer.precision}: "
            "use mixed precision"
        )
    if not module.automatic_optimization:
        raise ValueError(
            "`ExpandPrune` needs `training_step` to return its loss. Under manual optimization, "
            "leave it out of the Trainer and call its `step` method yourself"
        )


def without_float64(trainer: Any, module: nn.Module) -> list[nn.Module]:
    """Return the layers that must stay in float32 in this run, whatever a checkpoint holds."""
    lacking = widest(trainer.strategy.root_device).dtype != torch.float64
    return [
        layer
        for layer in module.modules()
        if isinstance(layer, ISINDy)
        and (
            lacking or (layer.head.weight.dtype == torch.float32 and trainer.precision != "64-true")
        )
    ]


def step_budget(trainer: Any) -> float:
    """Return the number of optimizer steps that the Trainer allows."""
    budget = trainer.estimated_stepping_batches
    return budget if budget > 0 else inf


def rewrap(trainer: Any) -> None:
    """Wrap the module anew, since DDP fixed its buckets to the old shapes."""
    strategy = trainer.strategy
    if isinstance(strategy.model, DistributedDataParallel):
        strategy.model = strategy.model.module
        strategy.configure_ddp()


def restart_early_stopping(trainer: Any) -> None:
    """A plateau that only ends a stage must not end the run."""
    for callback in trainer.callbacks:
        if is_a(callback, "EarlyStopping"):
            callback.wait_count = 0
            callback.best_score = torch.tensor(inf if callback.mode == "min" else -inf)
