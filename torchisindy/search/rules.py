"""What the user allows and demands of each equation."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from math import isfinite
from numbers import Real
from typing import Any

from torchisindy.language.signature import Signature
from torchisindy.language.terms import Equation, Term
from torchisindy.language.vocabulary import Vocabulary

TermNames = Iterable[str] | Mapping[str, Iterable[str]] | None
"""Terms for all equations, or by equation."""


@dataclass
class Rules:
    vocabulary: Vocabulary
    n_equations: int
    max_degree: int = 5
    expand: bool = True
    """False starts from the whole dictionary."""
    grows: bool = True
    """False allows no terms but the required ones."""
    include: dict[int, list[Term]] = field(default_factory=dict)
    exclude: dict[int, set[Term]] = field(default_factory=dict)
    fixed: dict[int, Equation] = field(default_factory=dict)
    unusable: frozenset[int] = frozenset()
    """Factors that the data gives no way to tell from others."""
    settled: frozenset[int] = frozenset()
    """Equations that are wholly fixed."""

    @cached_property
    def factors(self) -> list[int]:
        return [f for f in range(len(self.vocabulary)) if f not in self.unusable]

    def allows(self, equation: int, term: Term) -> bool:
        return (
            self.grows
            and len(term) <= self.max_degree
            and term not in self.exclude.get(equation, ())
            and self.unusable.isdisjoint(term)
            and self.vocabulary.is_reduced(term)
        )

    def required(self, equation: int) -> list[Term]:
        return [*self.include.get(equation, ()), *self.fixed.get(equation, ())]


def make_rules(
    signature: Signature,
    vocabulary: Vocabulary,
    redundant: set[int],
    *,
    max_degree: int,
    expand: bool,
    include: TermNames,
    exclude: TermNames,
    fixed: Mapping[str, Mapping[str, float]] | None,
) -> Rules:
    """Parse the user's wishes. `redundant` numbers the variables and controls to do without."""
    names, n = signature.equations, len(signature.variables)
    velocities = range(n if signature.order == 2 else 0)

    def by_equation(argument: str, given: Any) -> dict[int, Any]:
        if not isinstance(given, Mapping):
            listed = [given] if isinstance(given, str) else list(given or ())
            return dict.fromkeys(range(len(velocities), len(names)), listed) if listed else {}
        number = {name: e for e, name in enumerate(names) if e not in velocities}
        for name in given.keys() - number.keys():
            known = ", ".join(list(number)[:10])
            raise ValueError(f"`{argument}` names the equation {name!r}, which is none of {known}")
        return {number[name]: [v] if isinstance(v, str) else v for name, v in given.items()}

    wanted, banned = (
        {e: list(dict.fromkeys(map(vocabulary.parse, t))) for e, t in by_equation(*pair).items()}
        for pair in [("include", include), ("exclude", exclude)]
    )
    known = {e: {(n + e,): 1.0} for e in velocities}
    for e, values in by_equation("fixed", fixed).items():
        if not isinstance(values, Mapping) or not all(
            isinstance(value, Real) and isfinite(value) for value in values.values()
        ):
            raise ValueError(
                f"`fixed` must give finite coefficients by equation and term: {values}"
            )
        known[e] = {vocabulary.parse(term): float(value) for term, value in values.items()}
    for e, terms in banned.items():
        for term in {*wanted.get(e, ()), *known.get(e, ())}.intersection(terms):
            raise ValueError(
                f"{vocabulary.spell(term)} is both required in and excluded from {names[e]}"
            )

    states = len(signature.states)
    sources = [i % n if i < states else i - states + n for i in range(len(signature.inputs))]
    idle = {i for i, source in enumerate(sources) if source in redundant}
    unusable = frozenset(
        f for f in range(len(vocabulary)) if idle and vocabulary.inputs_of(f) <= idle
    )
    excluded = {e: set(terms) for e, terms in banned.items()}
    return Rules(
        vocabulary,
        len(names),
        max_degree,
        expand,
        True,
        wanted,
        excluded,
        known,
        unusable,
        frozenset(velocities),
    )
