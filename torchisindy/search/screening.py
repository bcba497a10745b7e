"""Score all children of some parents at once, without building any of them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchisindy.evidence.moments import Dictionaries
from torchisindy.evidence.products import distinct, term_values
from torchisindy.evidence.protocol import Evidence
from torchisindy.language.terms import Term, multiply
from torchisindy.tensors import blocks, indices, to_numpy


def screen(evidence: Evidence, parents: Dictionaries, count: int) -> dict[int, list[Term]]:
    """For each equation, the `count` children of its `parents` with the steepest gradient.

    Parents and factors are centred, so a child is not credited for what its divisors explain.
    """
    children: dict[int, list[Term]] = {}
    by_width = sorted(parents, key=lambda e: len(parents[e]))
    for block in blocks(by_width, max(map(len, parents.values())) * 4096, scale=32):
        lists = [parents[e] for e in block]
        products, parent_energy, factor_energy = map(
            evidence.reduce, _centred_sums(evidence, block, lists)
        )
        scores = products.abs_() / parent_energy.sqrt()[..., None] / factor_energy.sqrt()
        top = scores.nan_to_num_(0, 0).flatten(1).topk(min(count, scores[0].numel()))
        places = np.divmod(to_numpy(top.indices).astype(int), scores.shape[-1])
        for e, values, *place in zip(block, to_numpy(top.values), *places, strict=True):
            pairs = zip(values.tolist(), *(each.tolist() for each in place), strict=True)
            children[e] = [multiply(parents[e][p], f) for value, p, f in pairs if value > 0]
    return children


def _centred_sums(
    evidence: Evidence, equations: Sequence[int], parents: list[Sequence[Term]]
) -> list[Tensor]:
    sums: list[Tensor] = []
    width = max(map(len, parents))
    for factors, gradient in evidence.gradients(equations):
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
