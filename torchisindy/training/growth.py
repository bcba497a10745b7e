"""One layer's search, with each stage solved by whatever optimizer trains the layer."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from torch import Tensor

from torchisindy.assessment.conclusion import outline
from torchisindy.data.rows import Reduce
from torchisindy.language.terms import CONSTANT, Term, in_order
from torchisindy.model import ISINDy
from torchisindy.nn.head import Slot
from torchisindy.search.moments import Dictionaries, Equations, Moments
from torchisindy.search.screening import Evidence
from torchisindy.search.selection import Selection
from torchisindy.search.stages import Search

Scaling = dict[int, dict[Term, Slot]]


@dataclass
class Objective:
    """The training loss, for looking at between stages."""

    losses: Callable[[], Iterator[Tensor]]
    """Evaluates it afresh on each of a few fixed batches."""
    reduce: Reduce


class Growth(ABC):
    """Decides what the layer holds. When to move on is the callback's business.

    A stage starts with the survivors and, at zero, their most promising children. The optimizer's
    L1 penalty decides which are non-zero at its end, and least squares tidies those.
    """

    def __init__(self, layer: ISINDy, search: Search) -> None:
        self.layer, self.search = layer, search
        self.state: Literal["new", "growing", "unpenalised", "done"] = "new"

    @abstractmethod
    def evidence(self, objective: Objective) -> Evidence:
        """About the search's current equations."""

    @abstractmethod
    def tidy(self, trained: Equations, objective: Objective) -> tuple[Equations, Evidence]:
        """The survivors among the `trained` terms, refitted, and the evidence that chose them."""

    @abstractmethod
    def finish(self, objective: Objective) -> None:
        """Give the layer its final coefficients and its report."""

    def scaling(self, moments: Moments) -> Scaling:
        """Weights in units where the target and every column have unit size."""
        return standardise(moments, moments.gram[:, 0, 0])

    def advance(self, objective: Objective) -> None:
        """End the stage that was trained, if any, and set up the next."""
        search = self.search
        if self.state == "growing":
            dictionaries = self.layer.dictionaries()
            survivors, evidence = self.tidy(self.trained(search.open), objective)
            search.prune({e: dictionaries[e] for e in survivors}, survivors, evidence)
            self.review()
        self.state = "growing" if search.open else "unpenalised"
        self.begin(self.evidence(objective))
        self.layer.report = outline(search, self.layer.signature.equations)

    def review(self) -> None:  # noqa: B027
        """A chance to reopen the search after a stage."""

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
        search = self.search
        current = {e: search.equations[e] for e in self.searched}
        if not search.open:
            moments = evidence.sketch(
                {e: in_order([CONSTANT, *terms]) for e, terms in current.items()}
            )
            self.hold(current, self.scaling(moments))
            return
        pool = {e: in_order([CONSTANT, *terms]) for e, terms in search.expand(evidence).items()}
        moments = evidence.sketch(pool)
        selection = Selection(moments, search.rules)
        best = selection.best(current)
        search.settle(selection, best)
        admitted = moments.unpack(moments.vector(current), best | selection.promising(current))
        self.hold({e: admitted[e] | current[e] for e in admitted}, self.scaling(moments))

    def hold(self, dictionaries: Dictionaries | Equations, scaling: Scaling) -> None:
        """Put the search's equations in the layer, with these dictionaries free to train."""
        rules, equations, slots = self.search.rules, [], []
        for e, equation in enumerate(self.search.equations):
            free = [term for term in dictionaries.get(e, ()) if term not in rules.fixed.get(e, ())]
            equations.append(dict.fromkeys(free, 0.0) | equation)
            slots.append(dict.fromkeys(equation, Slot(gain=0.0)) | {t: scaling[e][t] for t in free})
        self.layer.rebuild(equations, slots)

    def state_dict(self) -> dict[str, Any]:
        return {"state": self.state, "search": self.search.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.state = state["state"]
        self.search.load_state_dict(state["search"])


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
            # The floor keeps a column that is nearly constant from taking huge steps.
            spread = max(gram[j, j] - centre * gram[j, constant], 1e-4 * gram[j, j])
            gain = np.sqrt(total / len(group) / spread) if spread > 0 and total > 0 else 1.0
            scaling.setdefault(e, {})[term] = Slot(gain=float(gain), centre=float(centre))
    return scaling
