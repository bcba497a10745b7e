"""A layer's search on a record's regression rows, with the evidence that `fit` uses.

The steepest children enter the layer at zero: 600 over all equations, and at least 8 in each. They
train for 50 steps with a cosine rate, and are refused if that gave less than half the fall that
their gradients promised. After the first, a stage takes no steps if the polish would drop all its
children anyway. With `beta`, each working set gets 500 steps, and the exact Lasso on the terms left
non-zero polishes them.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from torchisindy.data.rows import Rows
from torchisindy.discovery import lawless, plan, pruning, trapping
from torchisindy.discovery.pool import Pool
from torchisindy.discovery.rows import candidate
from torchisindy.evidence.feed import Feed
from torchisindy.evidence.moments import Dictionaries, Equations, Moments, with_constant
from torchisindy.evidence.protocol import Evidence
from torchisindy.evidence.rows import RowEvidence
from torchisindy.language.terms import CONSTANT, Term, in_order
from torchisindy.model import ISINDy
from torchisindy.nn.head import Slot
from torchisindy.objectives.objective import Candidate
from torchisindy.problem import Problem
from torchisindy.search.audit import Demands
from torchisindy.search.candidates import Child, Children, orthogonalise, prices
from torchisindy.search.phases import Phase
from torchisindy.search.plain import PlainSearch
from torchisindy.search.scaling import orthogonal, standardised
from torchisindy.search.selection import Choice
from torchisindy.search.stages import Search
from torchisindy.training.snapshot import StoredPhase, StoredSolver, stored
from torchisindy.training.solver import TrainedSolver, Units

# A step's cost grows with the terms in the layer. These are the children admitted to all equations
# together, and the fewest for each.
CHILDREN, FEWEST_CHILDREN = 600, 8
# A term that must stay feels this much less of the Lasso's penalty.
EXEMPTION = 100.0


class SquaresSolver(TrainedSolver):
    """Each stage is a Lasso on the children, in units of the residual R that it starts with:

        RSS(w) / (2 * sqrt(R * price)) + l1 * sum(|w|)

    A child then leaves zero when its t-statistic passes `l1` times the one that it needs to pay
    its price. One penalty and one learning rate thus suit any units, noise and record length.
    """

    problem: Problem

    def conclude(self, trained: Candidate) -> None:
        """End with the `trained` candidate, or with what pruning or a constraint makes of it."""
        pool = plan.discover(self.problem, Pool((trained,)), (pruning, trapping))
        pool = plan.discover(self._among(pool.best.search), pool, (lawless,))
        self.search = pool.best.search
        self.layer.rebuild(self.search.equations)
        self.layer.report = plan.report(self.problem, pool, list(self.doubts()))
        self.state = "done"
        self.units = {}

    def _among(self, trained: Search) -> Problem:
        """Return the problem without the terms of a variable's own drift that training left out."""
        rules = self.problem.rules
        untrained = {e: {CONSTANT, (e,)} - trained.equations[e].keys() for e in rules.searched}
        exclude = {e: {*rules.exclude.get(e, ()), *terms} for e, terms in untrained.items()}
        return replace(self.problem, rules=replace(rules, exclude=exclude))

    def choose_units(self, moments: Moments) -> dict[int, Units]:
        residual = moments.residual(self.search.current)
        resolved = 100 * moments.precision * moments.gram[:, 0, 0]
        sizes = np.maximum(residual, np.maximum(moments.floor, resolved)).tolist()
        price = prices(moments, self.search.rules, self.search.current)
        return {
            e: Units(size, (size * price[e]) ** 0.5)
            for group, size in zip(moments.equations, sizes, strict=True)
            for e in group
        }

    def scale(
        self, e: int, gram: np.ndarray, place: dict[Term, int], children: dict[Term, Child]
    ) -> dict[Term, Slot]:
        """A survivor's weight is its change, so the penalty holds it still and cannot shrink it."""
        equation = self.search.equations[e]
        size = self.units[e].size
        slots = standardised(gram, place, self.free(e, equation), size, centred=False)
        held = {term: slot._replace(base=equation[term]) for term, slot in slots.items()}
        return held | orthogonal(children, size)

    def expect(self, candidates: Children, price: dict[int, float]) -> None:
        """The penalty follows the price, so it is never at fault for a child that stays at zero."""
        super().expect(candidates, price)
        self.audit.wanted = {}


class RowSolver(SquaresSolver):
    """Trains on regression rows, and then drops the terms that the criterion does not need."""

    demands = Demands(0.5, 0.9, "check the trainer")

    def __init__(self, layer: ISINDy, problem: Problem, rows: Rows) -> None:
        super().__init__(layer, problem.search())
        self.problem = problem
        self.phases = problem.phases(rows, trained=True)
        self.children = max(CHILDREN // problem.rules.n_equations, FEWEST_CHILDREN)
        self._feed: Feed | None = None
        self._moments: tuple[Dictionaries, Moments] | None = None

    def evidence(self, search: Search) -> RowEvidence:
        self._feed = None
        self._moments = None
        return self.phases.evidence(search)

    @property
    def current(self) -> RowEvidence:
        """Return the evidence of the stage in progress, which a resumed run has to make again."""
        return self.phases.latest or self.evidence(self.search)

    @property
    def feed(self) -> Feed:
        """It may read from disk, so ask for it outside the training step."""
        if self._feed is None:
            divisors = {e: units.divisor for e, units in self.units.items()}
            self._feed = Feed(self.layers, self.current, divisors, self.phases.thinned)
        return self._feed

    def quadratic(self, evidence: RowEvidence, dictionaries: Dictionaries) -> Moments:
        return evidence.moments(dictionaries, corrected=False)

    def fall(self, before: Equations, after: Equations) -> float:
        both = with_constant({e: [*before[e], *after[e]] for e in before})
        moments = self.quadratic(self.current, both)
        first, last = (moments.residual(each) for each in (before, after))
        return (
            float(((first - last) / [self.units[g[0]].divisor for g in moments.equations]).sum())
            / 2
        )

    def needs_training(self) -> bool:
        """After the first, a stage is not trained if the criterion would drop all its children."""
        if not self.search.stages:
            return True
        survivors = {e: self.search.equations[e] for e in self.search.open}
        return self.any_child_pays(self._moments_of_layer(survivors), self.search)

    def _moments_of_layer(self, equations: Equations) -> Moments:
        """Return the moments of these equations' terms, and of those that are at zero."""
        held = self.layer.dictionaries()
        dictionaries = {e: in_order([*held[e], *equations[e]]) or [CONSTANT] for e in equations}
        if self._moments is None or self._moments[0] != dictionaries:
            self._moments = dictionaries, self.current.moments(dictionaries)
        return self._moments[1]

    def polish(self, trained: Equations) -> tuple[Choice, Evidence]:
        # The terms at zero are there to be named as rivals, and cannot be chosen.
        moments = self._moments_of_layer(trained)
        return self.phases.solver.solve(self.search.rules, moments, trained), self.current

    def reconsider(self, search: Search) -> Search:
        return self.phases.review(search)

    def close(self) -> None:
        # The report is about the whole record, which every process can reach.
        self._feed, problem = None, self.problem
        whole = problem.phases(problem.rows.on(self.phases.rows.like), trained=True)
        whole.phase = self.phases.phase
        self.conclude(candidate(self.search, whole))

    def state_dict(self) -> StoredSolver:
        return {**super().state_dict(), "phase": stored(self.phases.phase, StoredPhase)}

    def load_state_dict(self, state: StoredSolver) -> None:
        super().load_state_dict(state)
        self.phases.phase = Phase(**state["phase"])


class LassoSolver(RowSolver):
    """The paper's algorithm. Training picks the terms, and the exact Lasso on those polishes them.

    A weight of 1 is a term as large as the target's deviation s, and the loss is
    `RSS / (2 * rows * s)`, which leaves `beta` as the penalty.
    """

    search: PlainSearch

    def start(self, search: Search, evidence: Evidence) -> None:
        self.search = cast(PlainSearch, search)
        self.align(self.training.processes)
        search = self.search
        rules = search.rules
        working = {e: self.search.working[e] for e in search.open}
        moments = self.evidence(search).moments(working)
        targets = moments.less(rules.fixed)
        self.units = {}
        scaling = {}
        for (e, terms), gram, places, rows in zip(
            working.items(), targets.gram, moments.places, moments.rows.tolist(), strict=True
        ):
            mean = float(gram[0, 1] / rows)
            variance = max(float(gram[0, 0]) / rows - mean**2, 1e-300)
            self.units[e] = Units(rows * variance, rows * variance**0.5)
            slots = standardised(gram, places[e], terms, rows * variance, centred=True)
            for term in rules.include.get(e, ()):
                slots[term] = slots[term]._replace(gain=slots[term].gain * EXEMPTION)
            # With centred columns the best intercept is the mean, where no penalty can reach it.
            slots[CONSTANT] = Slot(slots[CONSTANT].gain, base=mean)
            free = self.free(e, (t for t in terms if t or rules.allows(e, t)))
            centred = CONSTANT in free
            scaling[e] = {t: slots[t] if centred else Slot(slots[t].gain) for t in free}
        self.rebuild(scaling)
        price = dict.fromkeys(working, self.search.beta**2 * float(moments.rows[0]))
        found = orthogonalise(moments, rules, search.current, {e: [CONSTANT] for e in working})
        self.expect(
            {e: {t: c._replace(price=price[e]) for t, c in found[e].items()} for e in found}, price
        )
        self.state = "growing"

    def needs_training(self) -> bool:
        return True  # Here no criterion overrules the penalty.

    def polish(self, trained: Equations) -> tuple[Choice, Evidence]:
        """Adam crawls along nearly collinear terms, and can stop far short of the optimum."""
        moments = self.current.moments({e: self.search.working[e] for e in trained})
        nonzero = moments.only(moments.mask(with_constant(trained)))
        return self.phases.solver.solve(self.search.rules, nonzero, trained), self.current
