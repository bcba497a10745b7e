"""The heavy products: terms and equations evaluated on factors, without ever building a library.

Factors are (factors, ...) tensors, so that gathering one reads contiguous memory.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchisindy.language.terms import CONSTANT, Equation, Term, in_order
from torchisindy.tensors import blocks, indices

# The number of samples that `Polynomials` plans its blocks for, before it has seen any.
TYPICAL_SAMPLES = 2**14


def distinct(lists: Sequence[Sequence[Term] | Equation]) -> tuple[list[Term], np.ndarray]:
    """The distinct terms by rising degree, and each list's places in them, padded with 0."""
    terms = in_order(chain([CONSTANT], *lists))
    place = {term: i for i, term in enumerate(terms)}
    table = np.zeros((len(lists), max(map(len, lists), default=0)), int)
    for row, each in zip(table, lists, strict=True):
        row[: len(each)] = [place[term] for term in each]
    return terms, table


class Polynomials:
    """Evaluates `equations` as (equations, ...): by a kernel on the CPU, else by dense products."""

    def __init__(self, equations: Sequence[Equation]) -> None:
        self.equations = equations
        terms = list(chain(*equations))
        self.table = (
            np.arange(len(equations)).repeat([len(each) for each in equations]),
            np.array([c for each in equations for c in each.values()], float),
            _padded(terms),
        )
        self._blocks: dict[torch.dtype, list[tuple[Tensor, Tensor]]] = {}

    def __call__(self, factors: Tensor) -> Tensor:
        if factors.is_cpu:
            return _sums(*self.table, factors, len(self.equations))
        if factors.dtype not in self._blocks:
            self._blocks[factors.dtype] = list(self._dense(factors))
        flat = factors.flatten(1)
        parts = [matrix @ _products(flat, terms) for matrix, terms in self._blocks[factors.dtype]]
        return torch.cat(parts).view(-1, *factors.shape[1:])

    def _dense(self, like: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Coefficients and terms of a few equations at a time, since they share few terms."""
        for block in blocks(self.equations, TYPICAL_SAMPLES * max(map(len, self.equations))):
            terms, table = distinct(block)
            matrix = np.zeros((len(block), len(terms)))
            for row, places, equation in zip(matrix, table, block, strict=True):
                row[places[: len(equation)]] = list(equation.values())
            yield torch.from_numpy(matrix).to(like), indices(_padded(terms), like)


def term_values(factors: Tensor, terms: Sequence[Term]) -> Tensor:
    """(terms, ...)."""
    if factors.is_cpu:
        return _sums(
            np.arange(len(terms)), np.ones(len(terms)), _padded(terms), factors, len(terms)
        )
    return _products(factors, indices(_padded(terms), factors))


def _padded(terms: Sequence[Term]) -> np.ndarray:
    """(terms, degree): their factors, and then -1."""
    degree = max([1, *map(len, terms)])
    return np.array([t + (-1,) * (degree - len(t)) for t in terms], int).reshape(-1, degree)


def _products(factors: Tensor, terms: Tensor) -> Tensor:
    with_one = torch.cat([torch.ones_like(factors[:1]), factors])
    return reduce(Tensor.mul_, (with_one.index_select(0, each + 1) for each in terms.T))


def _sums(
    owners: np.ndarray, coefficients: np.ndarray, terms: np.ndarray, factors: Tensor, count: int
) -> Tensor:
    from torchisindy.dynamics.polynomials import sum_terms

    sums = factors.new_empty(count, *factors.shape[1:])
    flat = factors.flatten(1).contiguous().numpy()
    sum_terms(owners, coefficients.astype(flat.dtype), terms, flat, sums.flatten(1).numpy())
    return sums


class Gradients(NamedTuple):
    """What screening needs of some samples."""

    factors: Tensor
    """(factors, samples)."""
    gradient: Tensor
    """(equations, samples): of the loss, at the outputs."""
    condensed: Callable[[Tensor], Tensor] = torch.as_tensor
    """From (..., samples) to fewer values that have nearly the same products with the factors."""


def child_sums(chunks: Iterable[Gradients], parents: list[Sequence[Term]]) -> list[Tensor]:
    """The gradients of all centred children, then the energies of their parents and factors.

    The children's gradients are `(parents * gradient) @ factors.T`, so none is built.
    """
    sums: list[Tensor] = []
    width = max(map(len, parents))
    for factors, gradient, condensed in chunks:
        factors = factors.float()
        centred = factors - factors.mean(1, keepdim=True)
        gradient = (gradient - gradient.mean(1, keepdim=True)).float()
        if not sums:
            shapes = [(len(parents), width, len(factors)), (len(parents), width), (len(factors),)]
            sums = [factors.new_zeros(shape) for shape in shapes]
        products, parent_energy, factor_energy = sums
        factor_energy += torch.linalg.vector_norm(centred, dim=1).square()
        centred = condensed(centred)
        for part in blocks(range(len(parents)), width * factors.shape[1], scale=2):
            rows = slice(part[0], part[-1] + 1)
            terms, table = distinct(parents[rows])
            values = term_values(factors, terms)
            values[1:] -= values[1:].mean(1, keepdim=True)
            index = indices(table.ravel(), values)
            real = (
                np.arange(table.shape[1]) < np.array([len(each) for each in parents[rows]])[:, None]
            )
            energy = torch.linalg.vector_norm(values, dim=1).square()[index].view(table.shape)
            parent_energy[rows, : table.shape[1]] += energy * indices(real, values)
            weighted = (
                values.index_select(0, index).view(*table.shape, -1).mul_(gradient[rows, None])
            )
            if table.shape[1] == width:  # In place, which saves a pass over the largest array.
                products[rows].flatten(0, 1).addmm_(condensed(weighted).flatten(0, 1), centred.T)
            else:
                products[rows, : table.shape[1]] += condensed(weighted) @ centred.T
    return sums
