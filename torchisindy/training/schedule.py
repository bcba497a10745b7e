"""The run of stages for all of a module's `ISINDy` layers, whatever loop drives it."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchisindy.data.rows import Reduce
from torchisindy.model import ISINDy
from torchisindy.nn.optimizer import restart
from torchisindy.threads import one_numpy_thread
from torchisindy.training.growth import Growth, Objective
from torchisindy.training.loss_growth import LossGrowth
from torchisindy.training.plateau import Plateau

FORMAT = 1


class Schedule:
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
        make = getattr(module, "configure_growth", LossGrowth)
        self.growths: dict[str, Growth] = {name: make(layer) for name, layer in layers.items()}
        self.plateau = Plateau(longest, fixed)
        self.number = 0
        self._losses: list[Tensor] = []

    @property
    def done(self) -> bool:
        return all(growth.state == "done" for growth in self.growths.values())

    @property
    def due(self) -> bool:
        return not self.done and (self.number == 0 or self.plateau.over)

    @property
    def ending(self) -> bool:
        """Whether the stage in progress is the last."""
        return all(growth.state in ("unpenalised", "done") for growth in self.growths.values())

    def observe(self, loss: Tensor, reduce: Reduce) -> float | None:
        """Take one step's loss. Only once a window does it leave the device, as the mean."""
        self._losses.append(loss.detach().reshape(()))
        if not self.plateau.step():
            return None
        total = torch.stack(self._losses).float().sum()
        total, count = reduce(
            torch.stack([total, torch.full_like(total, len(self._losses))])
        ).tolist()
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
                (growth.finish if ending else growth.advance)(objective)
        for growth in self.growths.values():
            for optimizer, group in self._groups(growth.layer):
                if self.ending and "l1" in group:
                    group["l1"] = 0.0
                if growth in changed or self.ending:
                    restart(optimizer, growth.layer.head.weight, group)
        self.plateau, self._losses = Plateau(self.plateau.longest, self.plateau.fixed), []
        self.number += not self.done

    def _groups(self, layer: ISINDy) -> list[tuple[Optimizer, dict[str, Any]]]:
        return [
            (optimizer, group)
            for optimizer in self.optimizers
            for group in optimizer.param_groups
            if any(parameter is layer.head.weight for parameter in group["params"])
        ]

    def state_dict(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "number": self.number,
            "plateau": asdict(self.plateau),
            "losses": [float(loss) for loss in self._losses],
            "growths": {name: growth.state_dict() for name, growth in self.growths.items()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["format"] > FORMAT:
            raise ValueError(f"the checkpoint has format {state['format']}: upgrade torchisindy")
        self.number = state["number"]
        self.plateau = Plateau(
            **state["plateau"] | {"longest": self.plateau.longest, "fixed": self.plateau.fixed}
        )
        for name, growth in self.growths.items():
            growth.load_state_dict(state["growths"][name])
        self._losses = [growth.layer.head.weight.new_tensor(loss) for loss in state["losses"]]
