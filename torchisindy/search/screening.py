"""Rank the children of some parents by the loss's gradient.

Children are never built: `evidence/children.py` scores them all by one matrix product. For a flow
with no inputs it runs over two samples to a row, and with over a hundred factors, over the rows'
own cosines.
"""

import numpy as np

from torchisindy.evidence.moments import Dictionaries
from torchisindy.evidence.protocol import Evidence
from torchisindy.language.terms import Term, multiply
from torchisindy.tensors import blocks, to_numpy


def screen(evidence: Evidence, parents: Dictionaries, count: int) -> dict[int, list[Term]]:
    """Return, for each equation, the `count` children of its `parents` that are steepest."""
    children: dict[int, list[Term]] = {}
    by_width = sorted(parents, key=lambda e: len(parents[e]))
    n_factors = max(len(parents), 4096)  # There are seldom many more factors than equations.
    for block in blocks(by_width, max(map(len, parents.values())) * n_factors, scale=32):
        scores = evidence.scores({e: parents[e] for e in block}).nan_to_num_(0, 0)
        # The best children are among those of the best factors, which are far fewer to rank.
        factors = scores.amax(1).topk(min(count, scores.shape[2])).indices
        scores = scores.gather(2, factors[:, None].expand(-1, scores.shape[1], -1))
        top = scores.flatten(1).topk(min(count, scores[0].numel()))
        parent, place = np.divmod(to_numpy(top.indices).astype(int), scores.shape[2])
        places = parent, np.take_along_axis(to_numpy(factors).astype(int), place, 1)
        for e, values, *found in zip(block, to_numpy(top.values), *places, strict=True):
            pairs = zip(values.tolist(), *(each.tolist() for each in found), strict=True)
            children[e] = [multiply(parents[e][p], f) for value, p, f in pairs if value > 0]
    return children
