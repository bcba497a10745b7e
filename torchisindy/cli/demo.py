"""`torchisindy demo`."""

import shlex
import sys
from pathlib import Path

import numpy as np

import torchisindy as ti
from torchisindy.cli.console import remark
from torchisindy.cli.fitting import RootDir

SAMPLES, STEP, NOISE = 5000, 0.01, 0.01


def demo(default_root_dir: RootDir = Path()) -> None:
    """Train on a generated, noisy record of the Lorenz system."""
    remark(f"Training on {SAMPLES:,} samples of the Lorenz system, with {NOISE:.0%} noise.")
    model = ti.train(_record(), t=STEP, names=["x", "y", "z"], default_root_dir=default_root_dir)
    print(model, flush=True)
    logs = str(default_root_dir.resolve() / "lightning_logs")
    command = [sys.executable, "-m", "tensorboard.main", "--logdir", logs, "--host", "127.0.0.1"]
    remark("\nThe true equations are x' = 10*(y - x), y' = 28*x - y - x*z, z' = x*y - 8/3*z.")
    remark("To see the training in TensorBoard, run this and open http://127.0.0.1:6006/")
    remark(f"  {shlex.join(command)}")


def _record() -> np.ndarray:
    from scipy.integrate import odeint

    def rate(state: np.ndarray, _: float) -> list[float]:
        x, y, z = state
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    clean = odeint(rate, [-8, 7, 27], STEP * np.arange(SAMPLES), rtol=1e-10, atol=1e-12)
    return clean + NOISE * clean.std(0) * np.random.default_rng(0).standard_normal(clean.shape)
