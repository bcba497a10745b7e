"""How the cores are shared among NumPy, torch and the chunks of a long record."""

import ctypes
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from contextvars import copy_context
from functools import cache, partial
from itertools import chain, islice
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

# Each worker holds a chunk, with about 100 MB of intermediate results.
MOST_WORKERS = 8
# A pass over this many values takes about as long as starting the workers does.
FEW_VALUES = 2**19

Item = TypeVar("Item")
Result = TypeVar("Result")


@cache
def _numpy_pools() -> ThreadpoolController:
    return ThreadpoolController().select(threading_layer="pthreads")


@cache
def _guard_forks() -> None:
    """Give each later fork one thread of torch. It would wait for ever for those that it lacks."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=partial(torch.set_num_threads, 1))


def one_numpy_thread() -> AbstractContextManager:
    """Keep NumPy to one thread, since its idle ones would spin on the cores that torch needs."""
    _guard_forks()
    return _numpy_pools().limit(limits=1)


def release_memory() -> None:
    """Give freed memory back to the system. GNU's C library keeps each thread's for that thread."""
    with suppress(OSError, AttributeError, TypeError):  # Other systems have no such call.
        ctypes.CDLL(None).malloc_trim(0)


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map`, with torch's threads each on an item of its own: small matrices do not divide well."""
    threads = torch.get_num_threads()
    items = iter(items)
    first = list(islice(items, min(threads, MOST_WORKERS)))
    workers = len(first)
    if workers < 2:
        yield from map(function, chain(first, items))
        return
    waiting = deque[Future[Result]]()
    torch.set_num_threads(threads // workers)
    try:
        with ThreadPoolExecutor(workers) as pool:
            for item in chain(first, items):
                # The context holds what NumPy is to do about overflow.
                waiting.append(pool.submit(copy_context().run, function, item))
                if len(waiting) > 2 * workers:
                    yield waiting.popleft().result()
            yield from map(Future.result, waiting)
    finally:
        torch.set_num_threads(threads)


def by_size(
    values: int, function: Callable[[Item], Result], items: Iterable[Item]
) -> Iterator[Result]:
    """`in_parallel` if the items have so many `values` in all that it pays to start threads."""
    return in_parallel(function, items) if values > FEW_VALUES else map(function, items)


def by_device(
    like: torch.Tensor, function: Callable[[Item], Result], items: Iterable[Item]
) -> Iterator[Result]:
    """`in_parallel` if the work is on the host, as `like` is. A device takes one item at a time."""
    return in_parallel(function, items) if like.is_cpu else map(function, items)
