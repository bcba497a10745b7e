"""What a search may ask of its evidence."""

from collections.abc import Iterable, Sequence
from typing import Protocol

from torch import Tensor

from torchisindy.evidence.moments import Dictionaries, Moments


class Evidence(Protocol):
    """What data and a loss say about the current equations. The search sees nothing else."""

    coupled: bool
    """Whether one equation's coefficients bear on the choice of another's."""
    samples: int

    def gradients(self, equations: Sequence[int]) -> Iterable[tuple[Tensor, Tensor]]:
        """Chunks of factors (factors, samples), and of the loss's gradient at the outputs."""

    def reduce(self, total: Tensor) -> Tensor:
        """Sum over all processes."""

    def moments(self, dictionaries: Dictionaries) -> Moments:
        """The loss as a quadratic in the coefficients. Dictionaries hold the current terms."""

    def sketch(self, dictionaries: Dictionaries) -> Moments:
        """`moments`, or where those are costly, a likeness good enough to rank candidates by."""

    def explained(self, equation: int) -> bool:
        """Whether the equation's residual is known to be no more than noise."""
