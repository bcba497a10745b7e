"""The candidates so far, and the one place that says which of them is the model."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from torchisindy.findings import Finding
from torchisindy.objectives.objective import Candidate, Objective
from torchisindy.search.stages import Search


@dataclass(frozen=True)
class Pool:
    """Scores are compared under one objective only: the most faithful that any proposer reached.

    The candidates of the other objectives are not lost by that. Each proposer starts from the
    pool's candidates, and so fits and scores them anew under its own objective.
    """

    candidates: tuple[Candidate, ...]
    """The latest proposer's come first, and so win a tie."""

    @classmethod
    def starting_at(cls, search: Search) -> "Pool":
        """Return a pool of one candidate, which nothing has judged yet."""
        return cls((Candidate(Objective(search)),))

    def with_candidates(self, candidates: Iterable[Candidate]) -> "Pool":
        return Pool((*candidates, *self.candidates))

    @cached_property
    def best(self) -> Candidate:
        # Where a trapping region was asked for and can be had, no candidate without one will do.
        admissible = [each for each in self.candidates if each.trapping_region] or self.candidates
        # Likewise where the user has said that coefficients vary between runs.
        admissible = [each for each in admissible if each.varies_as_required] or admissible
        if judged := [(each.judgement.criterion, each) for each in admissible if each.judgement]:
            return min(judged, key=lambda entry: entry[0])[1]
        by_objective: dict[type, list[Candidate]] = {}
        for candidate in admissible:
            by_objective.setdefault(type(candidate.objective), []).append(candidate)
        leaders = (min(each, key=lambda c: c.objective.score) for each in by_objective.values())
        return max(leaders, key=lambda leader: leader.objective.faithfulness)

    @property
    def is_settled(self) -> bool:
        """Say whether the best candidate is beyond doubt."""
        return self.best.objective.settles

    @property
    def objectives(self) -> list[Objective]:
        return [candidate.objective for candidate in self.candidates]

    @property
    def findings(self) -> list[Finding]:
        return [finding for candidate in self.candidates for finding in candidate.findings]
