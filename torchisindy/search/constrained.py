"""The last phase of a search on rows, in which the constraints hold."""

from collections.abc import Collection

import numpy as np

from torchisindy.evidence.independent import Independent
from torchisindy.evidence.misfit import misfits
from torchisindy.evidence.moments import (
    TYPICAL_PRICE,
    Dictionaries,
    Equations,
    Moments,
    with_constant,
)
from torchisindy.findings import Finding, finding
from torchisindy.search.criterion import under_misfit
from torchisindy.search.direct import BestSubset
from torchisindy.search.phases import Phases
from torchisindy.search.rules import Rules
from torchisindy.search.selection import Choice, Selection
from torchisindy.search.stages import Search
from torchisindy.search.tied import Tied

# The equations are one problem here. Beyond so many columns, it holds only terms already in use.
MOST_COLUMNS = 800
# Constraints are at odds with a record if they multiply a typical error by this, or if they cost a
# typical equation the price of two terms.
MUCH_LARGER = 2.0


class TiedSubset(BestSubset):
    """The errors of the equations with `misfit` count as fewer."""

    ties_equations = True

    def __init__(self, misfit: Collection[int]) -> None:
        self.misfit = misfit

    def selection(self, rules: Rules, moments: Moments, current: Equations) -> Selection:
        return Tied(moments, rules, current)

    def dictionaries(self, search: Search) -> Dictionaries:
        if sum(map(len, search.dictionaries.values())) <= MOST_COLUMNS:
            return with_constant(search.dictionaries)
        used = {term for equation in search.equations for term in equation}
        partners = search.rules.partners(search.equations)
        wanted = {e: {*used, *partners.get(e, ()), *search.rules.required(e)} for e in search.open}
        return with_constant({e: wanted[e].intersection(search.dictionaries[e]) for e in wanted})

    def solve(self, rules: Rules, moments: Moments, start: Equations) -> Choice:
        return super().solve(rules, under_misfit(moments, start, self.misfit), start)


def constrained(free: Search, phases: Phases) -> tuple[Search, list[Finding]]:
    """Go on from a finished search until it obeys its constraints. Say if the record does not."""
    constraints, searched = free.rules.constraints, phases.searched
    if constraints is None or set(constraints.equations).isdisjoint(searched):
        return free, []
    evidence = Independent(phases.thinned, free.equations, searched)
    misfit = [] if phases.phase.joint else misfits(evidence)
    phases.solver = TiedSubset(misfit)
    phases.tunes = False
    search = phases.run(free.reopened(None if phases.phase.joint else constraints.equations))

    terms = with_constant({e: [*free.equations[e], *search.equations[e]] for e in searched})
    moments = evidence.moments(terms, corrected=False)
    before, after = (moments.residual(each.current) for each in (free, search))
    growth = after / np.maximum(before, moments.floor)
    rise = np.log(growth.clip(1))
    free_terms = sum(map(len, free.equations))
    more_terms = sum(map(len, search.equations)) - free_terms
    much_larger = rise[np.isin(searched, constraints.equations)].mean() > 2 * np.log(MUCH_LARGER)
    # Under misfit any change is significant, and only a large one is news.
    lost = 0 if misfit else moments.rows @ rise + TYPICAL_PRICE * more_terms
    if not much_larger and lost <= 2 * TYPICAL_PRICE * np.sqrt(len(searched)):
        return search, []
    worst = evidence.rows.signature.equations[searched[growth.argmax()]]
    figures = {"equation": worst, "growth": growth.max() ** 0.5, "free_terms": free_terms}
    return search, [finding("constraints raise the error", **figures)]
