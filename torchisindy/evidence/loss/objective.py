"""What the evidence may ask of a training loss."""

from collections.abc import Sequence
from typing import Protocol, TypeVar

from torch import Tensor

from torchisindy.language.terms import Equation
from torchisindy.language.vocabulary import Vocabulary

T = TypeVar("T")


class Objective(Protocol):
    """The mean loss on some fixed batches, as a function of one layer's equations."""

    vocabulary: Vocabulary
    only_residual: bool
    """Whether the loss is known to be a squared error of this layer, and nothing else."""

    def loss(self, equations: Sequence[Equation]) -> float: ...

    def gradient(self, equations: Sequence[Equation], vocabulary: Vocabulary) -> list[Equation]:
        """For every term in `equations`, whose factors are those of `vocabulary`."""

    def inputs(self, equations: Sequence[Equation]) -> tuple[Tensor, int]:
        """This process's inputs to the layer, (inputs, samples), and how many are independent."""

    def reduce(self, part: Tensor) -> Tensor:
        """The sum over all processes."""

    def broadcast(self, decision: T) -> T:
        """The first process's decision."""
