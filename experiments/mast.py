"""A law beside a neural network: the spring of a mast, and the wind that shakes it.

    python -m experiments.mast [--seeds 1] [--folder .]
    tensorboard --logdir lightning_logs --host 127.0.0.1

The mast's acceleration is a sparse law of its deflection x and velocity v, plus the force of the
wind. That force is some function of four pressure taps, and is left to a perceptron.
"""

import argparse
import logging

import numpy as np
import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from scipy.ndimage import gaussian_filter1d
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchisindy as ti

LAW = {"x": -1.0, "v": -0.4, "x^3": -0.5}
DT, SAMPLES, TAPS, NOISE = 0.1, 8192, 4, 0.05


class Mast(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.spring = ti.ISINDy(2, 1, names=["x", "v"])
        self.wind = nn.Sequential(nn.Linear(TAPS, 32), nn.Tanh(), nn.Linear(32, 1))

    def training_step(self, batch, _):
        state, pressures, acceleration = batch
        return F.mse_loss(self.spring(state) + self.wind(pressures), acceleration)

    def configure_optimizers(self):
        spring = {"params": self.spring.parameters(), "l1": 1e-3}
        wind = {"params": self.wind.parameters(), "weight_decay": 0.01}
        return ti.ProximalAdam([spring, wind], lr=1e-2)


def measurements(seed):
    """Return the states, the pressures and the noisy accelerations of one long record.

    The wind moves the mast, so a law fitted alone would take some of the wind for its own.
    """
    rng = np.random.default_rng(seed)
    pressures = gaussian_filter1d(rng.normal(size=(SAMPLES, TAPS)), 5, axis=0)
    pressures /= pressures.std(0)
    a, b, c, d = pressures.T
    wind = np.tanh(a + b) + 0.7 * np.tanh(2 * c - d + 1)
    x = v = 0.0
    states, accelerations = [], []
    for force in wind:
        acceleration = LAW["x"] * x + LAW["v"] * v + LAW["x^3"] * x**3 + force
        states.append([x, v])
        accelerations.append([acceleration + NOISE * rng.normal()])
        v += DT * acceleration
        x += DT * v
    columns = (np.array(each) for each in (states, pressures, accelerations))
    return TensorDataset(*(torch.from_numpy(each).float() for each in columns))


def run(seed, folder):
    torch.manual_seed(seed)
    mast = Mast()
    trainer = pl.Trainer(
        callbacks=[ti.ExpandPrune()],
        max_epochs=-1,
        devices=1,
        default_root_dir=folder,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(mast, DataLoader(measurements(seed), batch_size=256, shuffle=True))
    return mast, trainer.global_step


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--folder", default=".", help="where the logs go")
    arguments = parser.parse_args()
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    print(f"truth: {LAW}")
    for seed in range(arguments.seeds):
        mast, steps = run(seed, arguments.folder)
        exact = mast.spring.coefficients()["y0"].keys() == LAW.keys()
        verdict = "exact" if exact else "wrong terms"
        print(f"seed {seed}: {mast.spring} ({verdict}, after {steps:,} steps)")


if __name__ == "__main__":
    main()
