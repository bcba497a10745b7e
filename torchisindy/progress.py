"""A line of progress on a terminal, for a search that takes a while."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, Thread

from tqdm import tqdm

from torchisindy.search.stages import Search

# A fit that ends sooner than this needs no reassurance.
QUIET_SECONDS = 2.0


@contextmanager
def progress(equations: int) -> Iterator[Callable[[Search], None]]:
    """Gives the function to call after each stage."""
    layout = "Fitting: {n}/{total} equations settled |{bar}| {elapsed}{postfix}"
    bar = tqdm(
        total=equations,
        bar_format=layout,
        delay=QUIET_SECONDS,
        miniters=0,
        leave=False,
        disable=None,  # Unless standard error is a terminal.
    )
    done = Event()

    def tick() -> None:  # One stage can outlast the user's patience.
        while not done.wait(0.25):
            bar.update(0)

    def on_stage(search: Search) -> None:
        bar.n = equations - len(search.open)
        terms = sum(map(len, search.equations))
        bar.set_postfix_str(f"stage {len(search.stages) + 1}, {terms} terms", refresh=False)

    if not bar.disable:
        Thread(target=tick, daemon=True).start()
    try:
        yield on_stage
    finally:
        done.set()
        bar.close()
