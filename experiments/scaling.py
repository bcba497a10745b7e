"""Time and peak memory against variables and against samples, beside PySINDy.

    python -m experiments.scaling [lorenz] [variables] [network] [samples] [train]

Every measurement runs in a fresh process, one at a time, after imports and a small warm-up fit.
"""

import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from threading import Event, Thread
from typing import NamedTuple

import numpy as np
import psutil
from matplotlib.figure import Figure
from scipy.integrate import odeint

import torchisindy as ti
from experiments.running import OUTPUT, chosen_parts, publish
from experiments.systems import LORENZ, exact_equations, lorenz96, noisy, oscillator_network
from torchisindy.dynamics.compiling import Patience

# On Lorenz-96, PySINDy is quicker with this than with its default of 0.1, and nearer the truth.
PEER_THRESHOLD = 0.5


class Measurement(NamedTuple):
    seconds: float
    peak: float
    """Megabytes that the process held at most, apart from the pages of mapped files."""
    exact: int

    def cells(self, equations):
        return [f"{self.seconds:.3g} s", f"{self.peak:,.0f} MB", f"{self.exact} of {equations}"]


def ours(x, dt):
    return ti.fit(x, dt).coefficients()


def trained(x, dt):
    with tempfile.TemporaryDirectory() as folder:
        return ti.train(x, dt, default_root_dir=folder, enable_progress_bar=False).coefficients()


def theirs(x, dt, **options):
    from experiments import peer

    return peer.fit(np.asarray(x), dt, **options)


@contextmanager
def peak_memory():
    process, done, peak = psutil.Process(), Event(), [0]

    def watch():
        while True:
            memory = process.memory_info()
            peak[0] = max(peak[0], (memory.rss - getattr(memory, "shared", 0)) / 1e6)
            if done.wait(0.02):
                return

    (watcher := Thread(target=watch)).start()
    yield peak
    done.set()
    watcher.join()


def numpy_pass(x, dt):
    """The least that any method must do: the true terms, the rates, and their Gram matrix."""
    a, b, c = x.T
    columns = np.column_stack([a, b, c, a * b, a * c, np.gradient(x, dt, axis=0)])
    return {"gram": columns.T @ columns}


def ours_in_runs(x, dt):
    return ours(np.split(x, 100) if len(x) > 10**6 else x, dt)  # The warm-up stays whole.


def numpy_pass_in_runs(x, dt):
    return {"gram": sum(numpy_pass(run, dt)["gram"] for run in np.split(x, 100))}


def _measure(method, path, dt, truth, repeats):
    warnings.simplefilter("ignore")
    Patience.seconds = 0  # The kernels are compiled in the warm-up, and not while they are timed.
    method(noisy(LORENZ.record(500), 0.01), 0.01)
    x, times = np.load(path, mmap_mode="r"), []
    with peak_memory() as peak:
        for _ in range(repeats):
            start = time.perf_counter()
            found = method(x, dt)
            times.append(time.perf_counter() - start)
    return Measurement(float(np.median(times)), peak[0], exact_equations(found, truth))


def measure(method, x, dt, truth, repeats=1):
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
    ):
        np.save(path := Path(folder) / "x.npy", x)
        return pool.submit(_measure, method, path, dt, truth, repeats).result()


def plot(name, curves):
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for axes, field, label in zip(
        figure.subplots(1, 2), ["seconds", "peak"], ["seconds", "peak memory (MB)"], strict=True
    ):
        for method, points in curves.items():
            axes.loglog(
                list(points), [getattr(m, field) for m in points.values()], "o-", label=method
            )
        axes.set(xlabel=name, ylabel=label)
    axes.legend()
    figure.savefig(OUTPUT / f"scaling_{name}.png", dpi=110)


HEADER = ["time", "peak memory", "exact equations"]


def lorenz():
    arguments = noisy(LORENZ.record(), 0.01), 0.01, LORENZ.equations
    we, they = (
        measure(method, *arguments, 9) for method in (ours, partial(theirs, degree=5, weak=True))
    )
    rows = [
        ["torchisindy", *we.cells(3), f"{they.seconds / we.seconds:.1f}"],
        ["PySINDy weak form", *they.cells(3), 1],
    ]
    publish("scaling_lorenz", ["Lorenz", *HEADER, "speed"], rows)


def variables():
    we, they = {}, {}
    for count in (10, 20, 40, 100, 1000, 10_000):
        x, truth = lorenz96(count)
        arguments = noisy(x, 0.01 if count < 1000 else 0.05), 0.01, truth
        we[count] = measure(ours, *arguments, 49 if count <= 100 else 1)
        if count <= 40:
            peer = partial(theirs, degree=2, threshold=PEER_THRESHOLD)
            they[count] = measure(peer, *arguments, 49 if count == 10 else 3)
    rows = [
        [
            count,
            *m.cells(count),
            f"{m.seconds / they[40].seconds:.3g}",
            *(they[count].cells(count) if count in they else [""] * 3),
        ]
        for count, m in we.items()
    ]
    ratios = ["time over PySINDy's at 40"]
    publish(
        "scaling_variables", ["variables", *HEADER, *ratios, "PySINDy: time", *HEADER[1:]], rows
    )
    plot("variables", {"torchisindy, degree up to 5": we, "PySINDy, degree 2": they})


def network():
    rows = []
    for coupling, name in [(1, "linear"), (3, "cubic")]:
        for seed in range(3):
            runs, truth = oscillator_network(coupling=coupling, seed=seed)
            x = noisy(np.vstack(runs), 0.01, seed).reshape(np.shape(runs))
            rows.append([f"{name}, graph {seed}", *measure(ours, x, 0.02, truth).cells(100)])
    publish("scaling_network", ["coupling", *HEADER], rows)


def long_lorenz(samples):
    """`odeint` on plain floats is the quickest way that SciPy has to so long a record."""

    def rate(state, _):
        x, y, z = state.tolist()
        return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z

    return noisy(odeint(rate, LORENZ.x0, np.arange(samples) * 0.01, rtol=1e-8, atol=1e-8), 0.01)


def samples():
    x, we, they, bare = long_lorenz(10**7), {}, {}, {}
    for count in (10**4, 10**5, 10**6, 10**7):
        we[count] = measure(ours, x[:count], 0.01, LORENZ.equations, 3)
        if count <= 10**6:
            they[count] = measure(partial(theirs, degree=5), x[:count], 0.01, LORENZ.equations)
        bare[count] = measure(numpy_pass, x[:count], 0.01, {}, 3).seconds
    rows = [
        [
            f"{n:,}",
            *m.cells(3),
            f"{m.seconds / bare[n]:.1f}",
            *(they[n].cells(3) if n in they else [""] * 3),
        ]
        for n, m in we.items()
    ]
    split = measure(ours_in_runs, x, 0.01, LORENZ.equations, 3)
    passes = split.seconds / measure(numpy_pass_in_runs, x, 0.01, {}, 3).seconds
    rows.append(["the same, as 100 runs", *split.cells(3), f"{passes:.1f}", "", "", ""])
    publish(
        "scaling_samples",
        ["samples", *HEADER, "time over a NumPy pass", "PySINDy: time", *HEADER[1:]],
        rows,
    )
    plot("samples", {"torchisindy": we, "PySINDy, degree 5": they})


def train():
    x, truth = lorenz96(100)
    records = {
        "Lorenz": (noisy(LORENZ.record(), 0.01), 0.01, LORENZ.equations),
        "Lorenz-96, 100 variables": (noisy(x, 0.01), 0.01, truth),
    }
    rows = []
    for name, arguments in records.items():
        slow, quick = measure(trained, *arguments, 3), measure(ours, *arguments, 9)
        rows.append([name, *slow.cells(len(arguments[2])), f"{slow.seconds / quick.seconds:.0f}"])
    publish("scaling_train", ["`train`", *HEADER, "time over `fit`'s"], rows)


def main():
    parts = {part.__name__: part for part in (lorenz, variables, network, samples, train)}
    for name in chosen_parts(__doc__, list(parts)):
        parts[name]()


if __name__ == "__main__":
    main()
