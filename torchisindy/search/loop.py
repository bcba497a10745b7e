"""The stage loop, which every entry point runs with its own evidence and solver."""

from collections.abc import Iterator
from typing import Protocol

from torchisindy.evidence.moments import Dictionaries
from torchisindy.evidence.protocol import Evidence
from torchisindy.search.stages import Search, Solution


class Source(Protocol):
    """Where a search gets its evidence."""

    def evidence(self, search: Search) -> Evidence:
        """About the search's current equations."""

    def review(self, search: Search) -> None:
        """After a stage: reopen the search if there is better evidence to go on."""


class Solver(Protocol):
    """Solves one stage's sparse regression. The work may happen between its two calls."""

    @property
    def busy(self) -> bool:
        """Whether a stage has been started, and not finished."""

    def start(self, search: Search, dictionaries: Dictionaries, evidence: Evidence) -> None: ...

    def finish(self, search: Search) -> Solution: ...


def stages(search: Search, source: Source, solver: Solver) -> Iterator[None]:
    """Algorithm 1 of Choi (2024, arXiv:2406.03779): expand, solve and prune until nothing changes.

    It pauses in each stage, which is when an optimizer trains. It keeps no state of its own, so a
    new call goes on where the last one paused, also after a checkpoint.
    """
    while search.open:
        if not solver.busy:
            evidence = source.evidence(search)
            solver.start(search, search.expand(evidence), evidence)
            if not search.open:  # No equation had a child worth trying.
                return
            yield
        search.prune(solver.finish(search))
        source.review(search)
