"""How the package voices doubt, and asks for an optional dependency."""

from importlib import import_module
from types import ModuleType


class FitWarning(UserWarning):
    """The category of every warning about a result that deserves doubt.

    The message says why, and what to do about it. A fit still returns its model, and keeps its
    doubts about it in `model.report.warnings`. A simulation that diverges warns too.

    `warnings.simplefilter("error", FitWarning)` turns these warnings into exceptions, and
    `"ignore"` silences them.
    """


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs `{module}`, which comes with torchisindy's `{extra}` extra: "
            f'run `pip install ".[{extra}]"` in a checkout'
        ) from error
