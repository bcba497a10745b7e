"""What `ExpandPrune` needs from a loop without a Trainer, also under Fabric, Accelerate or DDP."""

import gc
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from torchisindy.processes import ProcessGroup
from torchisindy.training.schedule import trainable_layers


def unwrapped(optimizer: Any) -> Optimizer:
    """Return the optimizer inside the wrappers of Fabric, Accelerate and Lightning."""
    while isinstance(inner := getattr(optimizer, "optimizer", None), Optimizer):
        optimizer = inner
    return optimizer


@torch.no_grad()
def undo_first_step(module: nn.Module, optimizer: Optimizer) -> None:
    """Empty each new layer that is within one step of zero.

    The search first hears of a layer after a step, which may have moved every one of its weights.
    Those would otherwise count as the terms of a warm start.
    """
    rate = max(float(group["lr"]) for group in optimizer.param_groups)
    for layer in trainable_layers(module).values():
        weight = layer.head.weight
        is_new = not layer.report.stages and weight.shape[1] > len(layer.vocabulary)
        if is_new and weight.abs().max() <= 1.01 * rate:
            weight.zero_()


class DataParallel:
    """The DDP wrappers around a module's layers, if there are any, and their processes."""

    def __init__(self, module: nn.Module) -> None:
        self.wrappers = _wrappers_of(module)
        for wrapper in self.wrappers:
            if wrapper.process_group is not dist.group.WORLD or wrapper.static_graph:
                raise ValueError(
                    "`ExpandPrune` needs a `DistributedDataParallel` that has the default process "
                    "group, and no `static_graph`"
                )
        self.world_size = dist.get_world_size() if self.wrappers else 1
        self.root_device = next(module.parameters()).device
        self.processes = ProcessGroup(self)

    def reduce(self, part: Tensor, reduce_op: str) -> Tensor:
        dist.all_reduce(part)
        return part

    def broadcast(self, decision: Any) -> Any:
        box = [decision]
        dist.broadcast_object_list(box)
        return box[0]

    def rebuild(self) -> None:
        """Make each wrapper anew in place, as unpickling does. Its buckets had the old shapes."""
        for wrapper in self.wrappers:
            hooks = list(wrapper._comm_hooks)
            wrapper._remove_autograd_hooks()
            wrapper.__setstate__(wrapper.__getstate__() | {"_comm_hooks": []})
            wrapper._has_rebuilt_buckets = False
            wrapper._assign_modules_buffers()
            for hook, state in hooks:
                wrapper.register_comm_hook(state, hook)


def _wrappers_of(module: nn.Module) -> list[DistributedDataParallel]:
    """A user may hand over the bare module, which knows nothing of what wraps it."""
    if not (torch.distributed.is_available() and dist.is_initialized()):
        return []
    layers = set(trainable_layers(module).values())
    wrappers = (
        each for each in gc.get_objects() if issubclass(type(each), DistributedDataParallel)
    )
    return [wrapper for wrapper in wrappers if not layers.isdisjoint(wrapper.modules())]
