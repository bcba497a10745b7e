"""What the benchmarks share: their arguments, their folder and their tables."""

import argparse
import logging
import warnings
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

import torchisindy as ti
from torchisindy.dynamics.compiling import Patience

OUTPUT = Path(__file__).parent / "output"


def chosen_parts(description, parts):
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    chosen = parser.parse_args().parts or parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    return chosen


def one_thread():
    """For a worker process among several."""
    torch.set_num_threads(1)
    threadpool_limits(1)
    Patience.seconds = 0  # The kernels are compiled at once, and not while a later fit is timed.
    warnings.simplefilter("ignore", ti.FitWarning)


def quietly():
    """The same, without Lightning's remarks."""
    one_thread()
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", module=".*lightning")


def publish(name, header, rows):
    """Print a Markdown table, and keep it in the output folder."""
    lines = [header, ["---"] * len(header), *rows]
    text = "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
    OUTPUT.mkdir(exist_ok=True)
    (OUTPUT / f"{name}.md").write_text(text)
    print(text, flush=True)
