"""Find the sparse equations behind a time series: iterative SINDy in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchisindy.api import fit, refit, train
from torchisindy.errors import FitWarning
from torchisindy.fields import fit_pde
from torchisindy.losses import weak_form_loss
from torchisindy.model import ISINDy
from torchisindy.nn.head import SparseLinear
from torchisindy.nn.library import MonomialLibrary
from torchisindy.nn.optimizer import ProximalAdam
from torchisindy.pde import PDE, load

if TYPE_CHECKING:
    from torchisindy.data.files import read
    from torchisindy.training.callback import ExpandPrune
    from torchisindy.training.module import ISINDyModule

__all__ = [
    "PDE",
    "ExpandPrune",
    "FitWarning",
    "ISINDy",
    "ISINDyModule",
    "MonomialLibrary",
    "ProximalAdam",
    "SparseLinear",
    "fit",
    "fit_pde",
    "load",
    "read",
    "refit",
    "train",
    "weak_form_loss",
]

# These bring in pandas or Lightning, which take seconds to import.
_LAZY = {
    "read": "data.files",
    "ExpandPrune": "training.callback",
    "ISINDyModule": "training.module",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
