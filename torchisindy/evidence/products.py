"""The heavy products: terms and equations evaluated on factors, without ever building a library.

Factors are (factors, ...) tensors, so that gathering one reads contiguous memory.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchisindy.language.terms import CONSTANT, Equation, Term
from torchisindy.tensors import blocks, empty, indices

# The number of samples that `Polynomials` plans its blocks for, before it has seen any.
TYPICAL_SAMPLES = 2**14


def distinct(lists: Sequence[Sequence[Term] | Equation]) -> tuple[list[Term], np.ndarray]:
    """Return the constant and the other terms once each, and each list's places, padded with 0."""
    place = {CONSTANT: 0}
    places = [place.setdefault(term, len(place)) for term in chain(*lists)]
    return list(place), _ragged(places, list(map(len, lists)), padding=0)


class Monomials:
    """Evaluates `terms` as (terms, ...), on any number of chunks."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.table = _padded(terms)

    def at(self, point: np.ndarray) -> np.ndarray:
        """Return (terms,): their values where the factors have those of one `point`."""
        return np.append(point, 1)[self.table].prod(1)

    def __call__(self, factors: Tensor) -> Tensor:
        if not factors.is_cpu:
            return _products(factors, indices(self.table, factors))
        count = len(self.table)
        return _sums(np.arange(count), np.ones(count), self.table, factors, count)


class Block(NamedTuple):
    """Some equations' lists of terms, in which a term that several share is evaluated once."""

    lists: slice
    """Where they stand among all the lists."""
    monomials: Monomials
    table: np.ndarray
    """(lists, terms): each term's place among the `monomials`. The padding is the constant's."""
    lengths: np.ndarray

    @property
    def is_real(self) -> np.ndarray:
        """Return (lists, terms), which is false for the padding."""
        return np.arange(self.table.shape[1]) < self.lengths[:, None]


def in_blocks(lists: Sequence[Sequence[Term]], values_each: int) -> list[Block]:
    """Return the `lists` in blocks that stay in the cache, if each list takes so many values."""
    found = []
    for some in blocks(range(len(lists)), values_each, scale=2):
        which = slice(some[0], some[-1] + 1)
        terms, table = distinct(lists[which])
        found.append(Block(which, Monomials(terms), table, np.array(list(map(len, lists[which])))))
    return found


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
    """Return the values of `terms`, with shape (terms, ...)."""
    return Monomials(terms)(factors)


def _padded(terms: Sequence[Term]) -> np.ndarray:
    """Return (terms, degree): their factors, and then -1."""
    return _ragged(list(chain(*terms)), list(map(len, terms)), padding=-1, least=1)


def _ragged(values: list[int], lengths: list[int], padding: int, least: int = 0) -> np.ndarray:
    """Return the `values` in rows of these `lengths`, padded to a width of at `least` so many."""
    table = np.full((len(lengths), max([least, *lengths])), padding)
    table[np.arange(table.shape[1]) < np.array(lengths, int)[:, None]] = values
    return table


def _products(factors: Tensor, terms: Tensor) -> Tensor:
    with_one = torch.cat([torch.ones_like(factors[:1]), factors])
    return reduce(Tensor.mul_, (with_one.index_select(0, each + 1) for each in terms.T))


def _sums(
    owners: np.ndarray, coefficients: np.ndarray, terms: np.ndarray, factors: Tensor, count: int
) -> Tensor:
    from torchisindy.dynamics.polynomials import sum_terms

    sums = empty((count, *factors.shape[1:]), factors)
    flat = factors.flatten(1).contiguous().numpy()
    sum_terms(owners, coefficients.astype(flat.dtype), terms, flat, sums.flatten(1).numpy())
    return sums
