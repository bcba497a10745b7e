"""Measured machines, judged by free runs on fresh data: `fit` beside linear ARX and SysIdentPy.

    TORCHISINDY_DATA=FOLDER python -m experiments.machines

SysIdentPy 0.9.0 caps NumPy below our version, but runs with it: install it with `--no-deps`.
Each peer gets several settings, and keeps the one whose free run on the training data is best.
"""

import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import torchisindy as ti
from experiments.running import one_thread, publish
from torchisindy.language.signature import lag_name


def table(name):
    return pd.read_csv(Path(os.environ["TORCHISINDY_DATA"]) / f"{name}.csv")


def machines():
    """Each one's training runs, test runs and warm-up, as is customary."""
    box, drives = 1e3 * table("silverbox"), [table("ced_low"), table("ced_high")]
    return {
        "Silverbox, mV": (
            [box[40650:105712]],
            [box[105712:127400], box[100:40575], box[100:32100]],
            50,
        ),
        "cascaded tanks, V": ([table("tanks_train")], [table("tanks_test")], 50),
        "coupled drives": ([d[:400] for d in drives], [d[400:] for d in drives], 10),
        "positioning stage, mm": (
            *([table(f"emps_{p}").assign(y=lambda d: 1e3 * d.y)] for p in ("train", "test")),
            20,
        ),
    }


def miss(model, run, warmup):
    y = run.y.to_numpy()
    shown = np.where(np.arange(len(y)) < warmup, y, np.nan)
    path = model.free_run(shown, u=run.u.to_numpy(), warmup=warmup)
    return np.nan_to_num(np.sqrt(np.mean((path - y)[warmup:] ** 2)), nan=np.inf)


def best_of(equations, runs, warmup):
    models = (
        ti.ISINDy.from_equations({"x0": e}, discrete=True, controls=["u0"]) for e in equations
    )
    return min(models, key=lambda model: sum(miss(model, run, warmup) for run in runs))


def by_fit(name, runs, _):
    y, u = ([run[column].to_numpy() for run in runs] for column in "yu")
    if name.startswith("positioning"):  # It integrates its input, and its friction is dry.
        return ti.fit(y, 1e-3, u=u, order=2, functions=["sign(x0_dot)"])
    return ti.fit(y, u=u, lags="auto")


def by_arx(_, runs, warmup):
    def arx(order):
        taps = [("y", "x0", k) for k in range(order)] + [("u", "u0", k) for k in range(-1, order)]
        rows = pd.concat(
            pd.DataFrame({lag_name(name, k): run[column].shift(k) for column, name, k in taps})
            .assign(**{"1": 1.0, "target": run.y.shift(-1)})
            .dropna()
            for run in runs
        )
        target = rows.pop("target")
        return dict(zip(rows, np.linalg.lstsq(rows, target)[0], strict=True))

    return best_of(map(arx, range(1, 11)), runs, warmup)


def by_sysidentpy(_, runs, warmup):
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    y, u = (pd.concat(runs)[[column]].to_numpy()[:20_000] for column in "yu")
    u = np.roll(u, -1, axis=0)  # Its lags start at 1, and a machine may feed through.

    def factor(code):
        return lag_name("x0", code - 1001) if code < 2000 else lag_name("u0", code - 2002)

    def frols(lags, degree, terms):
        model = FROLS(
            ylag=lags,
            xlag=lags + 1,
            order_selection=False,
            n_terms=terms,
            estimator=LeastSquares(),
            basis_function=Polynomial(degree),
        ).fit(X=u, y=y)
        names = ("*".join(factor(code) for code in row if code) or "1" for row in model.final_model)
        return dict(zip(names, model.theta.ravel(), strict=True))

    settings = product((2, 3, 5), (2, 3), (8, 14, 20))
    return best_of((frols(*each) for each in settings), runs, warmup)


METHODS = {"torchisindy": by_fit, "linear ARX": by_arx, "SysIdentPy": by_sysidentpy}


def measure(case):
    name, method = case
    runs, tests, warmup = machines()[name]
    with warnings.catch_warnings(action="ignore"):
        start = time.perf_counter()
        model = METHODS[method](name, runs, warmup)
        seconds, errors = time.perf_counter() - start, [miss(model, run, warmup) for run in tests]
    terms = len(list(model.coefficients().values())[-1])
    return [name, method, " / ".join(f"{e:.3g}" for e in errors), terms, f"{seconds:.1f} s"]


def main():
    with ProcessPoolExecutor(2, initializer=one_thread) as pool:
        rows = list(pool.map(measure, product(machines(), METHODS)))
    publish("machines", ["", "", "RMS error of free runs on test data", "terms", "time"], rows)


if __name__ == "__main__":
    main()
