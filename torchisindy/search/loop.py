"""The stage loop, which every entry point runs with its own evidence and solver."""

from collections.abc import Iterator
from typing import Protocol

from torchisindy.evidence.protocol import Evidence
from torchisindy.progress import announce
from torchisindy.search.stages import Search, Solution


class Source(Protocol):
    """Where a search gets its evidence."""

    def evidence(self, search: Search) -> Evidence:
        """Return what the data says about the search's current equations."""

    def review(self, search: Search) -> Search:
        """Return the search after a stage, reopened if there is better evidence to go on."""


class Solver(Protocol):
    """Solves one stage's sparse regression. The work may happen between its two calls."""

    @property
    def busy(self) -> bool:
        """Say whether a stage has been started, and not finished."""

    def start(self, search: Search, evidence: Evidence) -> None:
        """Begin to choose among the search's dictionaries."""

    def finish(self, search: Search) -> Solution:
        """Return the choice."""


def stages(search: Search, source: Source, solver: Solver) -> Iterator[Search]:
    """Expand, solve and prune until nothing changes: Algorithm 1 of Choi (2024, arXiv:2406.03779).

    It yields the search in each stage, which is when an optimizer trains, and at the end. It keeps
    no state of its own, so a new call goes on where the last one paused, also after a checkpoint.
    """
    while search.open:
        if not solver.busy:
            evidence = source.evidence(search)
            search = search.expanded(evidence)
            if not search.open:  # No equation had a child worth trying.
                break
            solver.start(search, evidence)
            del evidence  # It would stay in memory while the next stage's is made.
            yield search
        search = source.review(search.pruned(solver.finish(search)))
    yield search


def run_stages(search: Search, source: Source, solver: Solver) -> Search:
    """Return the search at its end, and show its progress on the way."""
    for reached in stages(search, source, solver):
        count = len(reached.equations)
        terms = sum(map(len, reached.equations))
        settled = f"{count - len(reached.open):,}/{count:,} equations settled"
        announce(f"stage {reached.stage}, {terms:,} terms, {settled}")
    return reached
