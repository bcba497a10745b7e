"""Constraints as part of the rules, once it is sure that they can all hold."""

from collections.abc import Sequence
from dataclasses import replace

from torchisindy.evidence.feasible import matrix
from torchisindy.language.constraints import Constraints, read_constraints
from torchisindy.language.signature import Signature
from torchisindy.language.terms import Column
from torchisindy.search.rules import Rules


def with_constraints(rules: Rules, texts: Sequence[str], signature: Signature) -> Rules:
    """Return the rules with these constraints, or raise if they cannot all hold."""
    if not texts:
        return rules

    def read(some: Sequence[str]) -> Constraints:
        return read_constraints(some, signature, rules.vocabulary, rules.fixed)

    constraints = read(texts)
    if constraints.bounded:
        if signature.order == 2:
            raise ValueError(
                '"bounded" cannot go with `order=2`: a trapping region needs every state damped by '
                "itself, and a position never is"
            )
        rules = replace(rules, max_degree=min(rules.max_degree, 2))
        if any(len(term) > 2 for e in range(rules.n_equations) for term in rules.required(e)):
            raise ValueError('"bounded" is for a flow of degree 2, but a required term is higher')
    if not _can_hold(constraints, rules):
        guilty = list(texts)
        for text in texts:  # What is left contradicts itself, and no part of it does.
            if not _can_hold(read(others := [each for each in guilty if each != text]), rules):
                guilty = others
        listed = " and ".join(map(repr, guilty))
        own = "the terms that are fixed or not allowed"
        if len(guilty) == 1:
            raise ValueError(f"the constraint {listed} cannot hold, given {own}")
        raise ValueError(f"the constraints {listed} contradict each other, or {own}")

    include = {e: list(terms) for e, terms in rules.include.items()}
    for weights, bound, equal in constraints.rows(_columns(constraints, rules))[
        : len(constraints.conditions)
    ]:
        for e, term in weights if bound < 0 or (equal and bound) else ():  # Zeros would not do.
            include[e] = list(dict.fromkeys([*include.get(e, ()), term]))
    return replace(rules, include=include, constraints=constraints)


def _columns(constraints: Constraints, rules: Rules) -> list[Column]:
    """Return all the terms that could help to meet a constraint which zeros do not."""
    found: set[Column] = set()
    while (wider := constraints.partners(found, all_of_them=True) | found) != found:
        found = wider
    free = ((e, term) for e, term in sorted(found) if e not in rules.settled)
    return [(e, t) for e, t in free if rules.allows(e, t) or t in rules.include.get(e, ())]


def _can_hold(constraints: Constraints, rules: Rules) -> bool:
    from scipy.optimize import LinearConstraint, milp

    place = {column: j for j, column in enumerate(_columns(constraints, rules))}
    if not (rows := constraints.rows(place)):
        return True
    weights = ({place[column]: w for column, w in row.weights.items()} for row in rows)
    # The solver's tolerance is absolute, so the smallest bound is scaled to 1.
    unit = min((abs(row.bound) for row in rows if abs(row.bound) > 1e-15), default=1.0)
    high = [row.bound / unit for row in rows]
    low = [bound if row.equal else -float("inf") for bound, row in zip(high, rows, strict=True)]
    linear = LinearConstraint(matrix(weights, len(place) + 1).T, low, high)
    return milp(
        [0] * (len(place) + 1), constraints=linear, bounds=(-float("inf"), float("inf"))
    ).success
