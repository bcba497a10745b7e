"""The run of stages for all of a module's `ISINDy` layers, whatever loop drives it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import LBFGS, Optimizer

from torchisindy.model import ISINDy
from torchisindy.nn.optimizer import restart
from torchisindy.threads import one_numpy_thread
from torchisindy.training.growth import Growth, Objective
from torchisindy.training.loss.growth import LossGrowth
from torchisindy.training.plateau import Plateau
from torchisindy.training.processes import ProcessGroup

# Of the state in checkpoints. A release that raises it must go on reading the earlier ones.
FORMAT = 1


class Schedule:
    """A module may choose each layer's `Growth` with a method `configure_growth(layer)`."""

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
            if not self._groups(layer):
                raise ValueError(
                    f"the `ISINDy` {name!r} is in no optimizer: add its parameters to one"
                )
            if any(isinstance(optimizer, LBFGS) for optimizer, _ in self._groups(layer)):
                raise ValueError("LBFGS cannot follow a parameter that resizes: use `ProximalAdam`")
        make = getattr(module, "configure_growth", LossGrowth)
        self.growths: dict[str, Growth] = {name: make(layer) for name, layer in layers.items()}
        self.plateau = Plateau(longest, fixed)
        self._losses: list[Tensor] = []

    @property
    def done(self) -> bool:
        return all(growth.state == "done" for growth in self.growths.values())

    @property
    def stage(self) -> int:
        """As the report counts, so the unpenalised stage has the number of the one before it."""
        return max(len(g.search.stages) + (g.state == "growing") for g in self.growths.values())

    @property
    def due(self) -> bool:
        new = any(growth.state == "new" for growth in self.growths.values())
        return new or (self.plateau.over and not self.done)

    @property
    def ending(self) -> bool:
        """Whether the stage in progress is the last."""
        return all(growth.state in ("unpenalised", "done") for growth in self.growths.values())

    def observe(self, loss: Tensor, processes: ProcessGroup) -> float | None:
        """Take one step's loss. Only once a window does it leave the device, as the mean."""
        self._losses.append(loss.detach().reshape(()))
        if not self.plateau.step():
            return None
        losses = torch.stack(self._losses).float()
        finite = losses.isfinite()  # Mixed precision may overflow now and then, and skip the step.
        total, count = processes.reduce(
            torch.stack([losses.where(finite, 0), finite]).sum(1)
        ).tolist()
        if not count:
            raise ValueError(
                f"the training loss was not finite for {len(losses)} steps in a row: check the "
                "data, shorten the rollouts, or lower the learning rate"
            )
        self._losses = []
        self.plateau.observe(total / count)
        return total / count

    @torch.no_grad()
    def advance(self, objective: Objective) -> None:
        ending = self.ending
        for growth in self.growths.values():
            if growth.state == "new":  # Steps taken before the first stage had no proper scale.
                growth.layer.rebuild(growth.search.equations)
        changed = [g for g in self.growths.values() if ending or g.state != "unpenalised"]
        with one_numpy_thread():
            for growth in changed:
                growth.objective = objective
                (growth.conclude if ending else growth.advance)(objective)
                if objective.processes.size > 1:
                    growth.align(objective.processes)
                    state = {name: value.cpu() for name, value in growth.layer.state_dict().items()}
                    growth.layer.load_state_dict(objective.processes.broadcast(state))
        self._lift_penalty()
        for growth in self.growths.values():
            if growth in changed or self.ending:
                for optimizer, group in self._groups(growth.layer):
                    restart(optimizer, growth.layer.head.weight, group)
        self.plateau, self._losses = Plateau(self.plateau.longest, self.plateau.fixed), []

    def _lift_penalty(self) -> None:
        """The last stage has none, so that it does not shrink the coefficients."""
        for growth in self.growths.values():
            for _, group in self._groups(growth.layer):
                if self.ending and "l1" in group:
                    group["l1"] = 0.0

    def _groups(self, layer: ISINDy) -> list[tuple[Optimizer, dict[str, Any]]]:
        return [
            (optimizer, group)
            for optimizer in self.optimizers
            for group in optimizer.param_groups
            if any(parameter is layer.head.weight for parameter in group["params"])
        ]

    def state_dict(self) -> dict[str, Any]:
        plateau = self.plateau
        return {
            "format": FORMAT,
            "plateau": {"steps": plateau.steps, "best": plateau.best, "waited": plateau.waited},
            "losses": [float(loss) for loss in self._losses],
            "growths": {name: growth.state_dict() for name, growth in self.growths.items()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["format"] > FORMAT:
            raise ValueError(f"the checkpoint has format {state['format']}: upgrade torchisindy")
        if state["growths"].keys() != self.growths.keys():
            raise ValueError(
                f"the checkpoint was growing the layers {list(state['growths'])}, "
                f"but the module trains {list(self.growths)}"
            )
        self.plateau = Plateau(self.plateau.longest, self.plateau.fixed, **state["plateau"])
        for name, growth in self.growths.items():
            growth.load_state_dict(state["growths"][name])
        self._losses = [growth.layer.head.weight.new_tensor(loss) for loss in state["losses"]]
        self._lift_penalty()
