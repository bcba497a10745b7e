"""The heavy products: terms and equations evaluated on factors, without ever building a library.

Factors are (factors, ...) tensors, so that gathering one reads contiguous memory.
"""

from collections.abc import Iterator, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchisindy.language.terms import Equation, Term

# Values in one intermediate result: on a CPU, small enough to stay in its cache.
BLOCK_VALUES = 2**20

Item = TypeVar("Item")


def blocks(items: Sequence[Item], values_each: int, scale: int = 1) -> Iterator[Sequence[Item]]:
    size = max(scale * BLOCK_VALUES // max(values_each, 1), 1)
    return (items[first : first + size] for first in range(0, len(items), size))


def indices(values: Sequence[int] | np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(np.asarray(values, dtype=np.int64)).to(like.device)


def marked(tensor: Tensor, dim: int, marks: np.ndarray) -> Tensor:
    return tensor if marks.all() else tensor.index_select(dim, indices(marks.nonzero()[0], tensor))


def host(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def distinct(lists: Sequence[Sequence[Term] | Equation]) -> tuple[list[Term], np.ndarray]:
    """The distinct terms by rising degree, and each list's places in them, padded with 0."""
    terms = sorted({term for each in lists for term in each} | {()}, key=lambda t: (len(t), t))
    place = {term: i for i, term in enumerate(terms)}
    table = np.zeros((len(lists), max(map(len, lists), default=0)), int)
    for row, each in zip(table, lists, strict=True):
        row[: len(each)] = [place[term] for term in each]
    return terms, table


def term_values(factors: Tensor, terms: Sequence[Term]) -> Tensor:
    """(terms, ...) for `terms` in order of rising degree."""
    values = factors.new_empty(len(terms), *factors.shape[1:])
    degrees = np.fromiter(map(len, terms), int, len(terms))
    values[: np.searchsorted(degrees, 1)] = 1
    for position in range(degrees.max(initial=0)):
        first = int(np.searchsorted(degrees, position + 1))
        index = indices([term[position] for term in terms[first:]], factors)
        if position == 0:
            torch.index_select(factors, 0, index, out=values[first:])
        else:
            values[first:] *= factors.index_select(0, index)
    return values


def equation_values(factors: Tensor, equations: Sequence[Equation]) -> Tensor:
    """(equations, ...)."""
    parts = []
    flat = factors.flatten(1)
    for block in blocks(equations, max(flat.shape[1], 4096) * max(map(len, equations))):
        terms, table = distinct(block)
        matrix = np.zeros((len(block), len(terms)))
        for row, places, equation in zip(matrix, table, block, strict=True):
            row[places[: len(equation)]] = list(equation.values())
        parts.append(torch.from_numpy(matrix).to(flat) @ term_values(flat, terms))
    return torch.cat(parts).view(-1, *factors.shape[1:])
