"""The solver of a stage that an optimizer trains."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchisindy.assessment.report import outline
from torchisindy.evidence.loss.probe import Replay
from torchisindy.evidence.moments import Dictionaries, Equations, Moments
from torchisindy.evidence.protocol import Evidence
from torchisindy.findings import Finding, finding
from torchisindy.language.algebra import MAX_DEGREE
from torchisindy.language.terms import Term
from torchisindy.model import ISINDy
from torchisindy.nn.head import Slot
from torchisindy.nn.layers import Layers
from torchisindy.processes import ProcessGroup
from torchisindy.search.audit import Audit, Demands
from torchisindy.search.candidates import (
    Child,
    Children,
    degree_in_reach,
    orthogonalise,
    prices,
    steepest,
)
from torchisindy.search.loop import stages
from torchisindy.search.scaling import Scaling
from torchisindy.search.selection import Choice, Selection
from torchisindy.search.stages import Counts, Search, Solution
from torchisindy.training.snapshot import (
    State,
    StoredAudit,
    StoredSearch,
    StoredSolver,
    restored,
    stored,
)

# A third of the evidence that a term needs lets it in, as it may pay only with others.
ENTRY_SHARE = 1 / 3


class Training(NamedTuple):
    """What a solver is told of the training, between stages."""

    replays: Sequence[Replay]
    processes: ProcessGroup
    l1: float
    falling: bool
    """Whether the loss was still falling when the stage ended."""


class Units(NamedTuple):
    """Of one equation in one stage."""

    size: float
    """The energy of a column whose weight is 1."""
    divisor: float
    """The training loss is the residual sum of squares over twice this."""


class TrainedSolver(ABC):
    """A `Solver` and `Source` for one layer, which leaves each stage to the layer's optimizer.

    The layer holds the survivors and, at zero, the children with the steepest gradient. In scaled
    weights w, the optimizer minimises `loss(w) + l1 * sum(|w|)`. Only the terms that it leaves
    non-zero can survive, and only if it lowered the loss. `polish` may then drop more of them.
    """

    children: int
    """The most that one equation admits in a stage."""
    demands: Demands
    training: Training

    def __init__(self, layer: ISINDy, search: Search) -> None:
        self.layer = layer
        self.search = search
        self.audit = Audit()
        self.layers = Layers(layer.library, layer.head)
        self.state: State = "new"
        self.units: dict[int, Units] = {}
        self.idle = False
        """Whether the stage in progress ends without a step."""

    @abstractmethod
    def evidence(self, search: Search) -> Evidence: ...

    @abstractmethod
    def quadratic(self, evidence: Any, dictionaries: Dictionaries) -> Moments:
        """Return the loss near the survivors, closely enough to rank and scale terms by."""

    @abstractmethod
    def choose_units(self, moments: Moments) -> dict[int, Units]: ...

    @abstractmethod
    def scale(
        self, e: int, gram: np.ndarray, place: dict[Term, int], children: dict[Term, Child]
    ) -> dict[Term, Slot]:
        """Return the slots of equation `e`'s free survivors and `children`."""

    @abstractmethod
    def fall(self, before: Equations, after: Equations) -> float:
        """Return by how much the real loss is lower with the equations `after`."""

    @abstractmethod
    def polish(self, trained: Equations) -> tuple[Choice, Evidence]:
        """Refit the `trained` terms, and drop those that do not pay. None may be added."""

    @abstractmethod
    def close(self) -> None:
        """Do what follows the last stage of the search. It is called until `state` is "done"."""

    def reach(self, e: int, candidates: dict[Term, Child]) -> int:
        """Return the highest degree that equation `e` admits, unless its search has stalled."""
        return degree_in_reach(candidates, self.search.equations[e])

    def needs_training(self) -> bool:
        """Say whether training could change the terms in the stage that has just been set up."""
        return True

    def reconsider(self, search: Search) -> Search:
        """Return the search after a stage, reopened if there is better evidence to go on."""
        return search

    def advance(self, training: Training) -> None:
        """End the stage that was trained, if any, and set up the next."""
        self.training = training
        for search in stages(self.search, self, self):
            self.search = search
            self.idle = self.busy and not self.needs_training()
            if not self.idle:
                break
        if not self.search.open:
            self.close()
        self.report_unfinished()

    def report_unfinished(self) -> None:
        """Until the search is done, give the layer a report that says how far it has come."""
        if self.state != "done":
            findings = [finding("unfinished"), *self.doubts()]
            self.layer.report = outline(self.search, self.layer.signature.equations, findings)

    @property
    def busy(self) -> bool:
        return self.state == "growing"

    def start(self, search: Search, evidence: Evidence) -> None:
        self.search, dictionaries = search, search.dictionaries
        broadcast, current = self.training.processes.broadcast, search.current
        moments = self.quadratic(evidence, broadcast(dictionaries))
        candidates = orthogonalise(
            moments, search.rules, current, {e: list(current[e]) for e in dictionaries}
        )
        # A refit needs rows to spare.
        room = int(moments.rows[0] / len(moments.equations[0]) / 2)
        admitted = {}
        self.audit.deferred = []
        for e, found in candidates.items():
            whole = search.stalled(e) or not search.rules.expand
            degree = MAX_DEGREE if whole else self.reach(e, found)
            near = {term: child for term, child in found.items() if len(term) <= degree}
            self.audit.deferred += [e] * (len(near) < len(found))
            admitted[e] = steepest(near, min(self.children, max(room - len(current[e]), 1)))
            admitted[e] |= {term: found[term] for term in search.rules.required(e) if term in found}
        self.hold(moments, broadcast(admitted))
        self.state = "growing"

    def hold(self, moments: Moments, candidates: Children) -> None:
        """Put the survivors in the layer, and these children beside them."""
        self.units = self.choose_units(moments)
        scaling = {
            e: self.scale(e, gram, place, candidates.get(e, {}))
            for gram, places in zip(moments.gram, moments.places, strict=True)
            for e, place in places.items()
        }
        self.rebuild(scaling)
        self.expect(candidates, prices(moments, self.search.rules, self.search.current))

    def any_child_pays(self, moments: Moments, search: Search) -> bool:
        """Say whether the best subset of these columns holds one that is not yet a survivor."""
        best = Selection(moments, search.rules).best(search.current, thorough=False)
        is_child = ~moments.mask(search.current)
        return self.training.processes.broadcast(bool((best & is_child).any()))

    def free(self, equation: int, terms: Iterable[Term]) -> list[Term]:
        return [term for term in terms if term not in self.search.rules.fixed.get(equation, ())]

    def rebuild(self, scaling: Scaling) -> None:
        """Free the terms in `scaling` to train, and hold all other survivors still."""
        equations, slots = [], []
        for e, equation in enumerate(self.search.equations):
            equations.append(dict.fromkeys(scaling.get(e, ()), 0.0) | equation)
            slots.append(dict.fromkeys(equation, Slot(gain=0.0)) | scaling.get(e, {}))
        self.layer.rebuild(equations, slots)

    def expect(self, candidates: Children, price: dict[int, float]) -> None:
        """Write down what the stage should achieve."""
        audit, units = self.audit, self.units
        audit.unit = sum(size / divisor for size, divisor in units.values()) / 2
        audit.price = min(price[e] / units[e].divisor for e in units) / 2
        audit.norm = self._norm()
        audit.promise = 0.0
        audit.wanted = {}
        for e, children in candidates.items():
            surplus = {
                t: c.gain**0.5 - c.price**0.5 for t, c in children.items() if c.gain > c.price
            }
            if surplus:
                audit.wanted[e] = list(surplus)
                audit.promise += max(surplus.values()) ** 2 / units[e].divisor / 2

    def finish(self, search: Search) -> Solution:
        self.state = "new"
        dictionaries = self.layer.dictionaries()
        before = {e: search.equations[e] for e in search.open}
        held = {e: dictionaries[e] for e in before}
        if self.idle:
            return self._without_training(held, before)
        trained, choice, evidence = self.judge(before)
        survivors = choice.survivors
        # The rest of the network may still be moving the terms' best coefficients.
        moving = self.training.falling and self.fall(before, survivors) > self.audit.price
        counts = {}
        for e in before:
            kept = {*trained[e], *survivors[e]}
            tried = {*held[e], *kept}
            counts[e] = Counts(
                len(tried - before[e].keys()), len(tried - kept), len(kept - survivors[e].keys())
            )
        unsettled = list(before) if moving or self.audit.worth_repeating else self.audit.deferred
        unsettled = self.training.processes.broadcast(unsettled)
        return Solution(held, choice, evidence, unsettled, counts)

    def _without_training(self, held: Dictionaries, before: Equations) -> Solution:
        choice, evidence = self.polish(before)
        choice, deferred = self.training.processes.broadcast((choice, self.audit.deferred))
        counts = {e: Counts(0, 0, len(before[e]) - len(choice.survivors[e])) for e in before}
        return Solution(held, choice, evidence, deferred, counts)

    def judge(self, before: Equations) -> tuple[Equations, Choice, Evidence]:
        """Return the equations as trained, their survivors, and the evidence that chose those."""
        broadcast = self.training.processes.broadcast
        found = self.layer.equations()
        trained = {e: dict.fromkeys(self.search.rules.required(e), 0.0) | found[e] for e in before}
        # The loss may rise by as much as the penalty has fallen.
        relief = self.training.l1 * max(self.audit.norm - self._norm(), 0)
        fall = self.fall(before, trained) + relief
        believed = broadcast(self.audit.accepts(fall, trained, self.demands))
        choice, evidence = self.polish(trained if believed else before)
        return trained, broadcast(choice), evidence

    def _norm(self) -> float:
        return float(self.layer.head.weight.abs().sum())

    def review(self, search: Search) -> Search:
        self.search = search
        self.align(self.training.processes)
        self.search = self.reconsider(self.search)
        self.align(self.training.processes)
        return self.search

    def align(self, processes: ProcessGroup) -> None:
        """Take over the first process's search."""
        if processes.size > 1:
            self.load_state_dict(processes.broadcast(self.state_dict()))

    @property
    def searched(self) -> list[int]:
        return self.search.rules.searched

    @property
    def curvature(self) -> list[float]:
        """Return the loss's curvature along any one weight of each equation."""
        units = (self.units.get(e, Units(0, 1)) for e in range(len(self.search.equations)))
        return [size / divisor for size, divisor in units]

    @property
    def most_l1(self) -> Tensor | None:
        """Return a ceiling on the penalty of each weight, if there is one."""
        return None

    def doubts(self) -> Iterator[Finding]:
        empty = not any(self.search.equations[e] for e in self.searched)
        return self.audit.doubts(self.layer.signature.equations, empty, self.demands)

    def state_dict(self) -> StoredSolver:
        return {
            "state": self.state,
            "search": stored(self.search, StoredSearch),
            "audit": stored(self.audit, StoredAudit),
            "units": {e: tuple(units) for e, units in self.units.items()},
        }

    def load_state_dict(self, state: StoredSolver) -> None:
        self.state = state["state"]
        self.search = restored(self.search, state["search"])
        self.audit = Audit(**deepcopy(state["audit"]))
        self.units = {e: Units(*units) for e, units in state["units"].items()}
