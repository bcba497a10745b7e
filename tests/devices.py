"""Stand-ins for accelerators, which catch misplaced tensors on a machine that has none."""

from contextlib import contextmanager

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def _tensors(*trees):
    return [leaf for leaf in tree_leaves(trees) if isinstance(leaf, torch.Tensor)]


class SameDevice(TorchDispatchMode):
    """Asserts that an operation's tensors share a device, as CUDA does, scalars apart."""

    checked = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        devices = {tensor.device for tensor in _tensors(args, kwargs) if tensor.ndim}
        assert len(devices) <= 1, f"{func} mixes the devices {devices}"
        self.checked += 1
        return func(*args, **(kwargs or {}))


@contextmanager
def strict_placement():
    """The CPU plays the accelerator, while a tensor made without a device lands on `meta`."""
    with torch.device("meta"), SameDevice() as mode:
        yield mode


class NoFloat64(TorchFunctionMode):
    """Refuses float64 on a device with a TypeError, as MPS does, but allows it on the host.

    Both are the CPU here, so they are told apart by how code reaches them. `NoFloat64.device`, or
    any `torch.device`, means the accelerator, which float32 tensors are taken to be on. The string
    "cpu", `from_numpy` and the result of `.cpu()` mean the host.
    """

    device = torch.device("cpu")
    refused = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if func is torch.Tensor.cpu:
            result = result.view_as(result)
            result.on_host = True
        elif any(tensor.dtype == torch.float64 for tensor in _tensors(result)):
            placed = any(isinstance(leaf, torch.device) for leaf in tree_leaves((args, kwargs)))
            widened = any(
                tensor.dtype == torch.float32 and not hasattr(tensor, "on_host")
                for tensor in _tensors(args, kwargs)
            )
            if placed or widened:
                self.refused += 1
                raise TypeError(f"{func} makes a float64 tensor on a device that has no float64")
        return result
