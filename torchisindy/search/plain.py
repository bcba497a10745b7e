"""The paper's Algorithm 1: a Lasso at each stage, on all children of the last stage's survivors.

The children are never built. A stage works on a set that grows by those which violate the
Lasso's optimality conditions, and its solution is exact once none does.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Self

import numpy as np
import torch

from torchisindy.evidence.independent import Independent
from torchisindy.evidence.products import distinct, term_values
from torchisindy.evidence.protocol import Evidence
from torchisindy.language.terms import CONSTANT, Term, in_order, monomials, multiply
from torchisindy.search.stages import Reason, Search, Solution, Tally, merged
from torchisindy.tensors import blocks, indices, to_numpy

# Violators admitted to one equation's working set at a time.
ADMITTED = 24


@dataclass(frozen=True)
class PlainSearch(Search):
    """Each equation goes through stages at its own pace."""

    beta: float = 0.0
    parents: dict[int, list[Term]] = field(default_factory=dict)
    working: dict[int, list[Term]] = field(default_factory=dict)

    def expanded(self, evidence: Evidence) -> Self:
        """Return the search with its next working sets. One with no violators ends its stage."""
        assert isinstance(evidence, Independent)
        rules = self.rules
        if not self.parents:  # The first solve only fits the constant, which centres the residual.
            degree = min(1, rules.max_degree - 1) if rules.expand else rules.max_degree - 1
            parents = {e: list(monomials(rules.factors, degree)) for e in self.open}
            working = {e: in_order([CONSTANT, *rules.required(e)]) for e in self.open}
            return replace(self, parents=parents, working=working, dictionaries=working)
        search, waiting = self, self.open
        while waiting:
            found = search._violators(evidence, waiting)
            grown = {e: in_order(search.working[e] + found[e]) for e in waiting}
            search = replace(search, working=search.working | grown)
            solved = [e for e in waiting if not found[e]]
            for e in solved:
                search = search._next_stage(e)
            waiting = [e for e in solved if e in search.open]
        return replace(search, dictionaries={e: search.working[e] for e in search.open})

    def surroundings(self, evidence: Evidence, equations: Sequence[int]) -> dict[int, list[Term]]:
        return {e: self.working[e] for e in equations}

    def pruned(self, solution: Solution) -> Self:
        search = self.at(merged(self.equations, solution.choice.survivors))
        for e, counts in solution.counts.items():
            search = search._with_tally(e, search._tally(e).adding([counts]))
        return search

    @property
    def stage(self) -> int:
        return max((len(self.seen[e]) + 1 for e in self.open), default=len(self.stages))

    def _tally(self, e: int) -> Tally:
        """Return the tally of the stage that equation `e` is in."""
        return [*self.stages, Tally()][len(self.seen[e])]

    def _with_tally(self, e: int, tally: Tally) -> Self:
        place = len(self.seen[e])
        return replace(self, stages=[*self.stages[:place], tally, *self.stages[place + 1 :]])

    def _next_stage(self, e: int) -> Self:
        rules = self.rules
        parents = self.parents[e]
        survivors = in_order([CONSTANT, *self.equations[e]])
        tally = self._tally(e)
        dictionary = tally.dictionary + _count_children(parents, len(rules.factors))
        tally = replace(tally, dictionary=dictionary, survivors=tally.survivors + len(survivors))
        seen = [*self.seen[e], survivors]
        search = replace(self._with_tally(e, tally), seen=self.seen | {e: seen})
        if rules.expand and survivors != parents and len(seen) < rules.max_degree - 1:
            parents = [term for term in survivors if len(term) < rules.max_degree]
            working = in_order([*survivors, *rules.required(e)])
            return replace(
                search, parents=self.parents | {e: parents}, working=self.working | {e: working}
            )
        reason: Reason = "repeated" if survivors == parents else "degree"
        return replace(
            search,
            open=[other for other in self.open if other != e],
            reasons=self.reasons | {e: reason if rules.expand else "whole"},
        )

    def _violators(self, evidence: Independent, equations: list[int]) -> dict[int, list[Term]]:
        found = {}
        width = max(len(self.parents[e]) for e in equations)
        for block in blocks(equations, width * len(self.rules.vocabulary), scale=4):
            scores = _correlations(evidence, block, [self.parents[e] for e in block])
            for e, score in zip(block, scores, strict=True):
                parents = self.parents[e]
                working = set(self.working[e])
                score = score[: len(parents)]
                over = np.flatnonzero(score > self.beta * (1 + 1e-9))
                places = (
                    divmod(int(i), score.shape[1]) for i in over[np.argsort(-score.flat[over])]
                )
                children = (multiply(parents[p], f) for p, f in places)
                fresh = (c for c in children if c not in working and self.rules.allows(e, c))
                found[e] = list(dict.fromkeys(islice(fresh, 2 * ADMITTED)))[:ADMITTED]
        return found


def _correlations(
    evidence: Independent, equations: Sequence[int], parents: list[list[Term]]
) -> np.ndarray:
    """Return |mean(residual * child)| / deviation(child), as (equations, parents, factors)."""
    rows = evidence.rows
    (terms, table) = distinct(parents)
    places, index = (
        indices(each, rows.like) for each in ([evidence.place[e] for e in equations], table)
    )
    products = rows.like.new_zeros(*table.shape, len(rows.vocabulary))
    powers = rows.like.new_zeros(2, len(terms), len(rows.vocabulary))
    for chunk in evidence.chunks():
        real = chunk.batch.valid.flatten()
        factors = chunk.factors.flatten(1)
        residual = chunk.residual[places].flatten(1) * real
        for part in blocks(range(factors.shape[1]), table.size, scale=4):
            some = slice(part[0], part[-1] + 1)
            right = factors[:, some]
            values = term_values(right, terms).mul_(real[some])
            products += values[index].mul_(residual[:, None, some]) @ right.T
            powers += torch.stack([values @ right.T, values.square() @ right.square().T])
    count = evidence.count()
    mean, square = to_numpy(evidence.reduce(powers)) / count
    variance = square - mean**2
    variance[variance <= 200 * torch.finfo(rows.like.dtype).eps * square] = np.inf
    scale = rows.output_scale[np.array(equations) - rows.first_equation, None, None]
    return np.abs(to_numpy(evidence.reduce(products))) * scale / count / np.sqrt(variance)[table]


def _count_children(parents: list[Term], factors: int) -> int:
    """Return the size of the dictionary that `parents` expand to, which holds the parents too."""
    if len(parents) * factors > 200_000:  # Too many to list. Most children have several parents.
        return sum(factors - max(parent, default=0) for parent in parents) + 1
    return len({multiply(p, f) for p in parents for f in range(factors)}.union(parents))
