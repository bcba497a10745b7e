"""Looks for signs that the law of a field varies in space. It never changes the model."""

from collections.abc import Iterator

from torchisindy.data.fields.record import FEWEST_POINTS
from torchisindy.field_problem import FieldProblem
from torchisindy.findings import Finding, finding
from torchisindy.language.terms import used_factors
from torchisindy.objectives.fields import FieldObjective, WeakFormObjective
from torchisindy.objectives.objective import Candidate

# Any three terms can mimic the bend of a radius, and be sure of it.
MIMICS = 3


def varying_in_space(problem: FieldProblem, winner: Candidate) -> Iterator[Finding]:
    """Yield the functions of the coordinates that give a better law than the winner."""
    objective = winner.objective
    assert isinstance(objective, FieldObjective)
    own = _size(objective)
    for functions in _worth_trying(problem, objective):
        wider = problem.with_functions([*problem.rules.vocabulary.functions, *functions])
        other = WeakFormObjective.searched(wider)
        factors = wider.rules.vocabulary.factors
        used = {name for f in used_factors(other.search.equations) for name in factors[f].names}
        varies = not used.isdisjoint(wider.record.signature.coordinates)
        is_better = _size(other) < own or not objective.holds or not own
        if varies and is_better and other.holds and other.lead > 0:
            listed = ", ".join(f'"{text}"' for text in functions)
            yield finding("varies in space", functions=listed, terms=_size(other))
            return


def _worth_trying(problem: FieldProblem, objective: FieldObjective) -> Iterator[list[str]]:
    """Yield the reciprocal of what could be a radius, and then the coordinates themselves."""
    signature = problem.record.signature
    names = [axis.name for axis in signature.space]
    shortest = problem.record.least_shape[1:].min()
    if signature.coordinates or shortest < FEWEST_POINTS or not all(map(str.isidentifier, names)):
        return
    first, *others = signature.space
    is_radius = not others and first.start >= 0 and not first.is_periodic
    if is_radius and (not objective.settles or _size(objective) >= MIMICS):
        yield [f"1/{first.name}"]
    if not objective.settles:
        yield names


def _size(objective: FieldObjective) -> int:
    search = objective.search
    return sum(len(search.equations[e]) for e in search.rules.searched)
