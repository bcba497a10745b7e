"""Which terms to try next, when the whole dictionary is too large to try.

A term can be true although none of its parents is. So the parents also include the survivors'
divisors and the strongest rejected terms. An equation that stalls above its noise looks further
ahead, within a fixed budget of multiplications. It then also tries the low powers of its survivors'
own factors, and the best linear terms, which are ranked apart from the many others.

In a flow of up to about 200 variables, an equation with no terms yet screens all products of two.
Where all terms up to some degree number 130 or fewer, they are simply all candidates.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, combinations, islice
from typing import NamedTuple

from torchisindy.budget import LOOK_AHEAD
from torchisindy.evidence.protocol import Evidence
from torchisindy.language.terms import CONSTANT, Term, divisors, in_order, monomials
from torchisindy.search.rules import Rules
from torchisindy.search.screening import screen


class Effort(NamedTuple):
    """How many parents are screened, and how many children admitted, for one equation."""

    parents: int
    children: int


# The usual effort, then two ever wider looks ahead for an equation that has stalled.
EFFORTS = (Effort(8, 8), Effort(48, 36), Effort(400, 60))
# A look-ahead also admits this many terms in the survivors' own factors, unscreened.
COUSINS = 72


class Family(NamedTuple):
    """What is known about one equation's terms."""

    survivors: Sequence[Term]
    runners_up: Sequence[Term]


def children(
    evidence: Evidence, rules: Rules, families: dict[int, Family], level: int, known: Sequence[Term]
) -> dict[int, list[Term]]:
    """Each equation's most promising new terms at effort `level`, other than the `known` ones."""
    effort = EFFORTS[level]
    affordable = LOOK_AHEAD / (len(families) * len(rules.factors) * evidence.samples)
    budget = max(min(effort.parents, int(affordable)), EFFORTS[0].parents)
    # With no survivor to go by, screening all products of two saves the stages that lead to them.
    widest = min(affordable, EFFORTS[-1].parents)
    cheap = evidence.screens_pairs and len(rules.factors) < widest
    empty = {e for e in families if cheap and not (level or families[e].survivors)}
    every = list(monomials(rules.factors, min(rules.max_degree - 1, 1))) if empty else []
    parents = {
        e: every if e in empty else _parents(e, family, rules, level, budget)
        for e, family in families.items()
    }
    if rules.max_degree > 1:
        parents = {e: list(dict.fromkeys([*parents[e], *evidence.leads(e)])) for e in parents}
    unexplained = {e for e in families if level and not evidence.explained(e)}
    # Among so many children, chance can outrank a linear term. So those are ranked apart as well.
    apart = {e: [CONSTANT] for e in sorted(empty | unexplained) if not evidence.coupled}
    linear = screen(evidence, apart, effort.children) if apart else {}

    found = {}
    for e, ranked in screen(evidence, parents, 3 * effort.children).items():
        survivors, runners_up = families[e]
        old = {*known, *survivors, *runners_up}
        fresh = (
            term for term in dict.fromkeys(ranked) if term not in old and rules.allows(e, term)
        )
        admitted = list(islice(fresh, effort.children))
        # Screening saw centred factors, whose product stands for a child with its divisors.
        with_divisors = [*admitted[: effort.children // 4], *(survivors if level else ())]
        found[e] = list(chain(admitted, linear.get(e, ()), *map(divisors, with_divisors)))
        if e in empty and e < len(rules.vocabulary):
            found[e].append((e,))  # Screening misses it, since x * dx/dt averages to zero.
        if e in unexplained:
            found[e] += islice(_cousins(survivors), COUSINS)
    return found


def _cousins(survivors: Sequence[Term]) -> Iterator[Term]:
    """Yield the terms up to degree 3 in pairs of the survivors' factors, the most used first.

    Screening misses them, since they are too like the survivors to correlate with the residual.
    """
    uses = Counter(factor for term in survivors for factor in term)
    pairs = combinations([factor for factor, _ in uses.most_common()], 2)
    return iter(dict.fromkeys(term for pair in pairs for term in monomials(pair, 3)))


def _parents(e: int, family: Family, rules: Rules, level: int, budget: int) -> list[Term]:
    # Survivors are parents by right, unless there are very many.
    budget = max(budget, min(len(family.survivors) + 2, 4 * budget))
    parents: dict[Term, None] = {}
    for term in _relatives(e, family, rules, level):
        if len(term) < rules.max_degree:
            parents[term] = None
        if len(parents) == budget:
            break
    return list(parents)


def _relatives(e: int, family: Family, rules: Rules, level: int) -> Iterator[Term]:
    """Yield possible parents, nearest first. A term can be true although no parent is."""
    survivors = in_order(family.survivors)
    yield CONSTANT
    yield from survivors
    if e < len(rules.vocabulary):
        yield (e,)
    yield from chain(*map(divisors, survivors))
    yield from family.runners_up
    if level:
        near = {factor for term in survivors for factor in term}
        yield from monomials(near, 2)
        yield from monomials(rules.factors, 1)
        yield from monomials(near, 3)
        yield from monomials(rules.factors, rules.max_degree - 1)
