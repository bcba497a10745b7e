"""A copy of what a training step may change besides the weights, which can be put back."""

import random
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import is_dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchisindy.model import ISINDy
from torchisindy.nn.head import SparseLinear
from torchisindy.nn.library import MonomialLibrary

# A longer container is a history or a data set. It is put back, but its items are not looked into.
MOST_ITEMS = 256
# A larger array is data. Unlike a tensor it does not say when it was changed, so it is left out.
MOST_ARRAY_VALUES = 2**18
# What every module has: its hooks, its submodules and the like.
MACHINERY = frozenset(vars(nn.Module()))


class UserState:
    """The random streams of torch, NumPy and Python, and the attributes of some modules.

    That includes buffers, frozen parameters, and the tensors, arrays and generators that are held
    in attributes, lists, dicts or dataclasses.
    """

    def __init__(
        self, modules: Iterable[nn.Module], device: torch.device, earlier: "UserState | None" = None
    ) -> None:
        """A tensor that has not changed since the `earlier` state is not copied again."""
        self._undo: list[Callable[[], Any]] = []
        self._streams: list[Callable[[], Any]] = [
            partial(random.setstate, random.getstate()),
            partial(np.random.set_state, np.random.get_state(legacy=False)),
            partial(torch.set_rng_state, torch.get_rng_state()),
        ]
        if device.type not in ("cpu", "meta"):
            backend = torch.get_device_module(device)
            self._streams.append(
                partial(backend.set_rng_state, backend.get_rng_state(device), device)
            )
        self._tensors: dict[int, tuple[Tensor, int, Tensor]] = {}
        self._copies = earlier._tensors if earlier else {}
        self._seen: set[int] = set()
        for module in modules:
            self.include(module)
        self._copies = {}

    def include(self, value: Any) -> None:
        """Copy the state of a module, or of something that it holds."""
        if id(value) in self._seen or isinstance(value, ISINDy | MonomialLibrary | SparseLinear):
            return
        self._seen.add(id(value))
        inner: Iterable[Any] = ()
        if isinstance(value, nn.Module):
            self._undo.append(partial(_refill, vars(value), dict(vars(value))))
            own = (each for name, each in vars(value).items() if name not in MACHINERY)
            inner = [*own, value._buffers, *value._parameters.values(), *value.children()]
        elif isinstance(value, Tensor):
            self._include_tensor(value)
        elif isinstance(value, dict | list | set | deque):
            self._undo.append(partial(_refill, value, _items(value)))
            if len(value) <= MOST_ITEMS:
                inner = list(value.values() if isinstance(value, dict) else value)
        elif isinstance(value, tuple):
            inner = value[:MOST_ITEMS]
        elif isinstance(value, SimpleNamespace) or is_dataclass(type(value)):
            inner = [getattr(value, "__dict__", None)]
        elif undo := _undo_of(value):
            self._undo.append(undo)
        for each in inner:
            self.include(each)

    def _include_tensor(self, tensor: Tensor) -> None:
        if tensor.requires_grad or tensor.is_inference() or tensor.layout != torch.strided:
            return
        earlier = self._copies.get(id(tensor))
        unchanged = earlier is not None and earlier[1] == tensor._version
        copy = earlier[2] if earlier and unchanged else tensor.clone()
        self._tensors[id(tensor)] = tensor, tensor._version, copy

    def restore_random_streams(self) -> None:
        for undo in self._streams:
            undo()

    def restore(self, compare: bool = False) -> None:
        """Put the state back. With `compare`, do not trust a tensor to know that it has changed."""
        self.restore_random_streams()
        for undo in self._undo:
            undo()
        for tensor, version, copy in self._tensors.values():
            if tensor._version != version or (compare and not torch.equal(tensor, copy)):
                if tensor.shape != copy.shape:
                    tensor.resize_as_(copy)
                tensor.copy_(copy)


class Backup:
    """A module's weights and buffers as they are now. An error inside `with` puts them back."""

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self.saved = {
            name: value.to("cpu", copy=True)
            for name, value in module.state_dict().items()
            if isinstance(value, Tensor) and not nn.parameter.is_lazy(value)
        }

    def __enter__(self) -> None:
        pass

    def __exit__(self, error: type | None, *_: Any) -> None:
        if error:
            self.module.load_state_dict(self.saved, strict=False)


def _items(container: Any) -> Any:
    return dict(container) if isinstance(container, dict) else list(container)


def _refill(container: Any, items: Any) -> None:
    container.clear()
    if isinstance(container, dict | set):
        container.update(items)
    else:
        container.extend(items)


def _undo_of(value: Any) -> Callable[[], Any] | None:
    """Return what puts a random generator or a small array back as it is now."""
    if isinstance(value, torch.Generator):
        return partial(value.set_state, value.get_state())
    if isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
        return partial(value.setstate, value.getstate())
    if isinstance(value, np.random.Generator):
        return partial(setattr, value.bit_generator, "state", value.bit_generator.state)
    if isinstance(value, np.random.RandomState):
        return partial(value.set_state, value.get_state(legacy=False))
    if isinstance(value, np.ndarray) and value.flags.writeable and value.size <= MOST_ARRAY_VALUES:
        return partial(np.copyto, value, value.copy())
    return None
