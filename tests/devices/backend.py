"""A second torch device for a machine that has none, with the host's memory behind it.

Its tensors are no CPU tensors: `.numpy()` raises, and so does an operation that mixes the two. A
kernel runs on CPU aliases of its operands, made by rewriting the device in a DLPack header.

Importing this claims torch's one spare device type for the whole process, through experimental
interfaces. So only `cases.py` does, in a process of its own.
"""

import ctypes
from contextlib import contextmanager

import pytorch_lightning as pl
import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

NAME = "second"
DLPACK_CPU, DLPACK_EXTENSION = 1, 12
ON_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
# These only rearrange a tensor's metadata, which the CPU's code does for any device.
METADATA_ONLY = {"as_strided", "view", "_reshape_alias", "unfold", "set_"}
# As on a GPU, these accept indices from the host.
INDEXING = {"index", "index_put_", "_index_put_impl_"}


class Runtime(backend_registration._DummyBackendModule):
    """What `torch.second` offers. Random draws come from the CPU's generator."""

    float64 = True
    kernels = 0

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def get_amp_supported_dtype(self):
        return [torch.bfloat16, torch.float16]


RUNTIME = Runtime()
backend_registration._setup_privateuseone_for_python_backend(NAME, backend_module=RUNTIME)
DEVICE = torch.device(NAME, 0)


@contextmanager
def like_mps():
    """Refuse float64, with the TypeError that Apple's GPUs give."""
    RUNTIME.float64 = False
    try:
        yield
    finally:
        RUNTIME.float64 = True


class Header(ctypes.Structure):
    _fields_ = (("data", ctypes.c_void_p), ("device_type", ctypes.c_int32))


unwrap = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def alias(tensor, device_type):
    if device_type == DLPACK_EXTENSION and tensor.dtype == torch.float64 and not RUNTIME.float64:
        raise TypeError(f"the device {NAME} has no float64")
    if device_type == DLPACK_CPU and not tensor.numel():
        return torch.empty(tensor.shape, dtype=tensor.dtype)
    capsule = torch._C._to_dlpack(tensor)
    Header.from_address(unwrap(capsule, b"dltensor")).device_type = device_type
    return torch._C._from_dlpack(capsule)


def is_ours(value):
    return isinstance(value, torch.Tensor) and value.device.type == NAME


def adopt(tensor, contents):
    torch.ops.aten.set_.source_Tensor.redispatch(ON_CPU, tensor, alias(contents, DLPACK_EXTENSION))
    return tensor


def check_placement(name, args, kwargs):
    for value in tree_leaves((args, kwargs)):
        if isinstance(value, torch.Tensor) and value.ndim and not is_ours(value):
            index = name in INDEXING and is_ours(args[0]) and not value.is_floating_point()
            if not index:
                raise RuntimeError(f"{name} needs its tensors on the same device")


def run_kernel(operator, *args, **kwargs):
    name = operator._schema.name.removeprefix("aten::")
    if name in METADATA_ONLY:
        return operator.redispatch(ON_CPU, *args, **kwargs)
    if name == "resize_":
        tensor, shape = args[:2]
        same = list(tensor.shape) == list(shape)
        return tensor if same else adopt(tensor, torch.empty(shape, dtype=tensor.dtype))
    owners = {}

    def to_host(value):
        if not is_ours(value):
            return torch.device("cpu") if isinstance(value, torch.device) else value
        stand_in = alias(value, DLPACK_CPU)
        owners[id(stand_in)] = value, stand_in
        return stand_in

    def to_device(value):
        if id(value) not in owners:
            return alias(value, DLPACK_EXTENSION) if isinstance(value, torch.Tensor) else value
        owner = owners[id(value)][0]
        return owner if owner.shape == value.shape else adopt(owner, value)

    if name == "_copy_from":
        to_host(args[1]).copy_(to_host(args[0]))
        return args[1]
    check_placement(name, args, kwargs)
    RUNTIME.kernels += 1
    if (
        name == "mse_loss" and "out" in kwargs
    ):  # Its kernel would grow `out`, which an alias cannot.
        return adopt(kwargs["out"], torch.ops.aten.mse_loss(*map(to_host, args)))
    if name == "remainder":  # A Python number arrives where the overload wants a tensor.
        args = tuple(map(torch.as_tensor, args))
    return tree_map(to_device, operator(*tree_map(to_host, args), **tree_map(to_host, kwargs)))


LIBRARY = torch.library.Library("_", "IMPL")
LIBRARY.fallback(run_kernel, "PrivateUse1")


class Accelerator(pl.accelerators.CPUAccelerator):
    def setup_device(self, device):
        assert device == DEVICE

    @staticmethod
    def get_parallel_devices(devices):
        return [DEVICE]


def trainer_options():
    return {"accelerator": Accelerator(), "strategy": pl.strategies.SingleDeviceStrategy(DEVICE)}
