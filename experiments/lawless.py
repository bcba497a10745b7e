"""Records with no law behind them: series that wander, drift or grow by themselves."""

from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter


def walks(rng, shape=(50, 3)):
    return rng.normal(size=shape).cumsum(0)


def drifts(rng, samples=100, width=10, noise=0.03):
    smooth = gaussian_filter1d(rng.normal(size=(3 * samples, 2)), width, axis=0)
    return smooth[samples:-samples] / smooth.std() + noise * rng.normal(size=(samples, 2))


# In each, no variable depends on another.
LAWLESS = {
    "random walks": walks,
    "walks with noise": lambda rng: walks(rng, (120, 2)) + rng.normal(size=(120, 2)),
    "walks with a trend": lambda rng: walks(rng) + np.outer(np.arange(50), rng.normal(size=3)),
    "growing economies": lambda rng: np.exp(0.02 * np.arange(50)[:, None] + 0.04 * walks(rng)),
    "integrated walks": lambda rng: walks(rng, (80, 2)).cumsum(0) + rng.normal(size=(80, 2)),
    "smooth drifts": drifts,
    "slow, clean drifts": partial(drifts, samples=70, width=12, noise=0.01),
    "red noise": lambda rng: lfilter([1], [1, -0.9], rng.normal(size=(150, 2)), axis=0),
    "white noise": lambda rng: 5 + rng.normal(size=(60, 3)),
    "twelve walks": partial(walks, shape=(200, 12)),
}
