"""Short, noisy records of textbook systems: `fit` beside PySINDy.

python -m experiments.textbook
"""

import json
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import sympy

import torchisindy as ti
from experiments import peer
from experiments.running import one_thread, publish

# 32 systems of ODEBench (d'Ascoli and others, 2024, MIT licence), with two starts each.
TABLE = json.loads((Path(__file__).parent / "data/odebench.json").read_text())
TIMES, LEVELS = np.linspace(0, 10, 150), (0, 0.01, 0.05)


def path(rates, start):
    """By SciPy, so that neither side is judged by its own integrator. NaN where it fails."""
    from scipy.integrate import odeint

    with warnings.catch_warnings(action="ignore"):
        x, info = odeint(
            rates, start, TIMES, rtol=1e-11, atol=1e-13, tfirst=True, full_output=True, mxstep=3000
        )
    return x if info["message"].startswith("Integration successful") else x * np.nan


def rates_of(number):
    sides = [sympy.sympify(side) for side in TABLE[number]["equations"]]
    return sympy.lambdify([sympy.Symbol("t"), sympy.symbols(f"x0:{len(sides)}")], sides)


@cache
def system(number):
    """Its two runs, and its terms if it is polynomial."""
    sides = [sympy.sympify(side) for side in TABLE[number]["equations"]]
    states = sympy.symbols(f"x0:{len(sides)}")
    rates = rates_of(number)
    polynomial = all(side.is_polynomial(*states) for side in sides)
    return [path(rates, start) for start in TABLE[number]["starts"]], polynomial and terms(sides)


def terms(sides):
    states = sympy.symbols(f"x0:{len(sides)}")
    return [set(sympy.Poly(side, *states).monoms()) for side in sides]


def unexplained(model, run):
    misses = np.square(path(model.to_numpy(), run[0]) - run).sum()
    return np.nan_to_num(misses / np.square(run - run.mean(0)).sum(), nan=np.inf)


def by_pysindy(x):
    models = map(ti.ISINDy.from_equations, peer.short_fits(x, TIMES[1]))
    return min(models, key=lambda model: unexplained(model, x))


def by_fit(x):
    return ti.fit(x, TIMES[1])


def outcome(case):
    """Whether the model redraws its run, follows the other, and is exact. Then the seconds."""
    method, level, number = case
    runs, truth = system(number)
    noise = level * np.random.default_rng(int(number)).standard_normal(runs[0].shape)
    start = time.perf_counter()
    model = method(runs[0] * (1 + noise))
    seconds = time.perf_counter() - start
    exact = terms([sympy.S(side) for side in model.to_sympy().values()]) == truth
    return [*(unexplained(model, run) < 0.1 for run in runs), exact, seconds]


def main():
    methods = {"torchisindy, defaults": by_fit, "PySINDy, best of 24 by simulation": by_pysindy}
    cases = list(product(methods.values(), LEVELS, TABLE))
    with ProcessPoolExecutor(2, initializer=one_thread) as pool:
        found = np.array(list(pool.map(outcome, cases))).reshape(len(methods), len(LEVELS), -1, 4)
    rows = [
        [
            name,
            *(", ".join(f"{count:.0f}" for count in level[:, :3].sum(0)) for level in levels),
            f"{np.median(levels[..., 3]):.2f} s",
        ]
        for name, levels in zip(methods, found, strict=True)
    ]
    publish("textbook", ["redrawn, generalised, exact", "clean", "1%", "5%", "median time"], rows)


if __name__ == "__main__":
    main()
