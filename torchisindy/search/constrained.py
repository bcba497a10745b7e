"""The last phase of a search on rows, in which the constraints hold."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from torchisindy.evidence.independent import Independent
from torchisindy.evidence.misfit import misfits, strict
from torchisindy.evidence.moments import (
    TYPICAL_PRICE,
    Dictionaries,
    Equations,
    Moments,
    with_constant,
)
from torchisindy.evidence.protocol import Evidence
from torchisindy.search.direct import BestSubset
from torchisindy.search.loop import stages
from torchisindy.search.phases import Phases
from torchisindy.search.selection import Selection
from torchisindy.search.stages import Search, Solution
from torchisindy.search.tied import Tied

# The equations are one problem here. Beyond so many columns, it holds only terms already in use.
MOST_COLUMNS = 800
# Constraints are at odds with a record if they multiply a typical error by the first, or raise
# the criterion of a typical equation by the second.
STRAINED, DECISIVE = 2.0, 40.0


class TiedSubset(BestSubset):
    """The equations with `misfit` pay the higher price."""

    ties_equations = True

    def __init__(self, misfit: Collection[int]) -> None:
        self.misfit = misfit

    def selection(self, search: Search, moments: Moments) -> Selection:
        return Tied(moments, search.rules, search.current)

    def start(self, search: Search, dictionaries: Dictionaries, evidence: Evidence) -> None:
        if sum(map(len, dictionaries.values())) > MOST_COLUMNS:
            used = {term for equation in search.equations for term in equation}
            needed = search.rules.partners(search.equations)
            dictionaries = {
                e: [
                    t
                    for t in terms
                    if t in used or t in needed.get(e, ()) or t in search.rules.required(e)
                ]
                for e, terms in dictionaries.items()
            }
        super().start(search, with_constant(dictionaries), evidence)

    def solve(self, search: Search, moments: Moments, start: Equations) -> Equations:
        return super().solve(search, strict(moments, start, self.misfit), start)

    def finish(self, search: Search) -> Solution:
        return replace(super().finish(search), coupled=True)


def constrain(search: Search, phases: Phases) -> None:
    """Go on from a finished search, whose terms and coefficients then obey the constraints."""
    constraints = search.rules.constraints
    if constraints is None or not set(constraints.equations) & set(phases.searched):
        return
    evidence = Independent(phases.thinned, search.equations, phases.searched)
    misfit = [] if phases.phase.joint else misfits(evidence)
    phases.solver, phases.tunes = TiedSubset(misfit), False
    free = search.current
    search.reopen()
    if not phases.phase.joint:
        search.open = [e for e in search.open if e in constraints.equations]
    for _ in stages(search, phases, phases.solver):
        pass
    terms = with_constant({e: [*free[e], *search.equations[e]] for e in phases.searched})
    moments = evidence.moments(terms, corrected=False)
    before, after = (moments.residual(moments.vector(each)) for each in (free, search.current))
    growth = after / np.maximum(before, moments.floor)
    more = np.array([len(search.equations[e]) - len(free[e]) for e in phases.searched])
    # Under misfit any change is significant, and only a large one is news.
    lost = (moments.rows * np.log(growth.clip(1)) + TYPICAL_PRICE * more).sum() * (not misfit)
    typical = np.log(growth.clip(1))[np.isin(phases.searched, constraints.equations)].mean()
    if typical > 2 * np.log(STRAINED) or lost > DECISIVE * np.sqrt(len(growth)):
        search.strain = (
            phases.searched[growth.argmax()],
            float(growth.max() ** 0.5),
            int(more.sum()),
        )
