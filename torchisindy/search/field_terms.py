"""The terms that a search for a PDE is offered, stage by stage."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

from torchisindy.evidence.moments import with_constant
from torchisindy.evidence.protocol import Evidence
from torchisindy.language.calculus import Calculus
from torchisindy.language.signature import Signature
from torchisindy.language.terms import CONSTANT, Term, divisors, multiply, without
from torchisindy.search.rules import Rules
from torchisindy.search.stages import Search

# All terms up to some degree are candidates, if they are no more than these: at first, and later.
FIRST, LATER = 24, 90


@dataclass(frozen=True, kw_only=True)
class FieldSearch(Search):
    """A child has one more field, or one more derivative."""

    calculus: Calculus
    expanding: bool = True

    def candidates(self, evidence: Evidence) -> dict[int, list[Term]]:
        rules = self.rules
        whole = self._whole() if self.expanding else []
        found = {}
        for e in self.open:
            near = [*self.equations[e], *self.runners_up.get(e, ())]
            children = chain(*map(self._relatives, self.equations[e] if self.expanding else ()))
            allowed = (term for term in chain(whole, near, children) if rules.allows(e, term))
            found[e] = [*self.equations[e], *rules.required(e), *allowed]
        return with_constant(found)

    def _whole(self) -> list[Term]:
        """Return every derivative of a field, and all terms of as high a degree as fits."""
        rules = self.rules
        room = LATER if self.stages else FIRST
        by_degree: list[set[Term]] = [{CONSTANT}]
        steps = [(f, rules.degree((f,))) for f in rules.factors]
        for degree in range(1, rules.max_degree + rules.max_derivative + 1):
            new = {multiply(t, f) for f, k in steps if k <= degree for t in by_degree[degree - k]}
            new = set(filter(rules.is_small, new))
            if degree > 3 and len(new) + sum(map(len, by_degree)) > room:
                break
            by_degree.append(new)
        terms = list(chain(*by_degree))
        jets = self.calculus.jets
        return terms + [
            (f,) for f in rules.factors if f < len(jets) and jets[f].source < self.calculus.evolving
        ]

    def _relatives(self, term: Term) -> Iterator[Term]:
        yield from divisors(term)
        yield from (multiply(term, f) for f in self.rules.factors if f not in self.rules.orders)
        for f in set(term):
            for axis in range(len(self.calculus.none)):
                # The product rule makes siblings: u*u_xx and u_x^2 come together.
                lower = self.calculus.derivative(f, axis, -1)
                parents = [term] + ([] if lower is None else [multiply(without(term, f), lower)])
                for parent, g in [(each, g) for each in parents for g in set(each)]:
                    if (slope := self.calculus.derivative(g, axis)) is not None:
                        yield multiply(without(parent, g), slope)

    def surroundings(self, evidence: Evidence, equations: Sequence[int]) -> dict[int, list[Term]]:
        return replace(self, open=list(equations), expanding=True).candidates(evidence)

    @property
    def _exhaustive(self) -> bool:
        return True  # There is nothing further to look ahead to.


def diffusion(rules: Rules, signature: Signature) -> dict[int, list[Term]]:
    """Return each field's own second derivatives along the axes, where its equation allows them."""
    jets = list(enumerate(signature.jets))
    return {
        e: [
            (f,)
            for f, (source, orders) in jets
            if source == own and max(orders) == sum(orders) == 2 and rules.allows(e, (f,))
        ]
        for own, e in enumerate(rules.searched)
    }


def highest_derivative(search: Search) -> int:
    """Return the most derivatives in space that any of its terms has."""
    terms = chain(*search.equations)
    return max((search.rules.degree(term) - len(term) for term in terms), default=0)
