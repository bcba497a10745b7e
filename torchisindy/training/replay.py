"""Evaluating the training loss again, between stages, without leaving a trace."""

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.optim import Optimizer

from torchisindy.evidence.loss.probe import Replay, eagerly
from torchisindy.nn.precision import widened
from torchisindy.training.user_state import UserState

# Two evaluations of one loss may differ by this share, since a GPU sums in any order.
REPEATS_WITHIN = 1e-4


class Step(NamedTuple):
    """A training step that can be taken again, up to its loss."""

    loss: Callable[[], Tensor]
    state: UserState | None = None
    """The user's state as the step found it. None stands for the present one."""


class Replayer:
    """Replays steps of a user's `module`, and learns from them what else takes part."""

    def __init__(self, module: nn.Module, optimizers: Sequence[Optimizer]) -> None:
        self.modules = [module]
        """The module, and any other that the loss calls."""
        self.optimizers = optimizers
        self.contexts: list[Callable[[], Any]] = []
        """Each is entered around the replays."""
        self.repeats = True
        """Whether every replay has given the same loss twice."""
        self.carries_state = False
        """Whether a step has left something behind that the loss of the next depends on."""
        self._leaves: list[Tensor] = []
        self._reentrant = False

    @property
    def trained(self) -> list[Tensor]:
        """Return every parameter that is known to train."""
        groups = [group for optimizer in self.optimizers for group in optimizer.param_groups]
        optimised = [parameter for group in groups for parameter in group["params"]]
        others = [leaf for leaf in self._leaves if isinstance(leaf, nn.Parameter)]
        return list({id(each): each for each in optimised + others if each.requires_grad}.values())

    def state(self, earlier: UserState | None = None) -> UserState:
        return UserState(self.modules, next(self.modules[0].parameters()).device, earlier)

    @contextmanager
    def replaying(self, steps: Sequence[Step]) -> Iterator[list[Replay]]:
        """Give a replay of each step, and afterwards put the user's state back as it is now."""
        if not steps:
            yield []
            return
        with ExitStack() as stack:
            for context in [_as_if_in_fabric_backward, *self.contexts]:
                stack.enter_context(context())
            present = self.state()
            stack.callback(present.restore, compare=True)
            self._rehearse(steps[-1], present)
            yield [partial(self._replay, step, present) for step in steps]

    def _loss(self, step: Step, present: UserState) -> Tensor:
        present.restore()
        if step.state:
            step.state.restore()
        for module in self.modules:
            if hasattr(module, "log_dict"):  # It is a LightningModule.
                vars(module)["log"] = lambda *_, **__: None
        return step.loss()

    def _rehearse(self, step: Step, present: UserState) -> None:
        known = set(self.modules[0].modules())

        def meet(module: nn.Module, _: Any) -> None:
            if module not in known:
                known.update(module.modules())
                self.modules.append(module)
                present.include(module)

        with torch.enable_grad(), eagerly(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Using `torch.compile.*global hooks")
            with register_module_forward_pre_hook(meet):
                first = self._loss(step, present)
            if not isinstance(first, Tensor) or first.numel() != 1:
                raise ValueError("`ExpandPrune` needs a loss that is a tensor of one number")
            nodes = _graph(first)
            self._leaves = [node.variable for node in nodes if hasattr(node, "variable")]
            self._reentrant = any("CheckpointFunction" in node.name() for node in nodes)
            (step.state or present).restore_random_streams()
            if not _agree(first, step.loss()):
                self.carries_state = True
                self.repeats &= _agree(first, self._loss(step, present))

    def _replay(
        self, step: Step, present: UserState, weight: Tensor, scale: float
    ) -> tuple[Tensor, Tensor | None]:
        loss = self._loss(step, present)
        if not loss.requires_grad:
            return loss, None
        scaled = scale * widened(loss)
        if not self._reentrant:
            return loss.detach(), torch.autograd.grad(scaled, weight, allow_unused=True)[0]
        # A reentrant checkpoint allows nothing but a whole backward pass.
        owned = [parameter for module in self.modules for parameter in module.parameters()]
        with _gradients_set_aside([*self.trained, *owned, *self._leaves]):
            scaled.backward()
            return loss.detach(), weight.grad


def _agree(first: Tensor, second: Tensor) -> bool:
    return bool(first.isclose(second, REPEATS_WITHIN, 0, equal_nan=True))


def _graph(loss: Tensor) -> set[Any]:
    """Return the nodes of the autograd graph behind a loss."""
    nodes = set()
    waiting: list[Any] = [loss.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in nodes:
            nodes.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return nodes


@contextmanager
def _gradients_set_aside(tensors: Sequence[Tensor]) -> Iterator[None]:
    gradients = [tensor.grad for tensor in tensors]
    for tensor in tensors:
        tensor.grad = None
    try:
        yield
    finally:
        for tensor, gradient in zip(tensors, gradients, strict=True):
            tensor.grad = gradient


@contextmanager
def _as_if_in_fabric_backward() -> Iterator[None]:
    """Fabric refuses any backward pass but its own, lest it miss the loss's scale. Ours has one."""
    names = ["lightning_fabric.wrappers", "lightning.fabric.wrappers"]
    flags = [vars(sys.modules[name]) for name in names if name in sys.modules]
    for each in flags:
        each["_in_fabric_backward"] = True
    try:
        yield
    finally:
        for each in flags:
            each["_in_fabric_backward"] = False


def loss_of(output: Any) -> Any:
    return output.get("loss") if isinstance(output, Mapping) else output


def shown_loss(output: Any, accumulated: int) -> Tensor | None:
    """Return the loss to watch: a step's own, or its `fixed_loss` if its units change."""
    if isinstance(output, Mapping) and "fixed_loss" in output:
        return output["fixed_loss"]
    loss = loss_of(output)
    return None if loss is None else loss * accumulated  # Lightning has divided it.
