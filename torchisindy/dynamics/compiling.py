"""Turns Python functions into kernels, which Numba compiles once and keeps on disk.

Compiling takes ten times as long as a small fit takes without it. So while no compiled code is on
disk, the kernels that every fit needs run as plain Python, until that has cost a second or two.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial, wraps
from pathlib import Path
from time import thread_time
from types import FunctionType
from typing import Any, TypeVar, cast
from zlib import crc32

import numba
import numpy as np
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])

# A cached kernel holds copies of those it calls, but Numba watches only the kernel's own file.
_SOURCES = crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))
# No call on more values than this is interpreted. It would take about a second.
MOST_VALUES = 200_000


class Patience:
    """The seconds that this process may still spend on interpreting kernels."""

    seconds = 2.5


def allocating_kernel(function: Function, **options: Any) -> Function:
    """Compile on first use. As in NumPy, bad arithmetic gives NaN or infinity, and no error."""
    function.__qualname__ += f"_{_SOURCES:x}"
    options |= {"error_model": "numpy", "nogil": True}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # There is no folder that the cache could be written to.
        return cast(Function, numba.njit(**options)(function))
    if is_jitted(compiled):
        # A full disk or a quota only costs the next process its start.
        store = cast(Any, compiled)._cache
        store.save_overload = partial(_unless_refused, store.save_overload)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile one that makes no arrays. Counting references to them would take most of its time."""
    return allocating_kernel(function, _nrt=False)


def inlined_kernel(function: Function) -> Function:
    """Compile one only into its callers. Else all that it calls would be optimised once more."""
    return allocating_kernel(function, _nrt=False, inline="always")


def _unless_refused(save: Callable[..., None], *what: Any) -> None:
    with suppress(OSError):
        save(*what)


def patient_kernel(function: Function) -> Function:
    """Compile it once interpreting it has become slow. Only Python may call it, and no kernel."""
    compiled: Any = allocating_kernel(function)
    if not is_jitted(compiled):
        return function

    @cache
    def is_on_disk() -> bool:
        python = "py{}{}".format(*sys.version_info)
        pattern = f"*.{function.__qualname__}-*.{python}*.nbc"
        return any(Path(folder).glob(pattern)) if (folder := compiled.stats.cache_path) else False

    @wraps(function)
    def run(*arguments: Any) -> Any:
        if Patience.seconds <= 0 or compiled.overloads or is_on_disk():
            return compiled(*arguments)
        arrays = list(_arrays(arguments))
        if sum(array.size for array in arrays) > MOST_VALUES:
            return compiled(*arguments)
        before = [(array, array.copy()) for array in arrays if array.flags.writeable]
        start = thread_time()
        try:
            with np.errstate(all="ignore"):
                return _interpreted(compiled, start + Patience.seconds)(*arguments)
        except (TimeoutError, ArithmeticError):  # Python's own floats raise where NumPy's do not.
            for array, values in before:
                array[...] = values
        finally:
            Patience.seconds -= thread_time() - start
        return compiled(*arguments)

    return cast(Function, run)


def _arrays(values: tuple) -> Iterator[np.ndarray]:
    for value in values:
        if isinstance(value, tuple):
            yield from _arrays(value)
        elif isinstance(value, np.ndarray):
            yield value


def _interpreted(compiled: Any, deadline: float) -> Callable[..., Any]:
    """Return a kernel as plain Python, with those that it calls. It gives up at the `deadline`."""
    source = compiled.py_func
    names = source.__globals__
    called = (name for name in source.__code__.co_names if is_jitted(names.get(name)))
    plain = FunctionType(
        source.__code__, names | {n: _interpreted(names[n], deadline) for n in called}
    )

    def run(*arguments: Any) -> Any:
        if thread_time() > deadline:
            raise TimeoutError
        return plain(*arguments)

    return run
