"""What follows once every layer's terms have repeated: a second look, trials, and the reports."""

from collections.abc import Callable
from copy import deepcopy

import numpy as np
from torch import Tensor
from torch.optim import Optimizer

from torchisindy.findings import finding
from torchisindy.training.any_loss import LossSolver
from torchisindy.training.plateau import WINDOW
from torchisindy.training.replay import Replayer
from torchisindy.training.review import Review
from torchisindy.training.snapshot import StoredReview, stored
from torchisindy.training.solver import Training
from torchisindy.training.trial import PATIENCE, RAMP, Level, Trial

# A trial needs about this many steps, and none is begun with fewer left.
SHORTEST_TRIAL = RAMP + (PATIENCE + 2) * WINDOW


class Ending:
    """The layers take turns, so each trial has the other layers free to adapt too."""

    def __init__(
        self,
        solvers: dict[str, LossSolver],
        replayer: Replayer,
        optimizer_of: Callable[[Tensor], Optimizer],
    ) -> None:
        self.solvers = solvers
        self.replayer = replayer
        self.optimizer_of = optimizer_of
        self.reviews = {name: Review() for name in solvers}
        self.trial: Trial | None = None
        self._on_trial = ""

    @property
    def others_train(self) -> bool:
        """Say whether anything adapts to one layer: another parameter, or a carried state."""
        layers = [solver.layer for solver in self.solvers.values()]
        own = {id(parameter) for layer in layers[:1] for parameter in layer.parameters()}
        return self.replayer.carries_state or not own.issuperset(map(id, self.replayer.trained))

    def advance(self, training: Training, losses: np.ndarray, steps_left: float) -> None:
        """End the stage or the trial whose last `losses` these were, and set up what is next."""
        trial = self.trial
        self.end_trial()
        if trial is None and self._reopens(training):
            return
        level = Level.of(losses[-WINDOW:] if trial else losses)
        if trial and (trial.verdict != "dropped" or trial.before < level):
            level = trial.before
        if self._begins_trial(training, level, steps_left):
            return
        if trial and trial.verdict == "dropped":
            solver = self.solvers[self._on_trial]
            solver.prepare(training)
            solver.close()
        if any(review.stale for review in self.reviews.values()):
            return  # Terms were dropped. The loss levels off again, before another look.
        findings = [] if self.replayer.repeats else [finding("loss does not repeat")]
        for name, solver in self.solvers.items():
            solver.conclude(
                [*findings, *self.reviews[name].doubts(solver, self.others_train and not findings)]
            )

    def _reopens(self, training: Training) -> bool:
        for name, solver in self.solvers.items():
            solver.prepare(training)
            self.reviews[name].look_again(solver)
            solver.forget()
        return any(solver.state == "growing" for solver in self.solvers.values())

    def _begins_trial(self, training: Training, level: Level, steps_left: float) -> bool:
        if not (self.others_train and self.replayer.repeats) or steps_left < SHORTEST_TRIAL:
            return False
        for name, solver in self.solvers.items():
            if self.reviews[name].untried(solver):
                solver.prepare(training)
                charge = self.reviews[name].charge(solver)
                weight = solver.layer.head.weight
                others = [each for each in self.replayer.trained if each is not weight]
                optimizer = self.optimizer_of(weight)
                self.trial = Trial(charge, weight, optimizer, others, level, steps_left - WINDOW)
                self._on_trial = name
                return True
        return False

    def end_trial(self) -> None:
        """Take the verdict of the trial in progress, if any. One that has none yet is undone."""
        if self.trial:
            self.trial.close()
            for solver in self.solvers.values():
                solver.search = solver.search.at(solver.as_trained())
            self.reviews[self._on_trial].record(self.solvers[self._on_trial], self.trial)
            self.trial = None

    def state_dict(self) -> dict[str, StoredReview]:
        return {name: stored(review, StoredReview) for name, review in self.reviews.items()}

    def load_state_dict(self, saved: dict[str, StoredReview]) -> None:
        for name, state in saved.items():
            self.reviews[name] = Review(**deepcopy(state))
            self.solvers[name].search = self.reviews[name].without_refuted(self.solvers[name])
