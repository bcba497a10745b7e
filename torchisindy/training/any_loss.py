"""A layer's search under any loss."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchisindy.assessment.doubts import close_choices, doubts_of_search
from torchisindy.assessment.report import outline
from torchisindy.evidence.loss.evidence import Loss, LossEvidence
from torchisindy.evidence.loss.probe import Probe
from torchisindy.evidence.moments import Dictionaries, Equations, Moments, with_constant
from torchisindy.evidence.protocol import Evidence
from torchisindy.findings import Finding, finding
from torchisindy.language.terms import CONSTANT, Column, Equation, Term, in_order
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.model import ISINDy
from torchisindy.nn.head import Slot
from torchisindy.search import flat, newton
from torchisindy.search.audit import Demands
from torchisindy.search.candidates import Child, Children, prices
from torchisindy.search.functions import under_loss
from torchisindy.search.scaling import orthogonal, orthonormal, standardised
from torchisindy.search.selection import Choice
from torchisindy.search.stages import Search, merged
from torchisindy.training.solver import ENTRY_SHARE, TrainedSolver, Training, Units


class LossSolver(TrainedSolver):
    """Starts from whatever terms the layer holds, so a fitted model is a warm start.

    A weight of 1 makes a term as large as a typical equation. A survivor's weight is its change,
    and bears no penalty. A child's penalty is `l1`, but never so high as to keep out one that pays.
    """

    children = 10  # Each that ends non-zero costs one more replay between stages.
    # The user's stages may be short for their learning rate.
    demands = Demands(0.0, 0.25, "check the optimizer")

    def __init__(self, layer: ISINDy, tolerance: float | None = None) -> None:
        rules = layer._parsed(layer.include, layer.exclude, layer.fixed)
        held = layer.equations()
        rules = replace(rules, fixed=rules.fixed | {e: held[e] for e in rules.settled})
        equations = [
            {t: c for t, c in each.items() if t not in rules.exclude.get(e, ())}
            | rules.fixed.get(e, {})
            for e, each in enumerate(held)
        ]
        super().__init__(layer, Search.start(rules).at(equations))
        self.tolerance = tolerance
        self.tunes = any(shifts.requires_grad for shifts in layer.library.parameters())
        """Whether there are numbers to fit inside functions."""
        self._entry: dict[int, float] = {}
        """By equation, the gradient at which a child's weight would just pay its price."""
        self._measured: list[LossEvidence] = []

    def prepare(self, training: Training) -> None:
        """Get ready to measure the loss, unless that has been done and not forgotten."""
        self.training = training
        if hasattr(self, "source"):
            return
        first = self.state == "new" and not self.search.stages
        if self.tunes:
            self._adopt(self.search.rules.vocabulary if first else self.layer.vocabulary)
        probe = Probe(self.layers, training.replays, training.processes)
        self.source = Loss.near(probe, self.search.equations, self.tolerance)
        self._measured = []
        if self.tunes and first:
            with np.errstate(all="ignore"):
                self._retune(under_loss.with_guesses(self.evidence(self.search), self.search))

    def forget(self) -> None:
        """Drop all measurements, which hold batches and are stale once anything has trained."""
        self._measured = []
        vars(self).pop("source", None)
        vars(self).pop("training", None)

    def start_with(self, columns: list[Column]) -> None:
        """Put these terms in the layer, each with a coefficient of 1."""
        equations = [dict(equation) for equation in self.search.equations]
        for e, term in columns:
            equations[e][term] = 1.0
        self.search = self.search.at(equations)
        self.layer.rebuild(equations)

    def wait(self) -> None:
        """Hold the layer still, until what feeds it has trained."""
        self.rebuild({})
        self.state = "waiting"

    def advance(self, training: Training) -> None:
        self.prepare(training)
        super().advance(training)

    def _adopt(self, vocabulary: Vocabulary, gains: list[float] | None = None) -> None:
        """Make these numbers the layer's own, from which its parameter moves them."""
        self.layer.library.adopt(vocabulary, gains)
        self.search = self.search.at(self.search.equations, vocabulary=vocabulary)

    def _retune(self, vocabulary: Vocabulary) -> None:
        self._adopt(vocabulary)
        self.source = self.source.with_vocabulary(vocabulary)
        self._measured = []

    def reconsider(self, search: Search) -> Search:
        """Return the search with the numbers that polishing has moved."""
        if not self.tunes:
            return search
        return search.at(search.equations, vocabulary=self.source.probe.vocabulary)

    def evidence(self, search: Search) -> LossEvidence:
        for evidence in self._measured:
            if evidence.equations == search.equations:
                return evidence
        self._measured.append(LossEvidence(self.source, search.equations))
        return self._measured[-1]

    def _near(self, changed: Equations) -> LossEvidence:
        return self.evidence(self.search.at(merged(self.search.equations, changed)))

    def quadratic(self, evidence: LossEvidence, dictionaries: Dictionaries) -> Moments:
        return evidence.sketch(dictionaries)

    def has_paying_child(self, search: Search) -> bool:
        """Say whether any term near the survivors of this `search`, or any few, would pay."""
        evidence = self.evidence(search)
        dictionaries = search.surroundings(evidence, self.searched)
        return self.any_child_pays(evidence.sketch(evidence.probe.broadcast(dictionaries)), search)

    def hold(self, moments: Moments, candidates: Children) -> None:
        """Where no child would pay, those of a far higher degree than the survivors stay out.

        All that they could add is jitter, which a rollout or a carried state would amplify.
        """
        if any(candidates.values()) and not self.any_child_pays(moments, self.search):
            candidates = {e: self._of_low_degree(e, each) for e, each in candidates.items()}
        super().hold(moments, candidates)

    def _of_low_degree(self, e: int, children: dict[Term, Child]) -> dict[Term, Child]:
        highest = 1 + max([2, *map(len, self.search.equations[e])])
        required = self.search.rules.required(e)
        return {t: child for t, child in children.items() if len(t) <= highest or t in required}

    def choose_units(self, moments: Moments) -> dict[int, Units]:
        size = float(moments.gram[:, 0, 0].mean())
        price = prices(moments, self.search.rules, self.search.current)
        self._entry = {e: (size * price[e]) ** 0.5 for e in price}
        return {e: Units(size, 1.0) for e in price}

    def scale(
        self, e: int, gram: np.ndarray, place: dict[Term, int], children: dict[Term, Child]
    ) -> dict[Term, Slot]:
        """Only a child that pays is orthogonalised, which also spares it most of the penalty.

        The others bear all of it, or a network that can adapt would drift to each new child.
        """
        equation = self.search.equations[e]
        survivors = self.free(e, in_order(equation))
        size = self.units[e].size
        held = orthonormal(gram, place, survivors, size)
        slots = {term: slot._replace(base=equation[term]) for term, slot in held.items()}
        slots |= standardised(gram, place, children, size, CONSTANT in survivors)
        return slots | orthogonal({t: c for t, c in children.items() if c.gain > c.price}, size)

    def rebuild(self, scaling: dict[int, dict[Term, Slot]]) -> None:
        super().rebuild(scaling)
        if self.tunes:
            values = under_loss.inputs_of(self.evidence(self.search))
            vocabulary = self.source.probe.vocabulary
            with np.errstate(all="ignore"):
                self._adopt(vocabulary, under_loss.gains(vocabulary, values))

    @property
    def most_l1(self) -> Tensor:
        head = self.layer.head
        share = ENTRY_SHARE if self.state == "growing" else 0.0
        entry = [share * self._entry.get(e, 0.0) for e in range(len(head.weight))]
        is_child = (head.base == 0) & (head.gain != 0)
        by_slot = head.weight.new_tensor(entry)[:, None] * is_child
        return torch.zeros_like(head.weight).scatter_add_(1, head.slots, by_slot)

    def fall(self, before: Equations, after: Equations) -> float:
        return self._near(before).loss - self._near(after).loss

    def polish(self, trained: Equations) -> tuple[Choice, Evidence]:
        evidence = self._near(trained)
        which = list(trained)
        if self.tunes:
            evidence = under_loss.tune(evidence, self.search.rules, which, self.audit.price)
            self._retune(evidence.probe.vocabulary)
        rules = self.search.rules
        evidence = newton.minimise(evidence, rules, which)
        # While terms are missing, the errors' sizes are those of the missing terms.
        evidence, choice = newton.prune(evidence, rules, which, self.state == "unpenalised")
        moved = evidence.probe.broadcast(flat.sparsest(evidence, rules))
        if moved != evidence.equations:
            other = newton.minimise(LossEvidence(self.source, moved), rules, which)
            other, fewer = newton.prune(other, rules, which)
            shorter = sum(map(len, other.equations)) < sum(map(len, evidence.equations))
            if evidence.probe.broadcast(shorter and other.loss < evidence.loss + self.audit.price):
                evidence, choice = other, fewer
        self._measured = [evidence]
        return choice, evidence

    def close(self) -> None:
        """Hold the survivors alone, for a stage without the penalty."""
        self.hold(self.sketch_of_survivors(), {})
        self.state = "unpenalised"

    def sketch_of_survivors(self) -> Moments:
        survivors = with_constant({e: self.search.equations[e] for e in self.searched})
        return self.evidence(self.search).sketch(survivors)

    def as_trained(self) -> list[Equation]:
        """Return the survivors, with the coefficients that the layer has now."""
        pairs = zip(self.search.equations, self.layer.equations(), strict=True)
        return [{term: found.get(term, 0.0) for term in terms} for terms, found in pairs]

    def refit(self) -> None:
        """Polish and prune the survivors, from where a stage without the penalty has left them."""
        trained = self.search.at(self.as_trained())
        start = trained if np.isfinite(self.evidence(trained).loss) else self.search
        choice, _ = self.polish({e: start.equations[e] for e in self.searched})
        self.search = self.search.revised(self.training.processes.broadcast(choice))

    def conclude(self, findings: list[Finding]) -> None:
        """End the search, with these findings about the whole network beside its own."""
        names = self.layer.signature.equations
        self.layer.report = outline(self.search, names, [*findings, *self._doubts_of_result()])
        self.state = "done"

    def _doubts_of_result(self) -> Iterator[Finding]:
        yield from self.doubts()
        yield from close_choices(self.search, self.layer.signature.equations)
        yield from doubts_of_search(self.search, self.layer.signature.equations)
        if not any(self.search.equations[e] for e in self.searched) and not self.audit.promised:
            yield finding("no term in the loss")
        if self.tunes and self.search.rules.vocabulary.fits_a_jump:
            yield finding("jump without gradient")
