"""One layer's search, with each stage solved by whatever optimizer trains the layer."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from torch import Tensor

from torchisindy.assessment.conclusion import outline
from torchisindy.evidence.moments import Dictionaries, Equations, Moments, with_constant
from torchisindy.evidence.protocol import Evidence
from torchisindy.language.terms import CONSTANT, Term
from torchisindy.model import ISINDy
from torchisindy.nn.head import Slot
from torchisindy.search.loop import stages
from torchisindy.search.selection import Selection
from torchisindy.search.stages import Search, Solution
from torchisindy.training.processes import ProcessGroup
from torchisindy.training.snapshot import restore, snapshot

Scaling = dict[int, dict[Term, Slot]]

# A column counts as varying by this share of its energy, lest a near constant take huge steps.
LEAST_SPREAD = 1e-4


@dataclass
class Objective:
    """The training loss, for looking at between stages."""

    losses: Callable[[], Iterator[Tensor]]
    """Evaluates it afresh on each of a few fixed batches."""
    processes: ProcessGroup


class Growth(ABC):
    """Decides what the layer holds. When to move on is the callback's business.

    A stage starts with the survivors and, at zero, their most promising children. The optimizer's
    L1 penalty decides which are non-zero at its end, and least squares tidies those.
    """

    objective: Objective

    def __init__(self, layer: ISINDy, search: Search) -> None:
        self.layer, self.search = layer, search
        self.state: Literal["new", "growing", "unpenalised", "done"] = "new"

    @abstractmethod
    def evidence(self, search: Search) -> Evidence:
        """About the search's current equations."""

    @abstractmethod
    def tidy(self, trained: Equations, objective: Objective) -> tuple[Equations, Evidence]:
        """The survivors among the `trained` terms, refitted, and the evidence that chose them."""

    @abstractmethod
    def conclude(self, objective: Objective) -> None:
        """Give the layer its final coefficients and its report."""

    def scaling(self, moments: Moments) -> Scaling:
        """Weights in units where the target and every column have unit size."""
        return standardise(moments, moments.gram[:, 0, 0])

    def advance(self, objective: Objective) -> None:
        """End the stage that was trained, if any, and set up the next."""
        self.objective, search = objective, self.search
        for _ in stages(search, self, self):
            break
        else:
            self.end(objective)
        if self.state != "done":
            self.layer.report = outline(search, self.layer.signature.equations)

    def end(self, objective: Objective) -> None:
        self.state = "unpenalised"
        self.begin(self.evidence(self.search))

    @property
    def busy(self) -> bool:
        return self.state == "growing"

    def start(self, search: Search, dictionaries: Dictionaries, evidence: Evidence) -> None:
        """Set the layer up for a stage: the survivors, and at zero their children."""
        self.state, processes = "growing", self.objective.processes
        current = {e: search.equations[e] for e in self.searched}
        moments = evidence.sketch(with_constant(processes.broadcast(dictionaries)))
        selection = Selection(moments, search.rules)
        best = selection.best(current)
        search.settle(selection, best)
        admitted = moments.unpack(
            moments.vector(current), processes.broadcast(best | self.on_trial(selection, current))
        )
        self.hold({e: admitted[e] | current[e] for e in admitted}, self.scaling(moments))

    def finish(self, search: Search) -> Solution:
        self.state, dictionaries = "new", self.layer.dictionaries()
        survivors, evidence = self.tidy(self.trained(search.open), self.objective)
        survivors = self.objective.processes.broadcast(survivors)
        return Solution({e: dictionaries[e] for e in survivors}, survivors, evidence)

    def review(self, search: Search) -> None:
        self.align(self.objective.processes)
        self.reconsider()
        self.align(self.objective.processes)

    def reconsider(self) -> None:  # noqa: B027
        """A chance to reopen the search after a stage."""

    def align(self, processes: ProcessGroup) -> None:
        """Take over rank 0's search."""
        if processes.size > 1:
            self.load_state_dict(processes.broadcast(self.state_dict()))

    def trained(self, which: list[int]) -> Equations:
        """The terms that training left non-zero, and those that must stay."""
        equations, rules = self.layer.equations(), self.search.rules
        return {e: dict.fromkeys(rules.required(e), 0.0) | equations[e] for e in which}

    @property
    def searched(self) -> list[int]:
        search = self.search
        return search.open or [
            e for e in range(len(search.equations)) if e not in search.rules.settled
        ]

    def begin(self, evidence: Evidence) -> None:
        """Set the layer up to train the survivors alone."""
        current = {e: self.search.equations[e] for e in self.searched}
        self.hold(current, self.scaling(evidence.sketch(with_constant(current))))

    def on_trial(self, selection: Selection, current: Equations) -> np.ndarray:
        """The columns to train beside those that already seem to pay."""
        return selection.promising(current)

    def hold(self, dictionaries: Dictionaries | Equations, scaling: Scaling) -> None:
        """Put the search's equations in the layer, with these dictionaries free to train."""
        rules, equations, slots = self.search.rules, [], []
        for e, equation in enumerate(self.search.equations):
            free = [term for term in dictionaries.get(e, ()) if term not in rules.fixed.get(e, ())]
            equations.append(dict.fromkeys(free, 0.0) | equation)
            slots.append(dict.fromkeys(equation, Slot(gain=0.0)) | {t: scaling[e][t] for t in free})
        self.layer.rebuild(equations, slots)

    def state_dict(self) -> dict[str, Any]:
        return {"state": self.state, "search": snapshot(self.search)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.state = state["state"]
        restore(self.search, state["search"])


def standardise(moments: Moments, energy: np.ndarray) -> Scaling:
    """Slots in which a weight of 1 makes a centred column as large as its problem's `energy`.

    Each equation's first column must be the constant.
    """
    scaling: Scaling = {}
    for group, columns, gram, total in zip(
        moments.equations, moments.columns, moments.gram, energy, strict=True
    ):
        constant = 0
        for j, (e, term) in enumerate(columns, 1):
            constant = j if term == CONSTANT else constant
            centre = gram[j, constant] / max(gram[constant, constant], 1e-300) * (j != constant)
            spread = max(gram[j, j] - centre * gram[j, constant], LEAST_SPREAD * gram[j, j])
            gain = np.sqrt(total / len(group) / spread) if spread > 0 and total > 0 else 1.0
            scaling.setdefault(e, {})[term] = Slot(gain=float(gain), centre=float(centre))
    return scaling
