"""The gradients of all the children of some parents, although no child is ever built.

A child is a parent times a factor. For the loss's gradient g at an equation's output, the gradients
of all children are one matrix product, `(parents * g) @ factors.T`.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchisindy.evidence.products import Block, in_blocks
from torchisindy.language.terms import Term
from torchisindy.tensors import centred, empty, indices, product
from torchisindy.threads import by_device


class Gradients(NamedTuple):
    """What screening needs of some samples."""

    factors: Tensor
    """(factors, samples)."""
    gradient: Tensor
    """(equations, samples): of the loss, at the outputs."""
    condensed: Callable[[Tensor], Tensor] = torch.as_tensor
    """From (..., samples) to fewer values that have nearly the same products with the factors."""


class Children:
    """Scores the children of any parents on these `chunks`. `reduce` sums over all processes."""

    def __init__(self, chunks: Iterable[Gradients], reduce: Callable[[Tensor], Tensor]) -> None:
        self.reduce = reduce
        self.chunks = []
        condensed_factors, energies = [], []
        for factors, gradient, condensed in chunks:
            self.chunks.append(Gradients(factors.float(), centred(gradient).float(), condensed))
            deviations = centred(factors.float())
            condensed_factors.append(condensed(deviations))
            energies.append(_energy(deviations))
        norms = reduce(torch.stack(energies).sum(0)).sqrt()
        self.factors = torch.cat(condensed_factors, 1).div_(norms[:, None])
        """(factors, values): centred, condensed, and of unit norm."""

    def scores(self, equations: Sequence[int], parents: list[Sequence[Term]]) -> Tensor:
        """Return each centred child's gradient over its norm, as (equations, parents, factors).

        The scores that only pad a short list of parents are not finite.
        """
        shape = len(parents), max(map(len, parents))
        products = empty((*shape, len(self.factors)), self.factors)
        samples = sum(chunk.factors.shape[1] for chunk in self.chunks)
        blocks = in_blocks(parents, shape[1] * samples)
        fill = partial(self._fill, products, indices(equations, products))
        energies = torch.cat(list(by_device(products, fill, blocks)))
        return self.reduce(products).abs_().div_(self.reduce(energies).sqrt()[..., None])

    def _fill(self, products: Tensor, equations: Tensor, block: Block) -> Tensor:
        """Write one block's rows of the `products`, and return the energies of its parents."""
        index = indices(block.table.ravel(), products)
        weighted, energies = [], []
        for factors, gradient, condensed in self.chunks:
            values = block.monomials(factors)
            values[1:] -= values[1:].mean(1, keepdim=True)
            energies.append(_energy(values))
            values = values.index_select(0, index).view(*block.table.shape, -1)
            weighted.append(condensed(values.mul_(gradient[equations[block.lists], None])))
        energy = torch.stack(energies).sum(0)[index].view(block.table.shape)

        left = torch.cat(weighted, -1) if len(weighted) > 1 else weighted[0]
        if padding := products.shape[1] - block.table.shape[1]:
            left = pad(left, (0, 0, 0, padding))
        product(left.flatten(0, 1), self.factors.T, out=products[block.lists].flatten(0, 1))
        return pad(energy * indices(block.is_real, energy), (0, padding))


def _energy(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=1).square()
