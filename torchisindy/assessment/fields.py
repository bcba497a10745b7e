"""Looks for signs that the law of a field varies in space. It never changes the model."""

from collections.abc import Iterator

from torchisindy.field_problem import FieldProblem
from torchisindy.findings import Finding, finding
from torchisindy.language.terms import used_factors
from torchisindy.objectives.fields import FieldObjective, WeakFormObjective
from torchisindy.objectives.objective import Candidate


def varying_in_space(problem: FieldProblem, winner: Candidate) -> Iterator[Finding]:
    """Yield the functions of the coordinates that give a law, where the winner is in doubt."""
    objective, signature = winner.objective, problem.record.signature
    assert isinstance(objective, FieldObjective)
    if objective.settles or signature.coordinates:
        return
    space = dict(zip(signature.axis_names[1:], problem.record.runs[0].coordinates[1:], strict=True))
    # Only a line can be a radius.
    radii = [[f"1/{name}"] for name, x in space.items() if x[0] > 0 and len(space) == 1]
    own = _size(objective)
    for functions in [*radii, list(space)]:
        if not all(name.isidentifier() for name in space):
            return
        wider = problem.with_functions([*problem.rules.vocabulary.functions, *functions])
        other = WeakFormObjective.searched(wider)
        vocabulary = wider.rules.vocabulary
        used = [vocabulary.factors[f].names for f in used_factors(other.search.equations)]
        varies = any(names & set(space) for names in used)
        is_better = _size(other) < own or not objective.holds or not own
        if varies and other.holds and other.lead > 0 and is_better:
            listed = ", ".join(f'"{text}"' for text in functions)
            yield finding("varies in space", functions=listed, terms=_size(other))
            return


def _size(objective: FieldObjective) -> int:
    search = objective.search
    return sum(len(search.equations[e]) for e in search.rules.searched)
