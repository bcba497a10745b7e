"""Rank the children of some parents by the loss's gradient."""

import numpy as np

from torchisindy.evidence.moments import Dictionaries
from torchisindy.evidence.protocol import Evidence
from torchisindy.language.terms import Term, multiply
from torchisindy.tensors import blocks, to_numpy


def screen(evidence: Evidence, parents: Dictionaries, count: int) -> dict[int, list[Term]]:
    """For each equation, the `count` children of its `parents` with the steepest gradient."""
    children: dict[int, list[Term]] = {}
    by_width = sorted(parents, key=lambda e: len(parents[e]))
    for block in blocks(by_width, max(map(len, parents.values())) * 4096, scale=32):
        scores = evidence.scores({e: parents[e] for e in block})
        top = scores.nan_to_num_(0, 0).flatten(1).topk(min(count, scores[0].numel()))
        places = np.divmod(to_numpy(top.indices).astype(int), scores.shape[-1])
        for e, values, *place in zip(block, to_numpy(top.values), *places, strict=True):
            pairs = zip(values.tolist(), *(each.tolist() for each in place), strict=True)
            children[e] = [multiply(parents[e][p], f) for value, p, f in pairs if value > 0]
    return children
