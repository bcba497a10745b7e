"""Adam with an L1 penalty that makes exact zeros."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

# After a restart, the first step covers at most this share of the way to a parabola's minimum.
FIRST_STEP = 0.3


class ProximalAdam(Optimizer):
    """Minimise `loss + l1 * sum(|parameter|)`. The loss itself must not include the penalty.

    After each step of Adam (Kingma and Ba, 2015), an entry moves towards zero by `l1` times its
    own step size `lr / (sqrt(v) + eps)`, and stops there. Here `v` is Adam's mean squared
    gradient. The fixed points are then those of the Lasso, with exact zeros.

    The state of a parameter is `step`, `exp_avg` and `exp_avg_sq`, each of the parameter's shape.
    Steps are counted by entry, so that a term which joins late gets its own bias correction. The
    state starts afresh if the parameter's shape changes.

    Args:
        params: The parameters, or dicts that define groups of them. A group may have its own
            value of each option below.
        lr: The learning rate.
        betas: The decay rates of the running means of the gradient and of its square.
        eps: A small number that keeps the step size finite.
        l1: The weight of the penalty, in the units of the loss. An entry stays at zero while its
            mean gradient is smaller than this. With 0 the optimizer is plain Adam.

    Raises:
        ValueError: `lr`, `eps` or `l1` is negative or not finite, or `betas` is not two numbers
            in [0, 1).
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        l1: float = 0.0,
    ) -> None:
        super().__init__(params, {"lr": lr, "betas": betas, "eps": eps, "l1": l1})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Start to optimise another group of parameters.

        Args:
            param_group: A dict with the parameters under "params", and any of "lr", "betas", "eps"
                and "l1" that differ from the optimizer's own.

        Raises:
            ValueError: An option is out of range, or a parameter is in a group already.
        """
        options = {**self.defaults, **param_group}
        for name in ("lr", "eps", "l1"):
            if not 0 <= options[name] < math.inf:
                raise ValueError(f"`{name}` must be finite and at least 0, not {options[name]}")
        if len(options["betas"]) != 2 or not all(0 <= beta < 1 for beta in options["betas"]):
            raise ValueError(f"`betas` must be two numbers in [0, 1), not {options['betas']}")
        super().add_param_group(param_group)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update each parameter that has a gradient, and then shrink it towards zero.

        Args:
            closure: A function that computes the loss and its gradients afresh, and returns the
                loss. It is called once, before the update.

        Returns:
            What `closure` returned, or None if there is none.

        Raises:
            ValueError: A gradient is sparse or complex.
        """
        with torch.enable_grad():
            loss = closure() if closure is not None else None
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    self._update(parameter, parameter.grad, group)
        return loss

    def _update(self, parameter: Tensor, grad: Tensor, group: dict[str, Any]) -> None:
        if grad.is_sparse or grad.is_complex():
            raise ValueError("ProximalAdam needs gradients that are dense and real")
        state = self._state_of(parameter)
        beta1, beta2 = group["betas"]
        step = state["step"].add_(1)
        mean = state["exp_avg"].lerp_(grad, 1 - beta1)
        square = state["exp_avg_sq"].mul_(beta2).addcmul_(grad, grad, value=1 - beta2)

        deviation = (square / _bias_correction(beta2, step)).sqrt_().add_(group["eps"])
        step_size = deviation.reciprocal_().mul_(group["lr"])
        parameter.addcmul_(mean / _bias_correction(beta1, step), step_size, value=-1)
        if group["l1"]:
            threshold = step_size.mul_(group["l1"])
            parameter.sub_(parameter.clamp(-threshold, threshold))

    def _state_of(self, parameter: Tensor) -> dict[str, Tensor]:
        state = self.state[parameter]
        # Half precision cannot count past a few hundred.
        counter = torch.promote_types(parameter.dtype, torch.float32)
        if not state or state["exp_avg"].shape != parameter.shape:
            state["step"] = torch.zeros_like(parameter, dtype=counter)
            state["exp_avg"] = torch.zeros_like(parameter)
            state["exp_avg_sq"] = torch.zeros_like(parameter)
        # Loading a checkpoint gives all state the parameter's device and dtype, except `step`.
        state["step"] = state["step"].to(parameter.device, counter)
        return state


def restart(
    optimizer: Optimizer, parameter: Tensor, group: dict[str, Any], curvature: Tensor
) -> None:
    """Forget the moments of `parameter`, whose entries have changed their meaning.

    A fresh Adam steps by `lr` however small the gradient is, which throws a weight off its optimum,
    and there a proximal step would be unbounded. So the state starts as if it had seen a gradient
    `g` at which the step size `lr / g` suits the loss's `curvature`, and at least `l1`.
    """
    optimizer.state.pop(parameter, None)
    if isinstance(optimizer, ProximalAdam):
        rate = max(group["lr"], group.get("initial_lr", 0))
        seen = (rate * curvature / FIRST_STEP).clamp(min=group["l1"])
        state = optimizer._state_of(parameter)
        state["step"] += 1
        state["exp_avg_sq"] += (1 - group["betas"][1]) * seen.square()


def _bias_correction(beta: float, step: Tensor) -> Tensor:
    """`1 - beta ** step`, without the cancellation that float32 would suffer."""
    return (step * (math.log(beta) if beta else -math.inf)).expm1_().neg_()
