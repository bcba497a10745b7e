"""A user's module, its data, and ways to watch it train."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, TensorDataset

import torchisindy as ti

ROOT = Path(__file__).parents[2]
CUBIC = {"x0": {"x1": -1.0, "x0^3": 1.0}, "x1": {"1": 1.0, "x0*x1": 0.5}}
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
UNLOGGED = {"logger": False, "enable_checkpointing": False}


def cubic(samples=4096, noise=0.01):
    x, errors = torch.randn(2, samples, 2, generator=torch.Generator().manual_seed(0))
    return x, ti.ISINDy.from_equations(CUBIC).float()(x).detach() + noise * errors


def whole(*batch, steps=25):
    """An epoch of `steps` steps on all of the data."""
    return DataLoader([batch or cubic()] * steps, batch_size=None)


def batches(*tensors, size=1024):
    return DataLoader(TensorDataset(*(tensors or cubic())), batch_size=size)


class Mine(pl.LightningModule):
    def __init__(self, loss=F.mse_loss, l1=1e-3, lr=1e-2):
        super().__init__()
        self.dynamics = ti.ISINDy(2, max_degree=3)
        self.loss, self.l1, self.lr = loss, l1, lr

    def training_step(self, batch, _):
        return self.loss(self.dynamics(batch[0]), batch[1])

    def configure_optimizers(self):
        ours = list(self.dynamics.parameters())
        others = [p for p in self.parameters() if all(p is not own for own in ours)]
        return ti.ProximalAdam([{"params": ours, "l1": self.l1}, {"params": others}], lr=self.lr)


def trainer(*callbacks, steps=25, stop=True, **options):
    """The cap on steps turns a search that would never end into a failure."""
    options = QUIET | UNLOGGED | {"max_steps": 2000} | options
    return pl.Trainer(callbacks=[ti.ExpandPrune(steps, stop), *callbacks], **options)


def grow(module, loader=None, *callbacks, ckpt_path=None, **options):
    """Train to the end of the search, and give the Trainer."""
    running = trainer(*callbacks, **options)
    running.fit(module, whole() if loader is None else loader, ckpt_path=ckpt_path)
    assert running.callbacks[0].done or running.world_size > 1  # Spawned ranks keep their own.
    return running


def plain_loop(module, optimizer, closure, backward=torch.Tensor.backward):
    """Train without a Trainer, to the end of the search."""
    search = ti.ExpandPrune(25)
    for _ in range(4000):
        optimizer.zero_grad()
        loss = closure()
        backward(loss)
        optimizer.step()
        search.step(module, optimizer, closure, loss)
        if search.done:
            return
    raise AssertionError("the search did not end")


def train(*args, **options):
    """`ti.train` without logs, and with its doubts left in the report."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ti.FitWarning)
        return ti.train(*args, **QUIET | UNLOGGED | options)


class Each(pl.Callback):
    """Calls `action(trainer, module)` after every step."""

    def __init__(self, action):
        self.action = action

    def on_train_batch_end(self, trainer, module, *_):
        self.action(trainer, module)


class Widths(pl.Callback):
    """The widths that the first parameter had at each step."""

    def __init__(self):
        self.seen = []

    def on_train_batch_end(self, trainer, module, *_):
        self.seen.append(next(module.parameters()).shape[1])


def python(*arguments, **variables):
    """Start an interpreter that can import the tests, with any sockets on the loopback."""
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    variables |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0", "GLOO_SOCKET_IFNAME": loopback}
    variables |= {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    return subprocess.Popen(
        [sys.executable, *arguments],
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def output(process, patience=240):
    """What a process printed. If it hangs, it is ended with its children."""
    try:
        out, err = process.communicate(timeout=patience)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, 9)
        out, err = process.communicate()
    assert process.returncode == 0, err[-4000:]
    return out
