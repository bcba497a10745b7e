"""Layers that share their loss with other things that train.

    python -m experiments.networks [--seeds 5] [NAME ...]

Each network makes its own data from torch's random stream, and knows the terms that it should find.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import nn

import torchisindy as ti
from experiments.running import one_thread, publish

NOISE = 0.02
DUFFING = {"x0", "x1", "x0^3"}


def duffing(x):
    return x[:, :1] - 0.3 * x[:, 1:2] - x[:, :1] ** 3


def noisy(y):
    return y + NOISE * torch.randn_like(y)


def perceptron(inputs, width=24):
    return nn.Sequential(nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, 1))


class Network(nn.Module):
    """A module whose `loss` is on all of its data, with the true terms of each output of `law`."""

    law: ti.ISINDy
    truth: list[set[str]]
    rate = 1e-2
    """The learning rate of the parameters that are in no `ISINDy`."""

    def loss(self):
        raise NotImplementedError

    def is_exact(self):
        return [set(terms) for terms in self.law.coefficients().values()] == self.truth


class Alone(Network):
    """Nothing else trains."""

    def __init__(self, samples=1024, **prior):
        super().__init__()
        self.x = torch.randn(samples, 2)
        self.y = noisy(duffing(self.x))
        self.law = ti.ISINDy(2, 1, **prior)
        self.truth = [DUFFING]

    def loss(self):
        return F.mse_loss(self.law(self.x), self.y)


class Perceptron(Alone):
    """A perceptron with the same inputs adds to the layer, and pays for what it adds."""

    rate = 2e-3

    def __init__(self):
        super().__init__(512)
        self.rest = perceptron(2)

    def loss(self):
        rest = self.rest(self.x)
        return F.mse_loss(self.law(self.x) + rest, self.y) + 0.2 * rest.square().mean()


class Offsets(Alone):
    """Each of 12 rigs has a learned offset, and works around a point of its own."""

    rate = 3e-2

    def __init__(self):
        super().__init__(1200)
        self.rigs = torch.arange(12).repeat(100)
        centres = torch.randn(12, 2)
        self.x = 0.6 * self.x + centres[self.rigs]
        self.y = noisy(duffing(self.x) + centres.prod(1, True)[self.rigs])
        self.offsets = nn.Parameter(torch.zeros(12, 1))

    def loss(self):
        return F.mse_loss(self.law(self.x) + self.offsets[self.rigs], self.y)


class Embedding(Alone):
    """Each of 12 rigs has its own stiffness, and the layer reads a learned code for the rig.

    A code is known only up to its origin, so the term `x0` may stay beside `x0*x2`.
    """

    rate = 3e-2

    def __init__(self):
        super().__init__(1200)
        self.rigs = torch.arange(12).repeat(100)
        stiffness = torch.linspace(-1, 1, 12)[self.rigs, None]
        self.y = noisy(duffing(self.x) + stiffness * self.x[:, :1])
        self.codes = nn.Embedding(12, 1)
        self.law = ti.ISINDy(3, 1)

    def loss(self):
        return F.mse_loss(self.law(torch.cat([self.x, self.codes(self.rigs)], 1)), self.y)

    def is_exact(self):
        return set(self.law.coefficients()["y0"]) - {"x0"} == {"x1", "x0^3", "x0*x2"}


class Velocities(Network):
    """Only positions are measured, and the velocity at which each rollout starts is learned."""

    rate = 3e-2

    def __init__(self):
        super().__init__()
        start, velocity = 3 * torch.rand(2, 96, 1) - 1.5
        self.start = start
        self.seen = self.positions(duffing, velocity) + 0.002 * torch.randn(96, 6)
        self.velocity = nn.Parameter(torch.zeros_like(velocity))
        self.law = ti.ISINDy(2, 1, max_degree=3)
        self.truth = [DUFFING]

    def positions(self, force, v):
        x = self.start
        path = []
        for _ in range(6):
            v = v + 0.15 * force(torch.cat([x, v], 1))
            x = x + 0.15 * v
            path.append(x)
        return torch.cat(path, 1)

    def loss(self):
        return F.mse_loss(self.positions(self.law, self.velocity), self.seen)


class Decoder(Alone):
    """A learned linear layer spreads the output over five channels."""

    def __init__(self):
        super().__init__()
        self.y = noisy(duffing(self.x) * torch.randn(5) + torch.randn(5))
        self.decoder = nn.Linear(1, 5)

    def loss(self):
        return F.mse_loss(self.decoder(self.law(self.x)), self.y)


class Softmax(Network):
    """The outputs are the logits of four classes, to all of which any term could be added."""

    def __init__(self):
        super().__init__()
        self.x = torch.randn(4096, 3)
        a, b, c = self.x.T
        logits = torch.stack([2 * a * c, 0 * a, -2 * b, 1.5 * c**2], 1)
        self.labels = torch.multinomial(logits.softmax(1), 1)[:, 0]
        self.law = ti.ISINDy(3, 4, max_degree=3)
        self.truth = [{"x0*x2"}, set(), {"x1"}, {"x2^2"}]

    def loss(self):
        return F.cross_entropy(self.law(self.x), self.labels)


class Product(Alone):
    """Two empty layers multiply each other, so neither has a gradient at first."""

    def __init__(self):
        super().__init__()
        self.z = torch.randn(1024, 1)
        self.y = noisy(duffing(self.x) * (1 + 0.5 * self.z**2))
        self.gain = ti.ISINDy(1)

    def loss(self):
        return F.mse_loss(self.law(self.x) * self.gain(self.z), self.y)

    def is_exact(self):
        return super().is_exact() and set(self.gain.coefficients()["x0"]) == {"1", "x0^2"}


class UnevenNoise(Alone):
    """The noise grows with the square of an input, and favours that input's powers by chance."""

    def __init__(self):
        super().__init__(4096)
        self.y = duffing(self.x) + 0.1 * self.x[:, :1] ** 2 * torch.randn(4096, 1)


NETWORKS = [Alone, Perceptron, Offsets, Embedding, Velocities, Decoder, Softmax, Product]
NETWORKS += [UnevenNoise]


class Effort(NamedTuple):
    steps: int
    replays: int


def learn(network, l1=1e-3, lr=1e-2, most_steps=8000, stage_steps=50, **options):
    """Train a `Network` in a plain loop until the search ends, and return the effort."""
    layers = [each for each in network.modules() if isinstance(each, ti.ISINDy)]
    groups = [{"params": list(layer.parameters()), "l1": l1} for layer in layers]
    grown = {parameter for group in groups for parameter in group["params"]}
    others = [each for each in network.parameters() if each not in grown]
    optimizer = ti.ProximalAdam([*groups, {"params": others, "lr": network.rate}], lr=lr)
    search = ti.ExpandPrune(stage_steps, **options)
    steps = replays = 0

    def replay():
        nonlocal replays
        replays += 1
        return network.loss()

    while not search.done and steps < most_steps:
        optimizer.zero_grad()
        loss = network.loss()
        loss.backward()
        optimizer.step()
        search.step(network, optimizer, replay, loss)
        steps += 1
    return Effort(steps, replays)


def run(kind, seed):
    torch.manual_seed(seed)
    network = kind()
    effort = learn(network)
    return network.is_exact(), bool(network.law.report.warnings), *effort


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="the networks to run; all by default")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    kinds = [kind for kind in NETWORKS if kind.__name__ in (arguments.names or [kind.__name__])]
    seeds = range(arguments.seeds)
    rows = []
    with ProcessPoolExecutor(2, get_context("spawn"), one_thread) as pool:
        for kind in kinds:
            exact, warned, steps, replays = zip(
                *pool.map(run, [kind] * len(seeds), seeds), strict=True
            )
            silent = sum(not (right or warns) for right, warns in zip(exact, warned, strict=True))
            means = [round(sum(counts) / len(seeds)) for counts in (steps, replays)]
            rows.append(
                [kind.__name__, f"{sum(exact)} of {len(seeds)}", sum(warned), silent, *means]
            )
    header = ["network", "exact", "with a warning", "wrong without one", "steps", "replays"]
    publish("networks", header, rows)


if __name__ == "__main__":
    main()
