"""How often each term is chosen when blocks of the record are drawn with replacement.

There are up to 20 blocks, and terms are chosen afresh among the survivors and their nearest rivals.
A simulation's errors are linearised at the model for this. A record with fewer than eight segments
gets shorter ones.
"""

from collections import Counter

import numpy as np

from torchisindy.evidence.moments import Equations
from torchisindy.language.terms import in_order
from torchisindy.objectives.objective import Objective


def inclusion(objective: Objective, resamples: int, seed: int) -> Equations:
    """Return the share of the resamples that chose each term.

    Each chooses afresh among the model's terms and the candidates nearest to them, by the
    objective that chose the model. A simulation's errors are linearised at the model for this.
    """
    search = objective.search
    dictionaries = search.surroundings(objective.evidence, search.rules.searched)
    blocks = objective.moments_of(dictionaries, objective.blocks(), corrected=True)
    chosen = {e: Counter(dict.fromkeys(search.equations[e], 0)) for e in dictionaries}
    draws = np.random.default_rng(seed).integers(len(blocks), size=(resamples, len(blocks)))
    for first, *others in draws:
        resample = sum((blocks[i] for i in others), start=blocks[first])
        for e, equation in objective.reselect(resample).items():
            chosen[e].update(equation.keys())
    return {e: {t: counts[t] / resamples for t in in_order(counts)} for e, counts in chosen.items()}
