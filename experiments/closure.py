"""A missing term of a PDE, grown under Lightning through a differentiable solver.

    python -m experiments.closure

The advection in Burgers' equation is known. A `PDE` layer learns the rest, diffusion and a cubic
sink, from pairs of noisy frames.
"""

import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, TensorDataset
from torchdiffeq import odeint

import torchisindy as ti
from experiments.fields import random_field
from experiments.running import quietly

SPACE, TIMES = {"x": 2 * torch.pi / 32}, torch.tensor([0, 0.05])
KNOWN, MISSING = "-u*u_x", {"u_xx": 0.1, "u^3": -0.5}


class Closure(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.known = ti.PDE.from_equations({"u": KNOWN}, SPACE).float().requires_grad_(False)
        self.closure = ti.PDE("u", SPACE, max_degree=3, max_derivative=2)

    def training_step(self, batch, _):
        path = odeint(lambda _, u: self.known(u) + self.closure(u), batch[0], TIMES, method="rk4")
        return 100 * F.mse_loss(path[-1], batch[1])

    def configure_optimizers(self):
        return ti.ProximalAdam(self.closure.parameters(), lr=1e-2, l1=1e-3)


def learn(seed=0):
    torch.manual_seed(seed)
    true = ti.PDE.from_equations({"u": MISSING | {KNOWN: 1}}, SPACE).float().requires_grad_(False)
    before = torch.stack([torch.tensor(random_field([32], 3, k)).float()[None] for k in range(64)])
    after = odeint(lambda _, u: true(u), before, TIMES)[-1] + 1e-3 * torch.randn_like(before)
    module, batches = Closure(), DataLoader(TensorDataset(before, after), batch_size=64)
    pl.Trainer(callbacks=[ti.ExpandPrune()], max_steps=600, barebones=True).fit(module, batches)
    return module.closure


if __name__ == "__main__":
    quietly()
    print(layer := learn(), layer.report, sep="\n")
