"""A library and a head that hold equations together."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torchisindy.language.terms import CONSTANT, Equation, Term, in_order
from torchisindy.nn.head import Slot, SparseLinear
from torchisindy.nn.library import MonomialLibrary


class Layers(NamedTuple):
    library: MonomialLibrary
    head: SparseLinear

    def hold(
        self, equations: Sequence[Equation], scaling: Sequence[Mapping[Term, Slot]] | None = None
    ) -> None:
        """Resize both in place. Without `scaling`, the weights are the coefficients."""
        terms = in_order([CONSTANT, *(term for equation in equations for term in equation)])
        plain = Slot()
        dictionaries = [
            {term: (equation[term], slots.get(term, plain)) for term in in_order(equation)}
            for equation, slots in zip(equations, scaling or [{}] * len(equations), strict=True)
        ]
        self.library.set_terms(terms)
        self.head.set_dictionaries(terms, dictionaries)
