"""The run of stages for all of a module's `ISINDy` layers, whatever loop drives it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import LBFGS, Optimizer

from torchisindy.evidence.loss.probe import Losses
from torchisindy.model import ISINDy
from torchisindy.nn.optimizer import restart
from torchisindy.processes import ProcessGroup
from torchisindy.tensors import to_numpy
from torchisindy.threads import one_numpy_thread
from torchisindy.training.any_loss import LossSolver
from torchisindy.training.plateau import Plateau
from torchisindy.training.snapshot import FORMAT, StoredPlateau, checked, stored
from torchisindy.training.solver import TrainedSolver, Training


class Schedule:
    """A module may choose each layer's solver with a method `configure_solver(layer)`."""

    def __init__(
        self, module: nn.Module, optimizers: Sequence[Optimizer], longest: float, fixed: bool
    ) -> None:
        layers = {
            name: layer
            for name, layer in module.named_modules()
            if isinstance(layer, ISINDy) and layer.head.weight.requires_grad
        }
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
        make = getattr(module, "configure_solver", LossSolver)
        self.solvers: dict[str, TrainedSolver] = {
            name: make(layer) for name, layer in layers.items()
        }
        self.plateau = Plateau(longest, fixed)
        self._losses: list[Tensor] = []

    @property
    def done(self) -> bool:
        return all(solver.state == "done" for solver in self.solvers.values())

    @property
    def stage(self) -> int:
        """Return the stage as the report counts, in which the unpenalised one is not numbered."""
        return max(solver.search.stage for solver in self.solvers.values())

    @property
    def due(self) -> bool:
        new = any(solver.state == "new" for solver in self.solvers.values())
        return new or (self.plateau.over and not self.done)

    @property
    def ending(self) -> bool:
        """Say whether the stage in progress is the last."""
        return all(solver.state in ("unpenalised", "done") for solver in self.solvers.values())

    def observe(self, loss: Tensor, processes: ProcessGroup) -> float | None:
        """Take one step's loss. Once a window they leave the device, and give their mean."""
        self._losses.append(loss.detach().reshape(()).float())
        if not self.plateau.step():
            return None
        losses = to_numpy(processes.reduce(torch.stack(self._losses))) / processes.size
        self._losses = []
        return self.plateau.observe(losses)

    @torch.no_grad()
    def advance(self, losses: Losses, processes: ProcessGroup) -> None:
        """End a stage. A layer whose search is over waits for the others before its last."""
        changed = [s for s in self.solvers.values() if self.ending or s.state != "unpenalised"]
        for solver in changed:
            if solver.state == "new":  # Steps taken before the first stage had no proper scale.
                solver.layer.rebuild(solver.search.equations)
        for solver in changed:
            l1 = max(group.get("l1", 0.0) for _, group in self._groups(solver.layer.head.weight))
            with one_numpy_thread():
                solver.advance(Training(losses, processes, l1, self.plateau.falling))
            if processes.size > 1:
                solver.align()
                state = {name: value.cpu() for name, value in solver.layer.state_dict().items()}
                solver.layer.load_state_dict(processes.broadcast(state))
        self._lift_penalty()
        for solver in self.solvers.values() if self.ending else changed:
            weight = solver.layer.head.weight
            curvature = weight.new_tensor(solver.curvature)
            for optimizer, group in self._groups(weight):
                restart(optimizer, weight, group, curvature[:, None])
            for shifts in solver.layer.library.parameters():
                for optimizer, group in self._groups(shifts):
                    restart(optimizer, shifts, group, curvature.sum())
        self.plateau = Plateau(self.plateau.longest, self.plateau.fixed)
        self._losses = []

    def _lift_penalty(self) -> None:
        """Take the penalty off the last stage, so that it does not shrink the coefficients."""
        for solver in self.solvers.values():
            for _, group in self._groups(solver.layer.head.weight):
                if self.ending and "l1" in group:
                    group["l1"] = 0.0

    def _groups(self, parameter: Tensor) -> list[tuple[Optimizer, dict[str, Any]]]:
        return [
            (optimizer, group)
            for optimizer in self.optimizers
            for group in optimizer.param_groups
            if any(each is parameter for each in group["params"])
        ]

    def state_dict(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "plateau": stored(self.plateau, StoredPlateau),
            "losses": [float(loss) for loss in self._losses],
            "solvers": {name: solver.state_dict() for name, solver in self.solvers.items()},
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        state = checked(saved)
        if state["solvers"].keys() != self.solvers.keys():
            raise ValueError(
                f"the checkpoint was growing the layers {list(state['solvers'])}, "
                f"but the module trains {list(self.solvers)}"
            )
        self.plateau = Plateau(self.plateau.longest, self.plateau.fixed, **state["plateau"])
        for name, solver in self.solvers.items():
            solver.load_state_dict(state["solvers"][name])
        self._losses = list(solver.layer.head.weight.new_tensor(state["losses"]).float())
        self._lift_penalty()
