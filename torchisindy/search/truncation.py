"""Tells the terms that a solver's finite differences add to a PDE from those of the law itself.

A simulated field obeys a *modified* equation (Warming and Hyett, 1974). With each field in units of
its size and each axis in units of its step, its further terms have these forms:

- In space, a term with the coefficient c brings terms with more derivatives, whose coefficients
  are at most about c / 2. They have the same fields, or more of them at an unresolved front.
- In time, two terms with the coefficients c and d bring the derivative of one along the other,
  whose coefficient is at most about c d.
"""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import NamedTuple

from torchisindy.language.calculus import Calculus
from torchisindy.language.terms import Column, Term, multiply, without

# A term is only an error of those that have this many times its effect on the rate.
MINOR = 10.0
# Upwind differences give a half. A fitted coefficient may be a fifth too large.
IN_SPACE = 0.6


class Sized(NamedTuple):
    """A term of a fitted PDE."""

    fields: int
    """The number of its factors."""
    derivatives: int
    coefficient: float
    """Its magnitude, in the units of the grid."""
    effect: float
    """The share of the rate that only it accounts for."""


def truncation_terms(terms: Mapping[Column, Sized], minor: float = MINOR) -> Iterator[Column]:
    """Yield the terms that have the form and the size of the other terms' truncation error."""
    for column, term in terms.items():
        major = [other for other in terms.values() if other.effect > minor * term.effect]
        in_space = any(_is_error_in_space(term, other) for other in major)
        in_time = any(_is_error_in_time(term, *pair) for pair in product(major, repeat=2))
        if in_space or in_time:
            yield column


def second_order_errors(calculus: Calculus, term: Term) -> set[Term]:
    """Return the terms that central differences add to one: it with two more derivatives."""
    found: set[Term] = set()
    for axis in range(1, len(calculus.none)):
        if any(f < len(calculus.jets) and calculus.jets[f].orders[axis] for f in term):
            found |= {
                b for a in _derived(calculus, term, axis) for b in _derived(calculus, a, axis)
            }
    return found


def _derived(calculus: Calculus, term: Term, axis: int) -> Iterator[Term]:
    """Yield the terms of its derivative, by the product rule."""
    for f in set(term):
        if (slope := calculus.derivative(f, axis)) is not None:
            yield multiply(without(term, f), slope)


def _is_error_in_space(term: Sized, parent: Sized) -> bool:
    has_form = term.fields >= parent.fields and 0 < parent.derivatives < term.derivatives
    return has_form and term.coefficient <= IN_SPACE * parent.coefficient


def _is_error_in_time(term: Sized, first: Sized, second: Sized) -> bool:
    has_fields = term.fields == first.fields + second.fields - 1
    has_derivatives = term.derivatives == first.derivatives + second.derivatives
    is_small = term.coefficient <= first.coefficient * second.coefficient * max(term.fields, 1)
    return has_fields and has_derivatives and is_small
