"""The run of stages for all of a module's `ISINDy` layers, whatever loop drives it."""

from collections.abc import Iterable, Sequence
from math import inf
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import LBFGS, Optimizer

from torchisindy.model import ISINDy
from torchisindy.nn.optimizer import restart
from torchisindy.processes import ProcessGroup
from torchisindy.tensors import to_numpy
from torchisindy.threads import one_numpy_thread
from torchisindy.training.any_loss import LossSolver
from torchisindy.training.ending import Ending
from torchisindy.training.plateau import WINDOW, Plateau
from torchisindy.training.replay import Replayer, Step
from torchisindy.training.snapshot import FORMAT, StoredPlateau, checked, stored
from torchisindy.training.solver import TrainedSolver, Training
from torchisindy.training.starts import start_layers

# The most steps in which the rest of a network may come to rest, before terms go on trial.
LONGEST_SETTLING = 1000


def trainable_layers(module: nn.Module) -> dict[str, ISINDy]:
    """Return the layers that a search would grow, by their names in the module."""
    return {
        name: layer
        for name, layer in module.named_modules()
        if isinstance(layer, ISINDy) and layer.head.weight.requires_grad
    }


class Schedule:
    """A module may choose each layer's solver with a method `configure_solver(layer)`."""

    def __init__(
        self,
        module: nn.Module,
        optimizers: Sequence[Optimizer],
        stage: Plateau,
        tolerance: float | None,
    ) -> None:
        """`stage` says when a stage of growth is over."""
        layers = trainable_layers(module)
        if not layers:
            raise ValueError("`ExpandPrune` found no trainable `ISINDy` in the module")
        self.optimizers = optimizers
        for name, layer in layers.items():
            if not (groups := self._groups(layer.head.weight)):
                raise ValueError(
                    f"the `ISINDy` {name!r} is in no optimizer: add its parameters to one"
                )
            if any(isinstance(optimizer, LBFGS) for optimizer, _ in groups):
                raise ValueError("LBFGS cannot follow a parameter that resizes: use `ProximalAdam`")
        make = getattr(module, "configure_solver", lambda layer: LossSolver(layer, tolerance))
        self.solvers: dict[str, TrainedSolver] = {n: make(layer) for n, layer in layers.items()}
        self.replayer = Replayer(module, optimizers)
        self.under_loss = {n: s for n, s in self.solvers.items() if isinstance(s, LossSolver)}
        self.ending = Ending(self.under_loss, self.replayer, lambda w: self._groups(w)[0][0])
        self.longest = stage.longest
        self.fixed = stage.fixed
        self.plateau = stage
        self._losses: list[Tensor] = []
        self._recent = np.zeros(0)

    @property
    def done(self) -> bool:
        return all(solver.state == "done" for solver in self.solvers.values())

    @property
    def stage(self) -> int:
        """Return the stage as the report counts, in which the unpenalised one is not numbered."""
        return max(solver.search.stage for solver in self.solvers.values())

    @property
    def due(self) -> bool:
        if self.ending.trial:
            return self.ending.trial.verdict is not None
        new = any(solver.state == "new" for solver in self.solvers.values())
        return new or (self.plateau.over and not self.done)

    @property
    def _growing(self) -> list[TrainedSolver]:
        return [s for s in self.solvers.values() if s.state in ("new", "waiting", "growing")]

    @property
    def needs_whole_survey(self) -> bool:
        """Say whether the search has once come to its end, from where every sample counts."""
        return not self._growing or any(review.looks for review in self.ending.reviews.values())

    def observe(self, loss: Tensor, processes: ProcessGroup) -> float | None:
        """Take one step's loss. Once a window they leave the device, and give their mean."""
        self._losses.append(loss.detach().reshape(()).float())
        if not self.plateau.step():
            return None
        losses = to_numpy(processes.reduce(torch.stack(self._losses))) / processes.size
        self._losses = []
        self._recent = np.r_[self._recent[-WINDOW:], losses]
        mean = self.plateau.observe(losses)
        if trial := self.ending.trial:
            trial.observe(losses, processes)
            if trial.verdict in ("needed", "undecided"):  # It will be undone, and so will its rise.
                return trial.before.median
        return mean

    def advance(
        self, steps: Sequence[Step], processes: ProcessGroup, whole: bool, steps_left: float
    ) -> None:
        """End a stage, and set up the next.

        `steps` may be replayed for that, and `whole` says that no larger survey is to be had.
        """
        with torch.no_grad(), one_numpy_thread(), self.replayer.replaying(steps) as replays:
            changed = self._advance(Training(replays, processes, 0.0, False), whole, steps_left)
        for solver in changed:
            if processes.size > 1:
                solver.align(processes)
                state = {name: value.cpu() for name, value in solver.layer.state_dict().items()}
                solver.layer.load_state_dict(processes.broadcast(state))
            self._restart_optimizers(solver)
        for solver in self.under_loss.values():
            solver.forget()
        self._lift_penalty()
        self.plateau = self._next_plateau(steps_left)
        self._losses = []
        self._recent = np.zeros(0)

    def _advance(self, training: Training, whole: bool, left: float) -> Iterable[TrainedSolver]:
        """Return the solvers whose layers have changed. One that has closed waits for the rest."""
        if not (growing := self._growing):
            self.ending.advance(training, self._recent, left)
            return self.solvers.values()
        for solver in growing:
            if solver.state == "new":  # Steps taken before the first stage had no proper scale.
                solver.layer.rebuild(solver.search.equations)
        waiting = [solver for solver in growing if solver.state == "waiting"]
        fresh = [s for s in self.under_loss.values() if s.state == "new" and not s.search.stages]
        start_layers(fresh, training, self.ending.others_train)
        for solver in growing:
            if solver.state != "waiting":
                self._advance_one(solver, training)
        if not any(solver.busy for solver in growing):
            for solver in waiting:
                solver.state = "new"
                self._advance_one(solver, training)
        for review in self.ending.reviews.values():
            review.stale = self.ending.others_train or not whole
        return growing

    def _advance_one(self, solver: TrainedSolver, training: Training) -> None:
        l1 = max(group.get("l1", 0.0) for _, group in self._groups(solver.layer.head.weight))
        solver.advance(training._replace(l1=l1, falling=self.plateau.falling))
        for other in self.under_loss.values():
            other.forget()

    def _next_plateau(self, steps_left: float) -> Plateau:
        if self.done or self.ending.trial:
            return Plateau()
        if not self._growing and self.under_loss and self.ending.others_train:
            return Plateau(int(max(min(LONGEST_SETTLING, steps_left / 4), 1)))
        return Plateau(self.longest, self.fixed)

    @torch.no_grad()
    def _restart_optimizers(self, solver: TrainedSolver) -> None:
        weight = solver.layer.head.weight
        curvature = weight.new_tensor(solver.curvature)
        for optimizer, group in self._groups(weight):
            restart(optimizer, weight, group, curvature[:, None], solver.most_l1)
        for shifts in solver.layer.library.parameters():
            most_l1 = None if solver.most_l1 is None else torch.zeros_like(shifts)
            for optimizer, group in self._groups(shifts):
                restart(optimizer, shifts, group, curvature.sum(), most_l1)

    def _lift_penalty(self) -> None:
        """At the end, set `l1` to zero in the groups that hold nothing but these layers."""
        own = {id(p) for solver in self.solvers.values() for p in solver.layer.parameters()}
        for solver in self.solvers.values() if self.done else ():
            for _, group in self._groups(solver.layer.head.weight):
                if "l1" in group and own.issuperset(map(id, group["params"])):
                    group["l1"] = 0.0

    def _groups(self, parameter: Tensor) -> list[tuple[Optimizer, dict[str, Any]]]:
        return [
            (optimizer, group)
            for optimizer in self.optimizers
            for group in optimizer.param_groups
            if any(each is parameter for each in group["params"])
        ]

    def state_dict(self) -> dict[str, Any]:
        """A trial in progress is not stored. It starts again, once the loss has levelled off."""
        on_trial = self.ending.trial is not None
        return {
            "format": FORMAT,
            "plateau": stored(Plateau() if on_trial else self.plateau, StoredPlateau),
            "losses": [] if on_trial else [float(loss) for loss in self._losses],
            "solvers": {name: solver.state_dict() for name, solver in self.solvers.items()},
            "reviews": self.ending.state_dict(),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        state = checked(saved)
        if state["solvers"].keys() != self.solvers.keys():
            raise ValueError(
                f"the checkpoint was growing the layers {list(state['solvers'])}, "
                f"but the module trains {list(self.solvers)}"
            )
        for name, solver in self.solvers.items():
            solver.load_state_dict(state["solvers"][name])
        self.ending.load_state_dict(state.get("reviews", {}))
        kind = self._next_plateau(inf)
        self.plateau = Plateau(kind.longest, kind.fixed, **state["plateau"])
        self._losses = list(solver.layer.head.weight.new_tensor(state["losses"]).float())
        self._lift_penalty()
