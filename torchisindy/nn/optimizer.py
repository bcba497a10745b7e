"""Adam with an L1 penalty that makes exact zeros."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from torchisindy.nn.head import live_entries

# After a restart, the first step covers at most this share of the way to a parabola's minimum.
FIRST_STEP = 0.3
# What torch, its schedulers and Lightning keep in a group, beside an optimizer's own options.
BOOKKEEPING = {"params", "param_names", "name", "initial_lr", "swa_lr"}
BOOKKEEPING |= {"min_lr", "max_lr", "base_momentum", "max_momentum", "differentiable"}

State = dict[str, Any]


class ProximalAdam(Optimizer):
    """Minimise `loss + l1 * sum(|parameter|)`. The loss itself must not include the penalty.

    After each step of Adam (Kingma and Ba, 2015), an entry moves towards zero by `l1` times its
    own step size `lr / (sqrt(v) + eps)`, and stops there. Here `v` is Adam's mean squared
    gradient. The fixed points are then those of the Lasso, with exact zeros.

    The state of a parameter is `step`, `exp_avg` and `exp_avg_sq`, each of the parameter's shape.
    For the weight of a wide `SparseLinear`, nearly all of which is in no dictionary, only the live
    entries are updated, and the state has the shape of its `slots`. Steps are counted by entry, so
    that a term which joins late gets its own bias correction. The state starts afresh if the
    parameter's shape changes. A step never waits for the device.

    Args:
        params: The parameters, or dicts that define groups of them. A group may have its own
            value of each option below.
        lr: The learning rate.
        betas: The decay rates of the running means of the gradient and of its square.
        eps: A small number that keeps the step size finite.
        l1: The weight of the penalty, in the units of the loss. An entry stays at zero while its
            mean gradient is smaller than this. With 0 the optimizer is plain Adam.
        weight_decay: As in AdamW, each step first multiplies an entry by `1 - lr * weight_decay`.
        foreach: Whether a group's parameters are updated together, by a few large operations.
            False updates one at a time, which needs less memory.

    Raises:
        ValueError: `lr`, `eps`, `l1` or `weight_decay` is negative or not finite, `betas` is not
            two numbers in [0, 1), or a group has an option that is none of these.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        l1: float = 0.0,
        weight_decay: float = 0.0,
        *,
        foreach: bool = True,
    ) -> None:
        options = {"lr": lr, "betas": betas, "eps": eps, "l1": l1, "weight_decay": weight_decay}
        super().__init__(params, options | {"foreach": foreach})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for options in [self.defaults, *self.param_groups]:  # Earlier releases had neither.
            options.setdefault("weight_decay", 0.0)
            options.setdefault("foreach", True)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Start to optimise another group of parameters.

        Args:
            param_group: A dict with the parameters under "params", and any options that differ
                from the optimizer's own. It may also have a "name".

        Raises:
            ValueError: An option is unknown or out of range, or a parameter is in a group already.
        """
        if unknown := param_group.keys() - self.defaults.keys() - BOOKKEEPING:
            known = ", ".join(f"`{name}`" for name in self.defaults if name not in BOOKKEEPING)
            raise ValueError(f"`ProximalAdam` has no option `{min(unknown)}`, only {known}")
        options = {**self.defaults, **param_group}
        for name in ("lr", "eps", "l1", "weight_decay"):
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
            for parameters in _updated_together(group):
                values = [_live(parameter, parameter) for parameter in parameters]
                gradients = [_live(parameter, parameter.grad) for parameter in parameters]
                _update(values, gradients, list(map(self._state_of, parameters)), group)
                for parameter, updated in zip(parameters, values, strict=True):
                    if (entries := live_entries(parameter)) is not None:
                        parameter.scatter_(1, entries, updated)
        return loss

    def _state_of(self, parameter: Tensor) -> State:
        state = self.state[parameter]
        entries = live_entries(parameter)
        shape = parameter.shape if entries is None else entries.shape
        # Half precision cannot count past a few hundred.
        counter = torch.promote_types(parameter.dtype, torch.float32)
        if state and state["exp_avg"].shape == parameter.shape != shape:  # Of an earlier release.
            state |= {name: _live(parameter, each.to(parameter)) for name, each in state.items()}
        if not state or state["exp_avg"].shape != shape:
            state.clear()
            state["step"] = parameter.new_zeros(shape, dtype=counter)
            state["exp_avg"] = parameter.new_zeros(shape)
            state["exp_avg_sq"] = parameter.new_zeros(shape)
        # Loading a checkpoint gives all state the parameter's device and dtype, except `step`.
        if (state["step"].device, state["step"].dtype) != (parameter.device, counter):
            state["step"] = state["step"].to(parameter.device, counter)
        return state


def _updated_together(group: dict[str, Any]) -> Iterable[list[Tensor]]:
    """Return the parameters that have a gradient, in lists of one device and dtype."""
    lists = defaultdict(list)
    for parameter in group["params"]:
        if parameter.grad is None:
            continue
        if parameter.grad.is_sparse or parameter.grad.is_complex():
            raise ValueError("ProximalAdam needs gradients that are dense and real")
        kind = id(parameter) if group["foreach"] is False else (parameter.device, parameter.dtype)
        lists[kind].append(parameter)
    return lists.values()


def _live(parameter: Tensor, values: Any) -> Tensor:
    """Return those of `values`, which have the shape of `parameter`, that a step works on."""
    entries = live_entries(parameter)
    return values if entries is None else values.gather(1, entries)


def _update(
    values: list[Tensor], gradients: list[Tensor], states: list[State], group: dict[str, Any]
) -> None:
    """Take one step in place. Each line is one operation, however many tensors there are."""
    lr = float(group["lr"])
    beta1, beta2 = group["betas"]
    steps = [state["step"] for state in states]
    means = [state["exp_avg"] for state in states]
    squares = [state["exp_avg_sq"] for state in states]
    torch._foreach_add_(steps, 1)
    torch._foreach_lerp_(means, gradients, 1 - beta1)
    torch._foreach_mul_(squares, beta2)
    torch._foreach_addcmul_(squares, gradients, gradients, 1 - beta2)

    first, second = _bias_corrections(steps, beta1, beta2)
    deviations = torch._foreach_div(squares, second)
    torch._foreach_sqrt_(deviations)
    torch._foreach_add_(deviations, group["eps"])
    if group["weight_decay"]:
        torch._foreach_mul_(values, 1 - lr * group["weight_decay"])
    torch._foreach_addcdiv_(values, torch._foreach_div(means, first), deviations, -lr)
    if not group["l1"]:
        return

    thresholds = torch._foreach_reciprocal(deviations)
    torch._foreach_mul_(thresholds, lr * group["l1"])
    for threshold, state in zip(thresholds, states, strict=True):
        if "l1_share" in state:
            threshold.mul_(state["l1_share"])
    shrinkage = torch._foreach_minimum(values, thresholds)
    torch._foreach_maximum_(shrinkage, torch._foreach_neg(thresholds))
    torch._foreach_sub_(values, shrinkage)


def _bias_corrections(
    steps: list[Tensor], beta1: float, beta2: float
) -> tuple[list[Tensor], list[Tensor]]:
    """Return `1 - beta ** step` for each beta, without the cancellation of float32."""
    logs = [math.log(beta) if beta else -math.inf for beta in (beta1, beta2) for _ in steps]
    corrections = list(torch._foreach_mul(steps + steps, logs))
    torch._foreach_expm1_(corrections)
    torch._foreach_neg_(corrections)
    return corrections[: len(steps)], corrections[len(steps) :]


def restart(
    optimizer: Optimizer,
    parameter: Tensor,
    group: dict[str, Any],
    curvature: Tensor,
    most_l1: Tensor | None = None,
) -> None:
    """Forget the moments of `parameter`, whose entries have changed their meaning.

    A fresh Adam steps by `lr` however small the gradient is, which throws a weight off its optimum,
    and there a proximal step would be unbounded. So the state starts as if it had seen a gradient
    `g` at which the step size `lr / g` suits the loss's `curvature`, and at least the penalty.

    Until the next restart, no entry's penalty exceeds `most_l1`, which has the parameter's shape.
    """
    optimizer.state.pop(parameter, None)
    if not isinstance(optimizer, ProximalAdam):
        return
    state = optimizer._state_of(parameter)
    penalty = group["l1"]
    if penalty and most_l1 is not None:
        state["l1_share"] = (_live(parameter, most_l1) / penalty).clamp(max=1)
        penalty = penalty * state["l1_share"]
    rate = max(group["lr"], group.get("initial_lr", 0))
    seen = (rate * curvature / FIRST_STEP).clamp(min=penalty)
    state["step"] += 1
    state["exp_avg_sq"] += (1 - group["betas"][1]) * seen.square()
