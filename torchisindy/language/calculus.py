"""Integration by parts, which moves the derivatives in a term off the data.

A term is written as a sum of `D^a (primitive)`. The weak form puts each `D^a` on a test function,
so only the derivatives inside a primitive must be read from the samples:

    u*u_x = D(u^2) / 2        u*u_xx = D^2(u^2) / 2 - u_x^2        u_x^2 = u_x^2
"""

from collections import defaultdict
from functools import cache

from torchisindy.language.signature import Jet, Orders, Signature
from torchisindy.language.terms import Term, multiply, without

Parts = dict[tuple[Orders, Term], float]
"""The weight of each derivative of a primitive."""


class Calculus:
    def __init__(self, signature: Signature) -> None:
        self.jets = signature.jets
        self.evolving = len(signature.variables)
        self.index = {jet: i for i, jet in enumerate(self.jets)}
        self.none: Orders = self.jets[0].orders
        self.by_parts = cache(self._by_parts)

    def derivative(self, factor: int, axis: int, times: int = 1) -> int | None:
        """The factor that is its derivative along an axis, if there is one. Time is axis 0."""
        if factor >= len(self.jets):
            return None
        source, orders = self.jets[factor]
        return self.index.get(Jet(source, raised(orders, axis, times)))

    def _by_parts(self, term: Term) -> Parts:
        """If g' is the highest factor, `r g^k g' = (D(r g^(k+1)) - r' g^(k+1)) / (k+1)`.

        That is used if r' holds only lower factors, so it ends.
        """
        highest = max(term, key=self._rank, default=0)
        for axis in range(len(self.none)) if term.count(highest) == 1 else ():
            if (g := self.derivative(highest, axis, -1)) is None:
                continue
            rest = [f for f in without(term, highest) if f != g]
            whole = multiply(without(term, highest), g)
            slopes = [s for f in rest if (s := self.derivative(f, axis)) is not None]
            if len(slopes) < len(rest) or any(self._rank(s) >= self._rank(highest) for s in slopes):
                continue
            parts: Parts = defaultdict(float)
            for (orders, primitive), weight in self.by_parts(whole).items():
                parts[raised(orders, axis), primitive] += weight / whole.count(g)
            for f, slope in zip(rest, slopes, strict=True):
                for key, weight in self.by_parts(multiply(without(whole, f), slope)).items():
                    parts[key] -= weight / whole.count(g)
            return {key: weight for key, weight in parts.items() if abs(weight) > 1e-12}
        return {(self.none, term): 1.0}

    def _rank(self, factor: int) -> tuple[int, bool, int]:
        """Derivatives go to the given fields first, which tend to be the smoother."""
        source, orders = self.jets[factor] if factor < len(self.jets) else (0, ())
        return sum(orders), source < self.evolving, factor


def raised(orders: Orders, axis: int, times: int = 1) -> Orders:
    return (*orders[:axis], orders[axis] + times, *orders[axis + 1 :])
