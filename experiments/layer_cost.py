"""What a layer costs in a network: its search against its width, and its optimizer against Adam.

    python -m experiments.layer_cost [width] [optimizer]

Without a GPU, tensor operations stand for kernel launches, and reads of a value on the host stand
for synchronisations.
"""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torchisindy as ti
from experiments.running import chosen_parts, publish
from experiments.scaling import peak_memory

SAMPLES = 2048


def ring(inputs):
    """Return states, the noisy rates of Lorenz-96 at them, and the true terms."""
    x = torch.randn(SAMPLES, inputs)
    rates = (x.roll(-1, 1) - x.roll(2, 1)) * x.roll(1, 1) - x + 8
    truth = []
    for i in range(inputs):
        products = [sorted([(i - 1) % inputs, (i + k) % inputs]) for k in (1, -2)]
        truth.append({(), (i,), *map(tuple, products)})
    return x, rates + 0.05 * torch.randn_like(x), truth


def search_at(inputs):
    """Return the exact equations, the steps, and the seconds in training and in the search."""
    torch.manual_seed(0)
    x, y, truth = ring(inputs)
    layer = ti.ISINDy(inputs)
    optimizer = ti.ProximalAdam(layer.parameters(), lr=1e-2, l1=1e-3)
    search = ti.ExpandPrune(50)
    steps = training = searching = 0

    def closure():
        return F.mse_loss(layer(x), y)

    while not search.done:
        start = time.perf_counter()
        optimizer.zero_grad()
        loss = closure()
        loss.backward()
        optimizer.step()
        stepped = time.perf_counter()
        search.step(layer, optimizer, closure, loss)
        training += stepped - start
        searching += time.perf_counter() - stepped
        steps += 1
    exact = sum(set(found) == terms for found, terms in zip(layer.equations(), truth, strict=True))
    return exact, steps, training, searching


def _width_row(inputs):
    search_at(5)  # Warm up.
    with peak_memory() as peak:
        exact, steps, training, searching = search_at(inputs)
    total = training + searching
    cost = [f"{total:.3g} s", f"{training / total:.0%}", f"{peak[0]:,.0f} MB"]
    return [f"{inputs:,}", f"{exact:,}", steps, *cost]


def width():
    rows = []
    for inputs in (30, 100, 300, 1000):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            rows.append(pool.submit(_width_row, inputs).result())
    header = ["inputs", "exact equations", "steps", "time", "of it in training", "peak memory"]
    publish("layer_width", header, rows)


class Operations(TorchDispatchMode):
    """While it is open, it counts tensor operations, and those that bring a value to the host."""

    def __init__(self):
        super().__init__()
        self.count = 0
        self.reads = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += operation.namespace == "aten"
        self.reads += operation is torch.ops.aten._local_scalar_dense.default
        return operation(*args, **kwargs or {})


def operations_of_a_step(kind, **options):
    """Count an optimizer's step on ten linear layers and an `ISINDy`, after a first one."""
    network = nn.Sequential(*(nn.Linear(16, 16) for _ in range(10)), ti.ISINDy(16))
    optimizer = kind(network.parameters(), **options)
    network(torch.randn(8, 16)).sum().backward()
    optimizer.step()
    with Operations() as operations:
        optimizer.step()
    return operations


def optimizer():
    rows = []
    for name, kind, options in [
        ("`torch.optim.Adam`", torch.optim.Adam, {}),
        ("`ProximalAdam`", ti.ProximalAdam, {}),
        ("`ProximalAdam` with `l1`", ti.ProximalAdam, {"l1": 1e-3}),
    ]:
        together, singly = (operations_of_a_step(kind, foreach=f, **options) for f in (True, False))
        rows.append([name, together.count, singly.count, together.reads])
    header = ["one step of", "operations", "without `foreach`", "values read on the host"]
    publish("layer_optimizer", header, rows)


def main():
    parts = {part.__name__: part for part in (width, optimizer)}
    for name in chosen_parts(__doc__, list(parts)):
        parts[name]()


if __name__ == "__main__":
    main()
