"""What a term is: a product of base factors.

Four axes recur throughout the package. A *sample* is one row of a record and a *variable* one
of its columns. A *factor* is a variable or a function of variables, a *term* is a product of
factors, and an *equation* is a weighted sum of terms.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations, combinations_with_replacement
from math import comb

Term = tuple[int, ...]
"""Factor indices, sorted, one per degree: `(0, 0, 2)` is `x0^2*x2` and `()` is the constant."""

Equation = dict[Term, float]

Column = tuple[int, Term]
"""A term in the equation of that number."""

CONSTANT: Term = ()


def multiply(term: Term, *factors: int) -> Term:
    return tuple(sorted(term + factors))


def without(term: Term, factor: int) -> Term:
    place = term.index(factor)
    return term[:place] + term[place + 1 :]


def derivative(equation: Equation, factor: int) -> Equation:
    """Return the derivative of an equation by one factor, with the others held."""
    return {without(t, factor): c * t.count(factor) for t, c in equation.items() if factor in t}


def divisors(term: Term) -> list[Term]:
    """Every proper divisor, highest degree first, ending with the constant."""
    degrees = reversed(range(len(term)))
    return list(dict.fromkeys(part for d in degrees for part in combinations(term, d)))


def monomials(factors: Iterable[int], max_degree: int) -> Iterator[Term]:
    """All terms in `factors` up to `max_degree`, lazily, lowest degree first."""
    pool = sorted(factors)
    for degree in range(max_degree + 1):
        yield from combinations_with_replacement(pool, degree)


def used_factors(equations: Iterable[Iterable[Term]]) -> list[int]:
    return sorted({factor for equation in equations for term in equation for factor in term})


def columns_of(equations: Iterable[Iterable[Term]]) -> list[Column]:
    """Return every term with the number of its equation, in the order of the equations."""
    return [(e, term) for e, equation in enumerate(equations) for term in equation]


def stepped(
    equations: Iterable[Equation], columns: Iterable[Column], steps: Iterable[float]
) -> list[Equation]:
    """Return a copy of the equations, with a step added to the coefficient of each column."""
    moved = [dict(equation) for equation in equations]
    for (e, term), step in zip(columns, steps, strict=False):
        moved[e][term] += float(step)
    return moved


def count_monomials(n_factors: int, max_degree: int) -> int:
    return comb(n_factors + max_degree, max_degree)


def in_order(terms: Iterable[Term]) -> list[Term]:
    """The distinct terms by degree, then by factor: the order in which they are shown."""
    return sorted(sorted(set(terms)), key=len)
