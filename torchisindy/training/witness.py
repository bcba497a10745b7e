"""Whether the optimizer was given the gradient of the loss."""

import torch
from torch import Tensor


class Witness:
    """Compares a weight's gradient after the backward pass with what the optimizer then used.

    Where a stage ends cannot always tell: a random walk in a few weights may land on their optimum.
    Clipping and scaling keep every sign, and noise keeps half of them, so three quarters must stay.
    """

    def __init__(self, weight: Tensor) -> None:
        self.weight = weight
        self.margin = weight.new_zeros((), dtype=torch.int64)
        self.signs: Tensor | None = None

    def after_backward(self) -> None:
        self.signs = None if self.weight.grad is None else self.weight.grad.sign()

    def after_step(self) -> None:
        if self.signs is not None and self.weight.grad is not None:
            agreement = self.signs.mul_(self.weight.grad.sign())
            self.margin += (agreement > 0).sum() - 3 * (agreement < 0).sum()
        self.signs = None

    @property
    def misled(self) -> bool:
        return bool(self.margin < 0)
