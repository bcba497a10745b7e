"""A layer's search under any loss."""

from collections.abc import Iterator

import numpy as np

from torchisindy.assessment.doubts import doubts_of_search
from torchisindy.assessment.report import outline
from torchisindy.evidence.loss.evidence import LossEvidence
from torchisindy.evidence.loss.probe import Probe
from torchisindy.evidence.moments import Dictionaries, Equations, Moments, with_constant
from torchisindy.evidence.protocol import Evidence
from torchisindy.findings import Finding, finding
from torchisindy.language.terms import CONSTANT, Term
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.model import ISINDy
from torchisindy.nn.head import Slot
from torchisindy.search import newton
from torchisindy.search.audit import Demands
from torchisindy.search.candidates import Child
from torchisindy.search.functions import under_loss
from torchisindy.search.rules import Rules
from torchisindy.search.scaling import orthogonal, standardised
from torchisindy.search.selection import Choice
from torchisindy.search.stages import Search
from torchisindy.training.solver import TrainedSolver, Training, Units


class LossSolver(TrainedSolver):
    """Starts from whatever terms the layer holds, so a fitted model is a warm start.

    A weight of 1 makes a term as large as a typical equation, so `l1` keeps its meaning from stage
    to stage. After the search, a last stage trains the survivors without it.
    """

    children = 10  # Each that ends non-zero costs one more gradient between stages.
    # The user's stages may be short for their learning rate.
    demands = Demands(0.0, 0.25, "check the optimizer")

    def __init__(self, layer: ISINDy) -> None:
        signature = layer.signature
        equations = layer.equations()
        given = range(len(signature.variables) * (signature.order - 1))
        fixed = {e: equations[e] for e in given}
        rules = Rules(
            layer.vocabulary,
            len(equations),
            layer.max_degree,
            fixed=fixed,
            settled=frozenset(given),
        )
        search = Search.start(rules.in_space(signature))
        super().__init__(layer, search.at(equations))
        self.tunes = any(shifts.requires_grad for shifts in layer.library.parameters())
        """Whether there are numbers to fit inside functions."""

    def advance(self, training: Training) -> None:
        self.probe = Probe(self.layers, training.losses, training.processes)
        if self.tunes:
            first = self.state == "new" and not self.search.stages
            self._adopt(self.search.rules.vocabulary if first else self.layer.vocabulary)
            if first:
                with np.errstate(all="ignore"):
                    self._adopt(under_loss.with_guesses(self.probe, self.search))
        super().advance(training)
        if self.tunes:
            values = under_loss.inputs_of(self.probe, self.search.equations)
            with np.errstate(all="ignore"):
                self._adopt(self.probe.vocabulary, under_loss.gains(self.probe.vocabulary, values))

    def _adopt(self, vocabulary: Vocabulary, gains: list[float] | None = None) -> None:
        """Make these numbers the layer's own, from which its parameter moves them."""
        self.layer.library.adopt(vocabulary, gains)
        self.probe = self.probe.with_vocabulary(vocabulary)
        self.search = self.search.at(self.search.equations, vocabulary=vocabulary)

    def reconsider(self, search: Search) -> Search:
        """Return the search with the numbers that polishing has moved."""
        return (
            search.at(search.equations, vocabulary=self.probe.vocabulary) if self.tunes else search
        )

    def evidence(self, search: Search) -> LossEvidence:
        return LossEvidence(self.probe, search.equations)

    def _near(self, changed: Equations) -> LossEvidence:
        return LossEvidence(self.probe, list((self.search.current | changed).values()))

    def quadratic(self, evidence: LossEvidence, dictionaries: Dictionaries) -> Moments:
        return evidence.sketch(dictionaries)

    def choose_units(self, moments: Moments) -> dict[int, Units]:
        size = float(moments.gram[:, 0, 0].mean())
        return {e: Units(size, 1.0) for [e] in moments.equations}

    def scale(
        self, e: int, gram: np.ndarray, place: dict[Term, int], children: dict[Term, Child]
    ) -> dict[Term, Slot]:
        """Only a child that pays is orthogonalised, which also spares it most of the penalty.

        The others bear all of it, or a network that can adapt would drift to each new child.
        """
        survivors = self.free(e, self.search.equations[e])
        size = self.units[e].size
        slots = standardised(gram, place, [*survivors, *children], size, CONSTANT in survivors)
        return slots | orthogonal({t: c for t, c in children.items() if c.gain > c.price}, size)

    def fall(self, before: Equations, after: Equations) -> float:
        return self._near(before).loss - self._near(after).loss

    def polish(self, trained: Equations) -> tuple[Choice, Evidence]:
        evidence = self._near(trained)
        if self.tunes:
            evidence = under_loss.tune(evidence, self.search.rules, list(trained), self.audit.price)
            self._adopt(evidence.probe.vocabulary)
        evidence = newton.minimise(evidence, self.search.rules, list(trained))
        evidence, choice = newton.prune(evidence, self.search.rules, list(trained))
        return choice, evidence

    def close(self) -> None:
        last = self.state == "unpenalised"
        if last:
            held_back = self.audit.held_back
            _, choice, _ = self.judge({e: self.search.equations[e] for e in self.searched})
            self.search = self.search.revised(choice)
            self.audit.held_back = held_back
            names = self.layer.signature.equations
            self.layer.report = outline(self.search, names, self._doubts_of_result())
        survivors = with_constant({e: self.search.equations[e] for e in self.searched})
        self.hold(self.evidence(self.search).sketch(survivors), {})
        self.state = "done" if last else "unpenalised"

    def _doubts_of_result(self) -> Iterator[Finding]:
        yield from self.doubts()
        yield from doubts_of_search(self.search, self.layer.signature.equations)
        if not any(self.search.equations[e] for e in self.searched) and not self.audit.promised:
            yield finding("no term in the loss")
        if self.tunes and self.search.rules.vocabulary.fits_a_jump:
            yield finding("jump without gradient")
