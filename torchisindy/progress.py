"""A line of progress on a terminal or in a notebook, for a search that takes a while."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event, Thread

from tqdm import tqdm

# A fit that ends sooner than this needs no reassurance.
QUIET_SECONDS = 2.0

_line: ContextVar[tqdm | None] = ContextVar("line", default=None)


def is_watched() -> bool:
    """Say whether standard error is a terminal or a notebook. A log is no place for a bar."""
    is_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "google.colab"))
    return is_notebook or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress() -> Iterator[None]:
    """Shows the time that has passed, and what was last announced."""
    line = tqdm(
        desc="checking the record",
        bar_format="Fitting, {elapsed}: {desc}",
        delay=QUIET_SECONDS,
        miniters=0,
        leave=False,
        disable=not is_watched(),
    )
    done = Event()
    token = _line.set(line)

    def tick() -> None:  # One stage can outlast the user's patience.
        while not done.wait(0.25):
            line.update(0)

    if not line.disable:
        Thread(target=tick, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        _line.reset(token)
        line.close()


def announce(activity: str) -> None:
    if (line := _line.get()) is not None:
        line.set_description_str(activity, refresh=False)
        line.update(0)
