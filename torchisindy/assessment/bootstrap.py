"""How often each term is chosen when blocks of the record are drawn with replacement."""

from collections import Counter

import numpy as np

from torchisindy.evidence.moments import Equations
from torchisindy.evidence.rows import RowEvidence
from torchisindy.language.terms import in_order
from torchisindy.search.direct import Direct
from torchisindy.search.stages import Search

# Blocks are long, to outlast any correlation between rows, yet enough for resamples to differ.
BLOCKS, FEWEST_BLOCKS = 20, 4
# Segments are shortened, where the record allows, until there are this many.
ENOUGH_BLOCKS = 8


def inclusion(
    evidence: RowEvidence,
    search: Search,
    solver: Direct,
    misfits: list[int],
    resamples: int,
    seed: int,
) -> Equations:
    """Each resample chooses afresh among the survivors and the candidates nearest to them."""
    around, current = search.surroundings(evidence, evidence.searched), search.current
    dictionaries = {e: in_order([*around[e], *evidence.equations[e]]) for e in around}
    segments = len(evidence.rows.segments)
    count = min(BLOCKS, segments)
    block = np.arange(segments) * count // segments
    blocks = evidence.moments_of(dictionaries, block == np.arange(count)[:, None])
    chosen = {e: Counter(dict.fromkeys(current[e], 0)) for e in dictionaries}
    for draw in np.random.default_rng(seed).integers(count, size=(resamples, count)):
        moments = sum((blocks[i] for i in draw[1:]), start=blocks[draw[0]])
        for e, equation in solver.solve_resample(search, moments, misfits).items():
            chosen[e].update(equation.keys())
    return {e: {t: counts[t] / resamples for t in in_order(counts)} for e, counts in chosen.items()}
