"""First guesses at a hidden state, each from one term that links it to a known state.

Given a link `x' = c m(x) h + ...`, a filter that lets h wander reads h off the rate of x. The other
terms of a small dictionary then start from zero, and are fitted along that path.
"""

from collections.abc import Iterator
from copy import copy
from itertools import compress
from math import log

import numpy as np
import torch

from torchisindy.data.observations import rough_states
from torchisindy.evidence.trajectory.continuation import from_all_varying
from torchisindy.evidence.trajectory.fit import Estimate, Fit
from torchisindy.evidence.trajectory.likelihood import Likelihood
from torchisindy.evidence.trajectory.noise import Noise
from torchisindy.language.terms import (
    CONSTANT,
    Column,
    Equation,
    Term,
    columns_of,
    monomials,
    multiply,
)
from torchisindy.search.criterion import LOW_DEGREE
from torchisindy.search.rules import Rules
from torchisindy.search.verified import DENSE_TERMS

# With this much process noise, the filter forgets a wrong guess at h within a few samples.
PROCESS = 0.1


class Links:
    """The ways to add the hidden state `h` to the other states that the `rules` search."""

    def __init__(self, likelihood: Likelihood, rules: Rules, h: int, base: Fit | None) -> None:
        """If some of those states are hidden too, a `base` fit has found them."""
        self.likelihood, self.rules, self.h, self.base = likelihood, rules, h, base
        self.known = [e for e in rules.searched if e != h]
        data = likelihood.data
        self.states = base.filtered.states.copy() if base else rough_states(data)
        self.states[:, h] = data.scale[h]
        inputs = np.ascontiguousarray(data.inputs(self.states).T)
        self.factors = rules.vocabulary.evaluate(torch.from_numpy(inputs)).numpy()

    def fits(self, power: int) -> list[Fit]:
        """Return a dense fit for each link with this `power` of h, the best by BIC first."""
        degrees = self._degrees()
        fits: list[Fit | None] = []
        for link, sign in self._links(power):
            fits.append(self._through_depot(link) if sign > 0 else None)
            if path := self._path(link, sign):
                fits += [
                    self._fitted(link, path, d) for d in (degrees[-2:] if power > 1 else degrees)
                ]
        price = log(self.likelihood.data.seen.sum())
        return sorted(
            filter(None, fits),
            key=lambda fit: fit.deviance() + price * sum(map(len, fit.equations)),
        )

    def _links(self, power: int) -> Iterator[tuple[Column, float]]:
        """Yield each link with each sign that matters. If the user required any, only those."""
        rules, h = self.rules, self.h
        links = [(e, term) for e in self.known for term in rules.required(e) if h in term]
        is_required = bool(links)
        for e in () if is_required else self.known:
            multipliers = [*monomials(self.known, 1), (e, e)] if power == 1 else [CONSTANT, (e,)]
            terms = (multiply(m, *[h] * power) for m in multipliers)
            links += [(e, term) for term in terms if rules.allows(e, term)]
        has_values = self.likelihood.data.seen[:, h].any()
        signs = (1.0, -1.0) if power > 1 or has_values or is_required else (1.0,)
        for e, term in links:
            if min(term.count(h), 2) == power and set(term).isdisjoint(rules.forgotten):
                yield from (((e, term), sign) for sign in signs)

    def _degrees(self) -> list[int]:
        """Return the degrees of the dictionaries that the record can bear."""
        most = min(DENSE_TERMS, self.likelihood.data.spare.sum() / 2)
        highest = min(LOW_DEGREE, self.rules.max_degree) if self.rules.grows else 1
        sizes = {d: sum(map(len, self._dictionaries(d, None))) for d in range(1, highest + 1)}
        return [degree for degree, size in sizes.items() if size <= most or degree == 1]

    def _dictionaries(self, degree: int, linked: int | None) -> list[list[Term]]:
        """Return each equation's terms. Outside its own, h is linear, and absent if `linked`."""
        rules, h = self.rules, self.h
        # A function of a hidden state has no meaning until that state has its units.
        vocabulary, hidden = rules.vocabulary, np.flatnonzero(self.likelihood.data.hidden).tolist()
        is_plain = [
            f < len(vocabulary.inputs) or vocabulary.inputs_of(f).isdisjoint(hidden)
            for f in rules.factors
        ]
        factors = list(compress(rules.factors, is_plain))
        dictionaries = []
        for e in range(rules.n_equations):
            most = degree if e == h else int(e != linked)
            terms = monomials(factors, degree) if e in rules.searched else ()
            allowed = [t for t in terms if t.count(h) <= most and rules.allows(e, t)]
            dictionaries.append([*rules.required(e), *allowed])
        return dictionaries

    def _path(self, link: Column, sign: float) -> Fit | None:
        """Return the filter's account of the record, if the `link` is all that moves its state."""
        data, base, h = self.likelihood.data, self.base, self.h
        e, term = link
        is_map = data.signature.kind == "map"
        equations: list[Equation] = [{(v,): 1.0} if is_map else {} for v in range(len(data.scale))]
        for v in self.known if base else ():
            equations[v] = dict(base.equations[v]) if base and v != e else equations[v]

        moving = data.durations[:-1] > 0
        rates = np.diff(self.states[:, e])[moving] / (1 if is_map else data.durations[:-1][moving])
        size = np.linalg.norm(rates) / np.linalg.norm(self.factors[:, list(term)].prod(1))
        equations[e][term] = self.rules.fixed.get(e, {}).get(term, sign * float(size))
        starts = (base.starts if base else data.starts).copy()
        if term.count(h) > 1:  # A square has no slope at zero, and can push only one way.
            starts[:, h] = np.where(data.at_rest[:, h], 0, data.scale[h])
            equations[e][CONSTANT] = -1.5 * sign * float(np.abs(rates).max())
        held = Likelihood(data, self.rules.vocabulary, dict(enumerate(equations)))
        held.effort = self.likelihood.effort
        return held.maximise(Estimate(equations, starts, Noise.guess(data, PROCESS)), 2)

    def _through_depot(self, link: Column) -> Fit | None:
        """Return the fit in which every dose goes to h, which passes it on as a gut does."""
        data, rules, h = self.likelihood.data, self.rules, self.h
        e, term = link
        doses = [(len(data.scale) + int(i),) for i in data.signature.impulse_places()]
        if self.base or term != (h,) or not doses:
            return None
        # It empties within a typical step, and the state that it feeds within a run.
        fast = 1 / (data.signature.step or 1.0)
        slow = len(data.starts) / data.durations.sum()
        amounts = np.vstack([data.controls[..., 0], data.first_doses[..., 0]])
        largest = np.abs(amounts[:, data.signature.impulse_places()]).max(0).clip(1e-300)
        equations: list[Equation] = [{} for _ in data.scale]
        equations[e] = {(e,): -slow, term: fast * data.scale[e] / data.scale[h]}
        equations[h] = {term: -fast} | dict(
            zip(doses, (data.scale[h] / largest).tolist(), strict=True)
        )
        if not all(rules.allows(v, t) or t in rules.required(v) for v, t in columns_of(equations)):
            return None
        for v in rules.searched:
            equations[v] = (
                dict.fromkeys(rules.required(v), 0.0) | equations[v] | rules.fixed.get(v, {})
            )
        fit = self.likelihood.maximise(Estimate(equations, data.starts, Noise.guess(data, 0.0)))
        if fit is None or not self.likelihood.variation:
            return fit
        return min(fit, from_all_varying(self.likelihood, fit) or fit, key=Fit.deviance)

    def _fitted(self, link: Column, path: Fit, degree: int) -> Fit | None:
        """Return the fit of the dictionaries of this `degree`, which starts along a `path`."""
        rules = self.rules
        linked, term = link
        equations = []
        for e, terms in enumerate(self._dictionaries(degree, linked)):
            own = {t: c for t, c in path.equations[e].items() if t in terms or rules.allows(e, t)}
            own = own if e in rules.searched else {}
            equations.append(dict.fromkeys(terms, 0.0) | own | rules.fixed.get(e, {}))
        likelihood = copy(self.likelihood)
        # A larger link would pass for more process noise, while each step holds the gains still.
        if not (rules.constraints or likelihood.data.seen[:, self.h].any()):
            likelihood.fixed = {**rules.fixed, linked: [*rules.fixed.get(linked, ()), term]}
        return likelihood.maximise(path.changed(equations=equations))
