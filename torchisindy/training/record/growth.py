"""A layer's search on a record's regression rows, with the evidence that `fit` uses."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from torchisindy.assessment.conclusion import conclude
from torchisindy.data.frames import apply
from torchisindy.data.rows import Rows
from torchisindy.evidence.moments import Dictionaries, Equations, Moments, with_constant
from torchisindy.evidence.protocol import Evidence
from torchisindy.evidence.rows import Chunk, RowEvidence
from torchisindy.language.terms import CONSTANT, Equation, in_order
from torchisindy.model import ISINDy
from torchisindy.nn.head import Slot
from torchisindy.nn.precision import without_autocast
from torchisindy.problem import Problem
from torchisindy.results.report import Report
from torchisindy.search.lasso import lasso
from torchisindy.search.phases import Phase, Phases
from torchisindy.search.plain import PlainSearch
from torchisindy.search.selection import Selection
from torchisindy.search.stages import Search
from torchisindy.tensors import indices
from torchisindy.training.growth import Growth, Objective, Scaling, standardise

# A term that must stay feels this much less of the Lasso's penalty.
EXEMPTION = 100.0

UNTRAINED = (
    "Training left every term at zero, although some would fit. Look for a Trainer option or a "
    "callback that holds the weights back, or use `fit`."
)


@dataclass
class Feed:
    """What the steps of one stage need, on the device, so that none waits for the host."""

    chunks: Iterator[Chunk]
    equations: Tensor
    input_scale: Tensor
    output_scale: Tensor
    energy: Tensor


class RecordGrowth(Growth):
    """Each stage is a Lasso in units of the residual that it starts with.

    One penalty and one learning rate then suit every stage, however small that residual is.
    """

    def __init__(self, layer: ISINDy, problem: Problem, rows: Rows) -> None:
        super().__init__(layer, problem.search())
        self.problem, self.phases = problem, problem.phases(rows)
        self.energy: list[float] = []
        """What divides each searched equation's mean squared residual in the loss."""
        self._feed: Feed | None = None

    def evidence(self, search: Search) -> RowEvidence:
        self._feed = None
        return self.phases.evidence(search)

    @property
    def current(self) -> RowEvidence:
        """The evidence of the stage in progress, which a resumed run has to make again."""
        return self.phases.latest or self.evidence(self.search)

    def scaling(self, moments: Moments) -> Scaling:
        residual = moments.residual(moments.vector(self.search.current))
        resolved = 100 * moments.precision * moments.gram[:, 0, 0]
        energy = np.maximum(residual, np.maximum(moments.floor, resolved))
        self._weigh_loss(moments, energy / moments.rows)
        return standardise(moments, energy * [len(group) for group in moments.equations])

    def _weigh_loss(self, moments: Moments, variance: np.ndarray) -> None:
        rows = self.phases.rows
        self.energy = []
        for group, value in zip(moments.equations, variance.tolist(), strict=True):
            units = 1 if self.current.coupled else rows.output_scale[group[0] - rows.first_equation]
            self.energy += [float(value * len(group) / units**2)] * len(group)

    def tidy(self, trained: Equations, objective: Objective) -> tuple[Equations, Evidence]:
        evidence = self.current
        dictionaries = {
            e: in_order([*terms, *evidence.equations[e]]) or [CONSTANT]
            for e, terms in trained.items()
        }
        selection = Selection(evidence.moments(dictionaries), self.search.rules, trained)
        return selection.refit(selection.best(trained)), evidence

    def reconsider(self) -> None:
        search, phases = self.search, self.phases
        if not search.open and not phases.rows.weak and self._bare(search.equations):
            # A map's joint phase starts from a direct selection, which is no stand-in for training.
            phases.phase.weights = "joint" if phases.phase.joint else "independent"
        phases.review(search)

    def conclude(self, objective: Objective) -> None:
        if self.state == "unpenalised":
            trained = self.trained(self.searched)
            dictionaries = with_constant({e: self.current.equations[e] for e in trained})
            selection = Selection(self.current.moments(dictionaries), self.search.rules)
            for e, equation in selection.refit(selection.mask(trained)).items():
                self.search.equations[e] = equation
        # The report is about the whole record, which every process can reach.
        whole = self.problem.phases(self.problem.rows.on(self.phases.rows.like))
        whole.phase = self.phases.phase
        self.layer.report = self._report(whole)
        self.align(objective.processes)
        self.layer.rebuild(self.search.equations)
        self.state = "done"

    def _report(self, whole: Phases) -> Report:
        """Concluding may revise the terms, but must not stand in for training that found none."""
        search, trained = self.search, list(self.search.equations)
        resampling = self.problem.solver(), self.problem.bootstrap, self.problem.seed
        report = conclude(search, whole, *resampling)
        if self._bare(trained) and not self._bare(search.equations):
            search.equations = trained
            as_trained = replace(search, rules=replace(search.rules, grows=False))
            report = conclude(as_trained, whole, *resampling)
            report.warnings.insert(0, UNTRAINED)
        return report

    def _bare(self, equations: list[Equation]) -> bool:
        required = self.search.rules.required
        return all(equations[e].keys() <= {CONSTANT, *required(e)} for e in self.searched)

    def next_chunk(self) -> Chunk:
        """The rows for one training step. Call it outside the step: it may read from disk."""
        if self._feed is None:
            evidence, rows = self.current, self.current.rows
            self._feed = Feed(
                _forever(evidence),
                indices(evidence.searched, rows.like),
                rows.like.new_tensor(rows.input_scale),
                rows.like.new_tensor(rows.output_scale)[evidence.outputs],
                rows.like.new_tensor(self.energy),
            )
        return next(self._feed.chunks)

    def loss(self, chunk: Chunk) -> Tensor:
        """Half the mean squared whitened residual, summed over equations."""
        feed = self._feed
        assert feed is not None
        inputs = chunk.factors[: len(feed.input_scale)].movedim(0, -1) * feed.input_scale
        outputs = self.layer(inputs).index_select(-1, feed.equations) / feed.output_scale
        with without_autocast(inputs):
            change = apply(chunk.batch.frame.right, outputs.movedim(-1, 0) - chunk.outputs)
            squares = self.current.whiten(chunk, chunk.residual - change).square().sum((1, 2))
        return (squares / feed.energy).sum() / (2 * chunk.batch.valid.sum())

    def state_dict(self) -> dict[str, Any]:
        phase = self.phases.phase
        return super().state_dict() | {
            "phase": {
                "joint": phase.joint,
                "may_try_joint": phase.weights == "provisional",
                "whole": phase.whole,
                "rival": phase.rival,
            },
            "energy": self.energy,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        phase, self.energy = state["phase"], state["energy"]
        self.phases.phase = Phase(
            "joint"
            if phase["joint"]
            else "provisional"
            if phase["may_try_joint"]
            else "independent",
            phase["whole"],
            phase["rival"],
        )


class PlainGrowth(RecordGrowth):
    """The paper's algorithm. Training picks the terms, and the Lasso on those polishes them."""

    search: PlainSearch

    def tidy(self, trained: Equations, objective: Objective) -> tuple[Equations, Evidence]:
        return self._polished(trained), self.current

    def end(self, objective: Objective) -> None:
        self.conclude(objective)

    def start(self, search: Search, dictionaries: Dictionaries, evidence: Evidence) -> None:
        self.align(self.objective.processes)
        dictionaries = {e: self.search.working[e] for e in search.open}
        if not dictionaries:
            return
        self.state = "growing"
        moments = self.evidence(search).moments(dictionaries)
        moments = moments.shifted(-moments.vector(search.rules.fixed))
        means = moments.gram[:, 0, 1] / moments.rows
        deviations = np.sqrt(np.maximum(moments.gram[:, 0, 0] / moments.rows - means**2, 1e-300))
        # Dividing an equation's loss by its target's deviation leaves `beta` as the penalty.
        self._weigh_loss(moments, deviations)
        scaling = standardise(moments, deviations**2 * moments.rows)
        for (e, slots), mean in zip(scaling.items(), means.tolist(), strict=True):
            for term in search.rules.include.get(e, ()):
                slots[term] = slots[term]._replace(gain=slots[term].gain * EXEMPTION)
            # With centred columns the best intercept is the mean, where no penalty can reach it.
            slots[CONSTANT] = Slot(gain=slots[CONSTANT].gain, base=mean)
        allowed = {
            e: [t for t in terms if t or search.rules.allows(e, t)]
            for e, terms in dictionaries.items()
        }
        self.hold(allowed, scaling)

    def _polished(self, trained: Equations) -> Equations:
        """Adam crawls along nearly collinear terms, and can stop far short of the optimum."""
        search = self.search
        moments = self.current.moments({e: search.working[e] for e in trained})
        survivors = moments.only(moments.mask(with_constant(trained)))
        return lasso(survivors, search.rules, search.beta, trained)


def _forever(evidence: RowEvidence) -> Iterator[Chunk]:
    while True:
        yield from evidence.chunks()
