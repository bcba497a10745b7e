"""What a search may ask of its evidence."""

from typing import Protocol

from torch import Tensor

from torchisindy.evidence.moments import Dictionaries, Moments
from torchisindy.language.terms import Term


class Evidence(Protocol):
    """What data and a loss say about the current equations. The search sees nothing else."""

    coupled: bool
    """Whether one equation's coefficients bear on the choice of another's."""

    @property
    def screens_pairs(self) -> bool:
        """Say whether an equation with no terms does well to screen all products of two factors."""

    @property
    def name(self) -> str:
        """Return the words by which the report names this evidence in its list of stages."""

    @property
    def samples(self) -> int:
        """Return the multiplications that scoring one child costs."""

    def leads(self, equation: int) -> list[Term]:
        """Return any parents that the equation's residual points to, though no survivor does."""

    def scores(self, parents: Dictionaries) -> Tensor:
        """Return each child's gradient per unit of its norm, as (equations, parents, factors).

        Parents and factors are centred, so a child is not credited for what its divisors explain.
        """

    def moments(self, dictionaries: Dictionaries) -> Moments:
        """Return the loss as a quadratic in the coefficients.

        Dictionaries hold the current terms.
        """

    def explained(self, equation: int) -> bool:
        """Say whether the equation's residual is known to be no more than noise."""
