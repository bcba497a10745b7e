"""Simulated studies: subjects with their own rates, doses, and runs that are all alike."""

import numpy as np
import pandas as pd
from scipy.integrate import odeint

SCHEDULE = (0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 24)
# The typical rates of absorption and of elimination, and the volume.
DRUG = np.array([1.2, 0.15, 30.0])


def solve(rates, start, t):
    """`rates` takes the states as separate arguments."""
    return odeint(lambda state, _: rates(*state), start, t, rtol=1e-11, atol=1e-13)


def wells(count, spread=0.2, samples=25, seed=0):
    """Return logistic growth curves, their step, and each one's own rate."""
    rng = np.random.default_rng(seed)
    t = np.linspace(0, 12, samples)
    own = np.array([0.9, 1.2]) * np.exp(spread * rng.normal(size=(count, 2)))
    curves = [capacity / (1 + (capacity / 0.03 - 1) * np.exp(-r * t)) for r, capacity in own]
    return [curve[:, None] + rng.normal(0, 0.01, (samples, 1)) for curve in curves], t[1], own[:, 0]


def concentration(t, doses, amount, absorption, elimination, volume):
    """Return that of a drug in the blood. With no `absorption` it is injected there."""
    since = np.subtract.outer(np.asarray(t, float), doses)
    level = np.exp(-elimination * since.clip(0))
    if absorption:
        level = level - np.exp(-absorption * since.clip(0))
        level *= absorption / (absorption - elimination)
    return amount / volume * (level * (since > 0)).sum(-1)


def trial(subjects, oral=True, doses=(0.0,), times=SCHEDULE, spread=0.3, seed=0):
    """Return a pharmacometric table with 8% noise. A sample at a dose's time comes before it."""
    rng = np.random.default_rng(seed)
    rows = []
    for subject in range(1, subjects + 1):
        absorption, elimination, volume = DRUG * np.exp(spread * rng.normal(size=3))
        amount = rng.choice([100, 200])
        values = concentration(times, doses, amount, absorption * oral, elimination, volume)
        values *= 1 + 0.08 * rng.normal(size=len(times))
        events = [(subject, t, value, np.nan, 0, 0) for t, value in zip(times, values, strict=True)]
        events += [(subject, t, np.nan, amount, 1, 1) for t in doses]
        rows += sorted(events, key=lambda event: event[1])
    return pd.DataFrame(rows, columns=["ID", "TIME", "DV", "AMT", "EVID", "MDV"])
