"""The solvers that settle a stage at once from its Gram matrices."""

from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from torchisindy.evidence.moments import Dictionaries, Equations, Moments
from torchisindy.evidence.protocol import Evidence
from torchisindy.language.terms import Term
from torchisindy.search.criterion import MOST_ROWS
from torchisindy.search.lasso import lasso
from torchisindy.search.rules import Rules
from torchisindy.search.selection import Choice, Selection
from torchisindy.search.stages import Search, Solution

# Entries of the Gram matrices that are solved together. Solving makes several copies of them.
GRAM_VALUES = 2**20


def _of_like_size(dictionaries: Dictionaries) -> Iterator[Dictionaries]:
    """Yield the dictionaries in batches, since Gram matrices are padded to a batch's largest."""
    part: dict[int, Sequence[Term]] = {}
    for e in sorted(dictionaries, key=lambda e: len(dictionaries[e])):
        if len(part) * len(dictionaries[e]) ** 2 > GRAM_VALUES:
            yield dict(sorted(part.items()))
            part = {}
        part[e] = dictionaries[e]
    yield dict(sorted(part.items()))


class Direct(ABC):
    """A `Solver` that needs no training."""

    ties_equations = False
    """Whether it must see all equations at once."""
    _evidence: Evidence | None = None

    @abstractmethod
    def solve(self, rules: Rules, moments: Moments, start: Equations) -> Choice:
        """Return the survivors among the columns of `moments`, found from the terms of `start`."""

    @property
    def busy(self) -> bool:
        return self._evidence is not None

    def start(self, search: Search, evidence: Evidence) -> None:
        self._evidence = evidence

    def finish(self, search: Search) -> Solution:
        assert self._evidence is not None
        evidence, self._evidence = self._evidence, None
        dictionaries = self.dictionaries(search)
        together = evidence.coupled or self.ties_equations
        parts = [dictionaries] if together else _of_like_size(dictionaries)
        choices = [
            self.solve(search.rules, evidence.moments(part), search.current) for part in parts
        ]
        choice = Choice(
            *(dict(sorted(ChainMap(*each).items())) for each in zip(*choices, strict=True))
        )
        return Solution(dictionaries, choice, evidence, coupled=together)

    def dictionaries(self, search: Search) -> Dictionaries:
        return search.dictionaries


class BestSubset(Direct):
    """Minimises the criterion by adding, dropping and swapping terms."""

    def selection(self, rules: Rules, moments: Moments, current: Equations) -> Selection:
        return Selection(moments, rules)

    def solve(self, rules: Rules, moments: Moments, start: Equations) -> Choice:
        selection = self.selection(rules, moments, start)
        searched = [e for group in moments.equations for e in group]
        others = [{e: rules.per_capita(e) for e in searched}] if rules.are_amounts else []
        return selection.choice(selection.best(start, others=others))


class MainTerms(BestSubset):
    """Counts the rows as few. With many, every lag of a map would pay by filtering some noise."""

    def solve(self, rules: Rules, moments: Moments, start: Equations) -> Choice:
        rows = np.minimum(moments.rows, MOST_ROWS)
        return super().solve(rules, replace(moments, rows=rows), start)


class Elimination(BestSubset):
    """Only drops terms, by the same criterion. It tidies what an optimizer has chosen."""

    def solve(self, rules: Rules, moments: Moments, start: Equations) -> Choice:
        selection = Selection(moments, rules)
        return selection.choice(selection.worth_keeping(start))


class Lasso(Direct):
    """The paper's solver, with the weight `beta` on the L1 norm."""

    def __init__(self, beta: float) -> None:
        self.beta = beta

    def solve(self, rules: Rules, moments: Moments, start: Equations) -> Choice:
        return Choice(lasso(moments, rules, self.beta, start))
