"""Known physics with a trainable parameter, and an `ISINDy` that finds what it leaves out.

    python -m experiments.hybrid [--seeds 5]

A pendulum's gravity term is known but for its strength. Its friction is not known at all.
"""

import argparse
import logging

import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader

import torchisindy as ti
from experiments.systems import integrate, noisy

GRAVITY, FRICTION = 4.0, {"v": -0.2, "v^3": -0.05}
DT, RUNS, SAMPLES, NOISE = 0.05, 128, 40, 0.01


class Pendulum(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.gravity = nn.Parameter(torch.tensor(2.0))
        self.correction = ti.ISINDy(2, 1, names=["theta", "v"])

    def forward(self, state):
        theta, v = state.split(1, -1)
        return torch.cat([v, -self.gravity * theta.sin() + self.correction(state)], -1)

    def training_step(self, windows, _):
        return ti.weak_form_loss(self, windows, DT)

    def configure_optimizers(self):
        physics = {"params": [self.gravity], "lr": 0.1}
        return ti.ProximalAdam(
            [physics, {"params": self.correction.parameters(), "l1": 1e-3}], 0.01
        )


def measurements(seed):
    """Noisy states (runs, samples, variables). Some swings go over the top."""

    def rate(state):
        theta, v = state.T
        return np.stack(
            [v, -GRAVITY * np.sin(theta) + FRICTION["v"] * v + FRICTION["v^3"] * v**3], 1
        )

    starts = np.random.default_rng(seed).uniform(-3, 3, (RUNS, 2))
    clean = integrate(rate, starts, DT, SAMPLES).swapaxes(0, 1)
    return torch.tensor(noisy(clean.reshape(-1, 2), NOISE, seed)).view(clean.shape).float()


def run(seed):
    model = Pendulum()
    trainer = pl.Trainer(callbacks=[ti.ExpandPrune()], max_epochs=-1, devices=1, barebones=True)
    trainer.fit(model, DataLoader([measurements(seed)] * 100, batch_size=None))
    return model


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    seeds = parser.parse_args().seeds
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    print(f"truth:  gravity {GRAVITY:.3f}, friction {FRICTION}")
    for seed in range(seeds):
        model = run(seed)
        exact = model.correction.coefficients()["y0"].keys() == FRICTION.keys()
        verdict = "exact" if exact else "wrong terms"
        print(f"seed {seed}: gravity {model.gravity.item():.3f}, {model.correction} ({verdict})")


if __name__ == "__main__":
    main()
