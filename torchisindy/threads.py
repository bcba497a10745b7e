"""Keep NumPy's threads out of torch's way."""

from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _numpy_pools() -> ThreadpoolController:
    return ThreadpoolController().select(threading_layer="pthreads")


def one_numpy_thread() -> AbstractContextManager:
    """NumPy only gets small matrices here, but its idle threads spin on the cores torch needs."""
    return _numpy_pools().limit(limits=1)
