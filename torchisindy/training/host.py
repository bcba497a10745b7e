"""What `ExpandPrune` needs from a Lightning Trainer, of either of Lightning's two namespaces."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from inspect import signature
from math import inf
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchisindy.data.rows import Reduce, alone
from torchisindy.model import ISINDy

# Between stages, the loss is studied on this many samples, but on no more than this many batches.
SURVEY_SAMPLES, SURVEY_BATCHES = 4096, 16


def is_a(instance: object, *names: str) -> bool:
    """`isinstance` by name, since each namespace has its own classes."""
    return any(cls.__name__ in names for cls in type(instance).__mro__)


def check_trainer(trainer: Any, module: Any) -> None:
    for callback in trainer.callbacks:
        if is_a(callback, "StochasticWeightAveraging", "WeightAveraging"):
            raise ValueError(
                f"`ExpandPrune` cannot run beside {type(callback).__name__}: weights that stand "
                "for different terms cannot be averaged. Average in a later run, without it"
            )
    if is_a(trainer.strategy, "FSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy"):
        raise ValueError("`ExpandPrune` cannot resize sharded parameters: use a DDP strategy")
    if not module.automatic_optimization:
        raise ValueError(
            "`ExpandPrune` needs `training_step` to return its loss. Under manual optimization, "
            "leave it out of the Trainer and call its `step` method yourself"
        )
    if getattr(module, "_compiler_ctx", None):
        raise ValueError("`ExpandPrune` cannot resize a compiled module: compile after training")


def step_budget(trainer: Any) -> float:
    budget = trainer.estimated_stepping_batches
    return budget if budget > 0 else inf


def reducer(trainer: Any) -> Reduce:
    if trainer.world_size == 1:
        return alone
    strategy = trainer.strategy
    return lambda total: strategy.reduce(
        total.to(strategy.root_device, copy=True).contiguous(), reduce_op="sum"
    ).to(total.device)


def batches_wanted(trainer: Any, batch: Any, most: float) -> int:
    sizes: list[int] = []
    apply_to_collection(
        batch,
        Tensor,
        lambda x: sizes.append(x.shape[: max(x.ndim - 1, 1)].numel()),
        allow_frozen=True,
    )
    wanted = -(-SURVEY_SAMPLES // max([*sizes, 1])) if sizes else 1
    return int(
        trainer.strategy.broadcast(min(wanted, SURVEY_BATCHES, most, trainer.num_training_batches))
    )


def loss_of(output: Any) -> Tensor | None:
    return output.get("loss") if isinstance(output, Mapping) else output


def replay(trainer: Any, module: Any, batches: list[tuple[Any, int]]) -> Iterator[Tensor]:
    """The training loss on each batch, with the same random draws every time."""
    for arguments in batches:
        with same_draws(module), trainer.precision_plugin.train_step_context():
            loss = loss_of(module.training_step(*arguments[: _arity(module)]))
        if loss is not None:
            yield loss


def _arity(module: Any) -> int:
    return len(signature(module.training_step).parameters)


@contextmanager
def same_draws(module: nn.Module) -> Iterator[None]:
    device = next(module.parameters()).device
    accelerated = device.type not in ("cpu", "meta")
    with torch.random.fork_rng(
        [device] * accelerated, device_type=device.type if accelerated else "cuda"
    ):
        yield


@contextmanager
def off_the_record(module: nn.Module) -> Iterator[None]:
    """Keep extra evaluations of the loss out of the logs, and out of running statistics."""
    ours = {
        id(b) for layer in module.modules() if isinstance(layer, ISINDy) for b in layer.buffers()
    }
    saved = [(buffer, buffer.clone()) for buffer in module.buffers() if id(buffer) not in ours]
    vars(module)["log"] = lambda *_, **__: None
    try:
        yield
    finally:
        del vars(module)["log"]
        for buffer, values in saved:
            buffer.detach().copy_(values)


def rewrap(trainer: Any) -> None:
    """DDP fixed its buckets to the old shapes, and would let the ranks drift apart."""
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
