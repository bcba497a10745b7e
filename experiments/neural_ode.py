"""Polynomial systems trained as neural ODEs under `ExpandPrune`, at three penalties.

    python -m experiments.neural_ode [--seed 0] [--adjoint] [SYSTEM...]

A layer that starts empty learns from 1,024 runs of five samples with a noise of 0.005, through
torchdiffeq's RK4. The loss is 100 times the mean squared error of the rollouts.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from typing import NamedTuple

import pytorch_lightning as pl
import torch
import torchdiffeq
from torch.utils.data import DataLoader

import torchisindy as ti
from experiments.running import publish, quietly
from experiments.systems import exact_equations

PENALTIES = (1e-4, 1e-3, 1e-2)
RUNS, SAMPLES, NOISE, BATCH, STEPS = 1024, 5, 0.005, 128, 1500


class Flow(NamedTuple):
    equations: dict[str, str]
    low: float = -2.0
    high: float = 2.0
    """Starts are uniform between these."""
    dt: float = 0.1


SYSTEMS = {
    "logistic": Flow({"x": "x - 0.5*x^2"}, 0, 4),
    "double well": Flow({"x": "x - x^3"}),
    "damped spring": Flow({"x": "y", "y": "-2*x - 0.1*y"}),
    "Van der Pol": Flow({"x": "y", "y": "-x + y - x^2*y"}),
    "Duffing": Flow({"x": "y", "y": "x - 0.2*y - x^3"}),
    "Lotka-Volterra": Flow({"x": "1.5*x - x*y", "y": "-2*y + x*y"}, 0.2, 4),
    "FitzHugh-Nagumo": Flow({"x": "0.5 + x - y - x^3/3", "y": "0.056 + 0.08*x - 0.064*y"}),
    "Hopf": Flow({"x": "0.5*x - y - x^3 - x*y^2", "y": "x + 0.5*y - x^2*y - y^3"}, -1.2, 1.2),
    "Brusselator": Flow({"x": "1 - 3*x + x^2*y", "y": "2*x - x^2*y"}, 0, 2, 0.05),
    "quintic oscillator": Flow({"x": "y", "y": "-x - 0.3*y - 0.2*x^5"}, dt=0.05),
    "Rossler": Flow({"x": "-y - z", "y": "x + 0.2*y", "z": "0.2 - 5.7*z + x*z"}, dt=0.05),
    "Lorenz": Flow({"x": "10*(y - x)", "y": "28*x - y - x*z", "z": "x*y - 8/3*z"}, -10, 10, 0.01),
}


class NeuralODE(pl.LightningModule):
    def __init__(self, names, times, l1, adjoint):
        super().__init__()
        self.field = ti.ISINDy(len(names), names=names)
        self.times, self.l1, self.integrate = times, l1, torchdiffeq.odeint
        if adjoint:
            weights = tuple(self.field.parameters())
            self.integrate = partial(torchdiffeq.odeint_adjoint, adjoint_params=weights)

    def training_step(self, runs, _):
        path = self.integrate(lambda _, x: self.field(x), runs[:, 0], self.times, method="rk4")
        return 100 * (path.transpose(0, 1) - runs).square().mean()

    def configure_optimizers(self):
        return ti.ProximalAdam(self.field.parameters(), lr=1e-2, l1=self.l1)


def run(name, l1, seed=0, adjoint=False):
    """Whether the terms are exact, whether there was a warning, the steps and the seconds."""
    torch.manual_seed(seed)
    flow, started = SYSTEMS[name], time.perf_counter()
    truth = ti.ISINDy.from_equations(flow.equations).float().requires_grad_(False)
    times = flow.dt * torch.arange(SAMPLES)
    starts = torch.empty(RUNS, len(flow.equations)).uniform_(flow.low, flow.high)
    runs = torchdiffeq.odeint(lambda _, x: truth(x), starts, times).transpose(0, 1)
    module = NeuralODE(list(flow.equations), times, l1, adjoint)
    trainer = pl.Trainer(
        callbacks=[ti.ExpandPrune()], max_steps=STEPS, accelerator="cpu", barebones=True
    )
    trainer.fit(module, DataLoader(runs + NOISE * torch.randn_like(runs), BATCH, shuffle=True))
    found, doubts = module.field.coefficients(), module.field.report.warnings
    exact = exact_equations(found, truth.coefficients()) == len(found)
    if doubts or not exact:
        print(f"{name}, l1 {l1:g}:", module.field, *doubts, "", sep="\n", flush=True)
    return exact, bool(doubts), trainer.global_step, time.perf_counter() - started


def cell(exact, warned, steps, seconds):
    return f"{'exact' if exact else 'wrong'}{', warned' * warned}: {steps} steps, {seconds:.0f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("systems", nargs="*", help=f"any of {', '.join(SYSTEMS)}; all by default")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--adjoint", action="store_true", help="use odeint_adjoint")
    options = parser.parse_args()
    names = options.systems or list(SYSTEMS)
    if unknown := set(names) - set(SYSTEMS):
        parser.error(f"there is no system {unknown.pop()!r}")
    cases = list(product(names, PENALTIES))
    with ProcessPoolExecutor(initializer=quietly) as pool:
        each = partial(run, seed=options.seed, adjoint=options.adjoint)
        results = dict(zip(cases, pool.map(each, *zip(*cases, strict=True)), strict=True))
    rows = [[name, *(cell(*results[name, l1]) for l1 in PENALTIES)] for name in names]
    publish("neural_ode", ["", *(f"`l1` {l1:g}" for l1 in PENALTIES)], rows)
    silent = sum(not exact and not warned for exact, warned, *_ in results.values())
    exact = sum(result[0] for result in results.values())
    print(f"{exact} of {len(cases)} runs are exact. {silent} wrong ones have no warning.")


if __name__ == "__main__":
    main()
