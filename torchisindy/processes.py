"""The processes that train together."""

from typing import Any, TypeVar

from torch import Tensor

T = TypeVar("T")


class ProcessGroup:
    """One process, unless it is given the strategy of a Trainer that runs several."""

    def __init__(self, strategy: Any = None) -> None:
        self.strategy = strategy
        self.size = getattr(strategy, "world_size", 1)

    def reduce(self, part: Tensor) -> Tensor:
        """The sum over all processes."""
        if self.size == 1:
            return part
        sent = part.to(self.strategy.root_device, copy=True).contiguous()
        return self.strategy.reduce(sent, reduce_op="sum").to(part.device)

    def broadcast(self, decision: T) -> T:
        """Rank 0's decision. From the same sums, unlike machines could round their way apart."""
        return decision if self.size == 1 else self.strategy.broadcast(decision)
