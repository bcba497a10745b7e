"""The solvers that settle a stage at once from its Gram matrices."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from torchisindy.evidence.misfit import strict
from torchisindy.evidence.moments import Dictionaries, Equations, Moments
from torchisindy.evidence.protocol import Evidence
from torchisindy.language.terms import Term
from torchisindy.search.lasso import lasso
from torchisindy.search.selection import Selection
from torchisindy.search.stages import Search, Solution

# Entries of the Gram matrices that are solved together. Solving makes several copies of them.
GRAM_VALUES = 2**22


def _of_like_size(dictionaries: Dictionaries) -> Iterator[Dictionaries]:
    """In batches, since each batch's Gram matrices are padded to its largest."""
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
    _stage: tuple[Dictionaries, Evidence] | None = None

    @abstractmethod
    def solve(self, search: Search, moments: Moments, start: Equations) -> Equations:
        """The survivors among the columns of `moments`, with their coefficients."""

    def solve_afresh(self, search: Search, moments: Moments) -> Equations:
        """The same, owing nothing to the current terms."""
        return self.solve(search, moments, {})

    @abstractmethod
    def solve_resample(
        self, search: Search, moments: Moments, misfits: Collection[int]
    ) -> Equations:
        """Survivors in a bootstrap resample, which leaves `search` as it is."""

    @property
    def busy(self) -> bool:
        return self._stage is not None

    def start(self, search: Search, dictionaries: Dictionaries, evidence: Evidence) -> None:
        self._stage = dictionaries, evidence

    def finish(self, search: Search) -> Solution:
        assert self._stage is not None
        (dictionaries, evidence), self._stage = self._stage, None
        survivors: Equations = {}
        whole = evidence.coupled or self.ties_equations
        for part in [dictionaries] if whole else _of_like_size(dictionaries):
            survivors |= self.solve(search, evidence.moments(part), search.current)
        survivors = {e: survivors[e] for e in sorted(survivors)}
        return Solution(dictionaries, survivors, evidence)


class BestSubset(Direct):
    """Minimises the criterion of `Selection` by adding, dropping and swapping terms."""

    def selection(self, search: Search, moments: Moments) -> Selection:
        return Selection(moments, search.rules)

    def solve(self, search: Search, moments: Moments, start: Equations) -> Equations:
        selection = self.selection(search, moments)
        return search.settle(selection, selection.best(start))

    def solve_resample(
        self, search: Search, moments: Moments, misfits: Collection[int]
    ) -> Equations:
        # A resample is twice as far from the truth as the record is, so chance gains double.
        moments = replace(moments, rows=moments.rows / 2)
        selection = self.selection(search, strict(moments, search.current, misfits))
        return selection.refit(selection.best(search.current, thorough=False))


class Elimination(BestSubset):
    """Only drops terms, by the same criterion. It tidies what an optimizer has chosen."""

    def solve(self, search: Search, moments: Moments, start: Equations) -> Equations:
        selection = Selection(moments, search.rules)
        return search.settle(selection, selection.worth_keeping(start))

    def solve_afresh(self, search: Search, moments: Moments) -> Equations:
        return self.solve(search, moments, search.current)


class Lasso(Direct):
    """The paper's solver, with the weight `beta` on the L1 norm."""

    def __init__(self, beta: float) -> None:
        self.beta = beta

    def solve(self, search: Search, moments: Moments, start: Equations) -> Equations:
        return lasso(moments, search.rules, self.beta, start)

    def solve_resample(
        self, search: Search, moments: Moments, misfits: Collection[int]
    ) -> Equations:
        return self.solve(search, moments, search.current)
