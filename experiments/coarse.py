"""Records too coarse to read rates from: `train` with a horizon, beside plain `fit`.

python -m experiments.coarse
"""

import tempfile
import time
import warnings

import numpy as np

import torchisindy as ti
from experiments.running import publish
from experiments.systems import LORENZ, System, exact_equations, noisy

HORIZON = 2


def van_der_pol(mu, period):
    equations = {"x0": {"x1": 1.0}, "x1": {"x0": -1.0, "x1": mu, "x0^2*x1": -mu}}
    return System(equations, [2, 0], period / 8)


def records(seed=0):
    """Each system's name, equations, step, and runs with 0.5% noise."""
    rng = np.random.default_rng(seed)
    on_attractor, in_plane = rng.choice(LORENZ.record(2000), 5), rng.uniform(-3, 3, (10, 2))
    for name, system, starts, samples in [
        ("Lorenz, step 0.1", System(LORENZ.equations, LORENZ.x0, 0.1), on_attractor, 100),
        ("Van der Pol, mu 1, 8 samples a period", van_der_pol(1.0, 6.663), in_plane, 25),
        ("Van der Pol, mu 2, 8 samples a period", van_der_pol(2.0, 7.630), in_plane, 25),
    ]:
        runs = [
            noisy(system.record(samples, x0=x0), 0.005, [seed, i]) for i, x0 in enumerate(starts)
        ]
        yield name, system.equations, system.dt, runs


def cells(model, truth):
    found = model.coefficients()
    worst = max(abs(found[n].get(t, 0) / c - 1) for n in truth for t, c in truth[n].items())
    return [f"{exact_equations(found, truth)} of {len(truth)}", f"{worst:.2%}"]


def main():
    warnings.simplefilter("ignore", ti.FitWarning)
    rows = []
    for name, truth, dt, runs in records():
        plain, start = ti.fit(runs, dt), time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            model = ti.train(runs, dt, horizon=HORIZON, default_root_dir=folder)
        print(f"{name}\nfit:\n{plain}\ntrain, horizon {HORIZON}:\n{model}\n")
        rows.append(
            [
                name,
                *cells(plain, truth),
                *cells(model, truth),
                f"{time.perf_counter() - start:.0f} s",
            ]
        )
    columns = ["`fit`: exact", "worst coefficient", "`horizon`: exact", "worst coefficient", "time"]
    publish("coarse", ["", *columns], rows)


if __name__ == "__main__":
    main()
