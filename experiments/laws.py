"""Laws beyond polynomials, and laws that must hold: `fit` beside PySINDy's optimizers for them.

    TORCHISINDY_DATA=FOLDER python -m experiments.laws [textbook] [rational] [conserved] [bounded]

PySINDy gets several settings, and keeps the one that the truth favours.
"""

import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import sympy
from scipy.integrate import odeint

import torchisindy as ti
from experiments import peer, textbook
from experiments.running import chosen_parts, one_thread, publish
from experiments.systems import exact_equations, noisy
from torchisindy.dynamics.simulation import Simulator
from torchisindy.language.system import System

RATIONAL = {
    "Michaelis-Menten": "0.3 - 1.5*x0/(0.4 + x0)",
    "Hill repressor": "2/(1 + x0^4) - 0.5*x0",
    "substrate inhibition": "-3*x0/(0.3 + x0 + 0.8*x0^2)",
}
NETWORK = {
    "x0": "-1.2*x0*x1 + 0.15*x2",
    "x1": "1.2*x0*x1 - 0.5*x1",
    "x2": "0.5*x1 - 0.15*x2 - 0.3*x2*x3 + 0.1*x3",
    "x3": "0.3*x2*x3 - 0.1*x3",
}
SEEDS, LEVELS = 20, (0.05, 0.1, 0.2)


def timed(function, *arguments, **options):
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments, **options), time.perf_counter() - start


def runs_of(model, starts, t, level, seed):
    paths = (odeint(model.to_numpy(), s, t, tfirst=True, rtol=1e-11, atol=1e-13) for s in starts)
    return [noisy(path, level, [seed, k]) for k, path in enumerate(paths)]


def miss(model, rates, runs):
    """The worst equation's relative error, at states up to a fifth off the runs."""
    x = np.vstack(runs)
    x = x * np.random.default_rng(0).uniform(0.8, 1.2, x.shape)
    right, found = (np.array([f(0, each) for each in x], float) for f in (rates, model.to_numpy()))
    return np.nan_to_num(
        (np.linalg.norm(found - right, axis=0) / np.linalg.norm(right, axis=0)).max(), nan=np.inf
    )


def textbook_law(number):
    sides = [sympy.sympify(side) for side in textbook.TABLE[number]["equations"]]
    rates = sympy.lambdify([sympy.Symbol("t"), sympy.symbols(f"x0:{len(sides)}")], sides)
    runs, polynomial = textbook.system(number)
    fits = [timed(ti.fit, runs, textbook.TIMES[1], functions=each) for each in ("auto", ())]
    return (
        bool(polynomial),
        *(miss(model, rates, runs) < 1e-3 for model, _ in fits),
        *(s for _, s in fits),
    )


def textbook_laws(run):
    found = np.array(run(textbook_law, textbook.TABLE))
    kinds = found[found[:, 0] == 0], found[found[:, 0] == 1]
    rows = [
        [
            name,
            *(f"{each[:, k].sum():.0f} of {len(each)}" for each in kinds),
            f"{np.median(found[:, k + 2]):.1f} s",
        ]
        for k, name in enumerate(['`functions="auto"`', "defaults"], 1)
    ]
    publish("laws", ["laws found", "not polynomial", "polynomial", "median time"], rows)


def rational_law(case):
    name, level = case
    true, t = ti.ISINDy.from_equations({"x0": RATIONAL[name]}), np.arange(150) * 0.05
    starts = np.linspace(0.05, 4, 6)[:, None]
    clean, runs = (runs_of(true, starts, t, each, 0) for each in (0, level))
    ours, seconds = timed(ti.fit, runs, t[1], functions="auto")
    theirs, their_seconds = timed(lambda: list(peer.implicit_fits(runs, t[1])))
    models = (ti.ISINDy.from_equations({"x0": side}) for side in theirs)
    with np.errstate(all="ignore"):
        best = min(models, key=lambda model: miss(model, true.to_numpy(), clean))
    cells = [
        [f"{miss(model, true.to_numpy(), clean):.1e}", len(model.equations()[0]), f"{s:.1f} s"]
        for model, s in [(ours, seconds), (best, their_seconds)]
    ]
    return [name, f"{level:.0%}", *cells[0], *cells[1]]


def rational(run):
    header = [
        "",
        "noise",
        "error of the rates",
        "terms",
        "time",
        "SINDy-PI: error",
        "terms",
        "time",
    ]
    publish("rational", header, run(rational_law, list(product(RATIONAL, (0, 0.02)))))


def network(case):
    """For each method: whether it is exact, how far it breaks the sum, and its seconds."""
    level, seed = case
    true, t = ti.ISINDy.from_equations(NETWORK), np.arange(40) * 0.25
    runs = runs_of(true, np.random.default_rng(seed).uniform(0.1, 1.5, (3, 4)), t, level, seed)
    free = timed(ti.fit, runs, t[1])
    tied = timed(ti.fit, runs, t[1], constraints=["x0' + x1' + x2' + x3' = 0"])
    theirs, seconds = timed(lambda: list(peer.conserving_fits(runs, t[1])))
    best = max(theirs, key=lambda found: exact_equations(found, true.coefficients()))
    return [
        [
            exact_equations(model.coefficients(), true.coefficients()) == len(NETWORK),
            np.abs(model.predict(np.vstack(runs)).sum(1)).max(),
            s,
        ]
        for model, s in [tied, free, (ti.ISINDy.from_equations(best), seconds)]
    ]


def conserved(run):
    found = np.array(run(network, product(LEVELS, range(SEEDS))))
    found = found.reshape(len(LEVELS), SEEDS, -1, 3).transpose(2, 3, 0, 1)
    names = ["with the constraint", "without", "ConstrainedSR3, best of 16"]
    rows = [
        [name, *exact.sum(1).astype(int), f"{np.median(leak):.0e}", f"{np.median(seconds):.1f} s"]
        for name, (exact, leak, seconds) in zip(names, found, strict=True)
    ]
    levels = (f"{level:.0%}" for level in LEVELS)
    publish("conserved", [f"exact, of {SEEDS}", *levels, "median leak", "median time"], rows)


def wake(method):
    x = (
        pd.read_csv(Path(os.environ["TORCHISINDY_DATA"]) / "cylinder_pod.csv")
        .iloc[:, 1:]
        .to_numpy()
    )
    if method == "TrappingSR3":
        found, seconds = timed(peer.trapping_fit, x, 0.1)
        model = ti.ISINDy.from_equations(found)
    else:
        options = {"constraints": ["bounded"]} if "bounded" in method else {"max_degree": 2}
        model, seconds = timed(ti.fit, x, 0.1, **options)
    starts = np.random.default_rng(0).normal(size=(20, 9)) * np.abs(x).max()
    # A run that races about, far from the data, soon uses up its evaluations and counts as lost.
    simulator, scale = (
        Simulator(System(model.signature, model.vocabulary, model.equations()), 1e-5),
        np.ones(9),
    )

    def follow(start, times):
        return simulator.path(start, times, np.zeros((len(times) - 1, 0, 1)), scale)

    def stays(state):
        for _ in range(100):
            state = follow(state, np.array([0, 0.1 * len(x)]))[-1]
            if not np.linalg.norm(state) < 1e4:
                return False
        return True

    with patch("torchisindy.dynamics.simulation.EVALUATIONS", 1_000_000):
        stay = sum(map(stays, starts))
    path = follow(x[0], np.arange(5 * len(x)) * 0.1)
    swing, true = (np.linalg.norm(each[-500:].std(0)) for each in (path, x))
    terms = sum(map(len, model.equations()))
    return [method, stay, f"{swing / true:.3f}", terms, f"{seconds:.1f} s"]


def bounded(run):
    header = ["", "bounded runs, of 20", "amplitude over the record's", "terms", "time"]
    publish("bounded", header, run(wake, ['`"bounded"`', "`max_degree=2`", "TrappingSR3"]))


def main():
    parts = {
        "textbook": textbook_laws,
        "rational": rational,
        "conserved": conserved,
        "bounded": bounded,
    }
    with ProcessPoolExecutor(2, initializer=one_thread) as pool:
        for part in chosen_parts(__doc__, list(parts)):
            parts[part](lambda function, cases: list(pool.map(function, cases)))


if __name__ == "__main__":
    main()
