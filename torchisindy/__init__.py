"""Find the sparse equations behind a time series: iterative SINDy in PyTorch."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchisindy.api import fit, refit, train
    from torchisindy.data.files import read
    from torchisindy.errors import FitWarning
    from torchisindy.fields import fit_pde
    from torchisindy.losses import weak_form_loss
    from torchisindy.model import ISINDy
    from torchisindy.nn.head import SparseLinear
    from torchisindy.nn.library import MonomialLibrary
    from torchisindy.nn.optimizer import ProximalAdam
    from torchisindy.pde import PDE, load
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

# Each loads on first use, since torch, pandas and Lightning take seconds to import.
_LAZY = {
    "fit": "api",
    "refit": "api",
    "train": "api",
    "read": "data.files",
    "FitWarning": "errors",
    "fit_pde": "fields",
    "weak_form_loss": "losses",
    "ISINDy": "model",
    "SparseLinear": "nn.head",
    "MonomialLibrary": "nn.library",
    "ProximalAdam": "nn.optimizer",
    "PDE": "pde",
    "load": "pde",
    "ExpandPrune": "training.callback",
    "ISINDyModule": "training.module",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        globals()[name] = getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
        return globals()[name]
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
