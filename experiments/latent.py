"""An autoencoder whose latent equations grow and are pruned as it trains.

    python -m experiments.latent [grown] [full]

A Van der Pol oscillator is seen only through 64 noisy, nonlinear channels. For comparison, the
same autoencoder is trained with the whole cubic dictionary in place from the start.

The loss is the reconstruction error plus `weak_form_loss` on the latent states. These make it
dependable:

- Batch normalisation with a frozen gain pins each state's variance, or the encoder would shrink the
  latent space to dodge the L1 penalty. Its bias stays free, so the origin can move to where the
  equations are sparsest.
- The networks start as a projection on two principal components, since a random start tangles the
  latent space.
- The dynamics' gradient reaches the encoder only gradually, over 1,500 steps, or the encoder would
  fold the latent space to please early, wrong equations.
- With `stop=False` the survivors train on until the networks have settled.

An encoder adapts slowly, so the 5,600 steps leave room for only one or two trials, and the report
warns that other terms were not tested.
"""

import time
from concurrent.futures import ProcessPoolExecutor
from itertools import combinations_with_replacement

import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader

import torchisindy as ti
from experiments.running import chosen_parts, publish, quietly
from experiments.systems import integrate, noisy

DT, PERIOD, CHANNELS, COMPONENTS = 0.2, 6.66, 64, 12
STEPS, STAGE_STEPS, RAMP_STEPS = 5600, 400, 1500
L1 = 2e-3


def observations(seed, runs, samples):
    """The channels (runs, samples, channels) of runs from random starts: clean, and measured."""
    lift = np.random.default_rng(0)
    weights, biases = lift.normal(0, 0.5, (2, CHANNELS)), lift.normal(0, 0.5, CHANNELS)

    def rate(state):
        x, v = state.T
        return np.stack([v, (1 - x**2) * v - x], axis=1)

    # Starts keep clear of the unstable origin, where noise alone would decide the later phase.
    radius, angle = np.random.default_rng(seed).uniform([0.75, 0], [3, 2 * np.pi], (runs, 2)).T
    starts = np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=1)
    clean = np.tanh(integrate(rate, starts, DT, samples).swapaxes(0, 1) @ weights + biases)
    measured = noisy(clean.reshape(-1, CHANNELS), 0.01, seed).reshape(clean.shape)
    return torch.tensor(clean).float(), torch.tensor(measured).float()


class Components:
    """The channels' leading principal components, scaled halfway to equal sizes."""

    def __init__(self, channels):
        samples = channels.flatten(0, 1)
        self.mean = samples.mean(0)
        _, sizes, axes = torch.linalg.svd(samples - self.mean, full_matrices=False)
        self.axes = axes[:COMPONENTS]
        self.scale = (sizes[:COMPONENTS] * sizes[0] / len(samples)).sqrt()

    def of(self, channels):
        return (channels - self.mean) @ self.axes.T / self.scale

    def restore(self, components):
        return self.mean + components * self.scale @ self.axes


class Residual(nn.Module):
    """Starts by passing the first two coordinates on, which no seed can tangle."""

    def __init__(self, inputs, outputs, hidden=32):
        super().__init__()
        self.linear = nn.Linear(inputs, outputs)
        self.network = nn.Sequential(
            nn.Linear(inputs, hidden),
            nn.SiLU(),
            nn.Linear(hidden, hidden),
            nn.SiLU(),
            nn.Linear(hidden, outputs, bias=False),
        )
        nn.init.eye_(self.linear.weight)
        nn.init.zeros_(self.linear.bias)
        nn.init.zeros_(self.network[-1].weight)

    def forward(self, x):
        return self.linear(x) + self.network(x)


class Autoencoder(pl.LightningModule):
    def __init__(self, dynamics):
        super().__init__()
        self.encoder, self.decoder = Residual(COMPONENTS, 2), Residual(2, COMPONENTS)
        # With its variance pinned, the latent space cannot shrink or swell to dodge the penalty.
        # Its origin stays free to move to where the equations are sparsest.
        self.normalise = nn.BatchNorm1d(2)
        self.normalise.weight.requires_grad_(False)
        self.dynamics = dynamics

    def encode(self, x):
        return self.normalise(self.encoder(x).reshape(-1, 2)).view(*x.shape[:-1], 2)

    def training_step(self, x, _):
        z = self.encode(x)
        reconstruction = (self.decoder(z) - x).square().mean()
        # Early equations are wrong, and the encoder would fold the latent space to please them.
        z = z.detach().lerp(z, min(self.global_step / RAMP_STEPS, 1.0) ** 2)
        return reconstruction + ti.weak_form_loss(self.dynamics, z, DT)

    def configure_optimizers(self):
        networks = [*self.encoder.parameters(), *self.decoder.parameters(), self.normalise.bias]
        groups = [{"params": networks}, {"params": self.dynamics.parameters(), "l1": L1}]
        optimizer = ti.ProximalAdam(groups, lr=1e-2)
        schedule = torch.optim.lr_scheduler.CosineAnnealingWarmRestarts(optimizer, STAGE_STEPS)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


class LiftPenalty(pl.Callback):
    """For the fixed dictionary: freeze its zeros halfway, and train the rest without a penalty."""

    def on_train_batch_start(self, trainer, module, *_):
        if trainer.global_step == STEPS // 2:
            survivors = module.dynamics.head.weight != 0
            module.dynamics.head.weight.register_hook(lambda gradient: gradient * survivors)
            trainer.optimizers[0].param_groups[1]["l1"] = 0.0
            trainer.optimizers[0].state.pop(module.dynamics.head.weight)


def grown():
    return ti.ISINDy(2, names=["a", "b"], max_degree=3), ti.ExpandPrune(STAGE_STEPS, stop=False)


def full():
    terms = ["*".join(t) or "1" for d in range(4) for t in combinations_with_replacement("ab", d)]
    equations = {name: dict.fromkeys(terms, 1e-6) for name in "ab"}
    return ti.ISINDy.from_equations(equations).float(), LiftPenalty()


def run(dictionary, seed):
    """Train one model. Gives its equations, its R^2 over three unseen periods, and the seconds."""
    torch.manual_seed(seed)
    started = time.perf_counter()
    _, channels = observations(seed, runs=64, samples=24)
    components, (dynamics, callback) = Components(channels), dictionary()
    model = Autoencoder(dynamics)
    trainer = pl.Trainer(callbacks=[callback], max_steps=STEPS, accelerator="cpu", barebones=True)
    trainer.fit(model, DataLoader([components.of(channels)], batch_size=None))

    times = np.arange(round(3 * PERIOD / DT) + 1) * DT
    truth, channels = observations(seed + 1000, runs=20, samples=len(times))
    with torch.no_grad():
        start = model.eval().encode(components.of(channels[:, 0]))
        forecast = components.restore(model.decoder(dynamics.simulate(start, times)))
    r_squared = 1 - (forecast - truth).square().sum() / (truth - truth.mean((0, 1))).square().sum()
    print(f"{dictionary.__name__}, seed {seed}:\n{dynamics}\n", flush=True)
    return dynamics.coefficients(), float(r_squared), time.perf_counter() - started


def main():
    dictionaries = {part.__name__: part for part in (grown, full)}
    header, rows = ["seed"], [[seed] for seed in range(10)]
    with ProcessPoolExecutor(initializer=quietly) as pool:
        for name in chosen_parts(__doc__, list(dictionaries)):
            header += [f"{name}: terms", "R^2", "time"]
            results = pool.map(run, [dictionaries[name]] * len(rows), range(len(rows)))
            for row, (found, r_squared, seconds) in zip(rows, results, strict=True):
                row += [sum(map(len, found.values())), f"{r_squared:.3f}", f"{seconds:.0f} s"]
    publish("latent", header, rows)


if __name__ == "__main__":
    main()
