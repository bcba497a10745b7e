"""The heavy products: terms and equations evaluated on factors, without ever building a library.

Factors are (factors, ...) tensors, so that gathering one reads contiguous memory.
"""

from collections.abc import Iterable, Sequence
from itertools import chain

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


class Monomials:
    """Evaluates `terms`, which are in order of rising degree, as (terms, ...)."""

    def __init__(self, terms: Sequence[Term], like: Tensor) -> None:
        degrees = np.fromiter(map(len, terms), int, len(terms))
        self.count = len(terms)
        # Step k multiplies the terms that have a k-th factor, which are a tail of the list.
        firsts = np.searchsorted(degrees, np.arange(max(degrees.max(), 1)) + 1).tolist()
        self.steps = [
            (first, indices([term[position] for term in terms[first:]], like))
            for position, first in enumerate(firsts)
        ]

    def __call__(self, factors: Tensor) -> Tensor:
        values = factors.new_empty(self.count, *factors.shape[1:])
        (first, index), *later = self.steps
        values[:first] = 1
        torch.index_select(factors, 0, index, out=values[first:])
        for first, index in later:
            values[first:].mul_(factors.index_select(0, index))
        return values


def term_values(factors: Tensor, terms: Sequence[Term]) -> Tensor:
    return Monomials(terms, factors)(factors)


class Polynomials:
    """Evaluates `equations` as (equations, ...), a few at a time, since they share few terms."""

    def __init__(self, equations: Sequence[Equation], like: Tensor) -> None:
        self.count = len(equations)
        self.blocks = []
        for block in blocks(equations, TYPICAL_SAMPLES * max(map(len, equations))):
            terms, table = distinct(block)
            matrix = np.zeros((len(block), len(terms)))
            for row, places, equation in zip(matrix, table, block, strict=True):
                row[places[: len(equation)]] = list(equation.values())
            self.blocks.append((torch.from_numpy(matrix).to(like), Monomials(terms, like)))

    def __call__(self, factors: Tensor) -> Tensor:
        flat = factors.flatten(1)
        values = flat.new_empty(self.count, flat.shape[1])
        parts = values.split([len(matrix) for matrix, _ in self.blocks])
        for part, (matrix, monomials) in zip(parts, self.blocks, strict=True):
            torch.mm(matrix, monomials(flat), out=part)
        return values.view(-1, *factors.shape[1:])


def child_sums(
    chunks: Iterable[tuple[Tensor, Tensor]], parents: list[Sequence[Term]]
) -> list[Tensor]:
    """The gradients of all centred children, then the energies of their parents and factors.

    A chunk holds factors (factors, samples), and the loss's gradient at the outputs (equations,
    samples). The children's gradients are `(parents * gradient) @ factors.T`, so none is built.
    """
    sums: list[Tensor] = []
    width = max(map(len, parents))
    for factors, gradient in chunks:
        factors = factors.float()
        centred = factors - factors.mean(1, keepdim=True)
        gradient = (gradient - gradient.mean(1, keepdim=True)).float()
        if not sums:
            shapes = [(len(parents), width, len(factors)), (len(parents), width), (len(factors),)]
            sums = [factors.new_zeros(shape) for shape in shapes]
        products, parent_energy, factor_energy = sums
        factor_energy += centred.square().sum(1)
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
            products[rows, : table.shape[1]] += weighted @ centred.T
    return sums
