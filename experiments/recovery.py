"""How often the exact terms of chaotic flows are found in noisy records, beside PySINDy.

    python -m experiments.recovery [fit] [peer] [heavy] [train] [variety] [ablation]

A record is 5,000 samples with Gaussian noise of a share of each variable's deviation. A fit is
exact when every equation has precisely the true terms.
"""

import pickle
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure

import torchisindy as ti
from experiments.ablations import ABLATIONS, rows_alone
from experiments.running import OUTPUT, chosen_parts, one_thread, publish
from experiments.systems import (
    chaotic_systems,
    coefficient_error,
    exact_equations,
    noisy,
    random_systems,
)

LEVELS = {"clean": 0.0, "1%": 0.01, "5%": 0.05, "10%": 0.1}
SEEDS = 3


class Case(NamedTuple):
    x: np.ndarray
    dt: float
    truth: dict


class Outcome(NamedTuple):
    exact: bool
    error: float
    warned: bool = False
    covered: tuple[bool, ...] = ()
    """Whether each true coefficient lies in its 95% interval, if the fit is exact."""
    stages: tuple = ()


@cache
def records(family):
    """Clean records, kept on disk since they take longer to integrate than to fit."""
    path = OUTPUT / f"{family}_records.pickle"
    if not path.exists():
        systems = chaotic_systems() if family == "chaotic" else random_systems(20)
        OUTPUT.mkdir(exist_ok=True)
        path.write_bytes(pickle.dumps([(s.record(), s.dt, s.equations) for s in systems.values()]))
    return [Case(*fields) for fields in pickle.loads(path.read_bytes())]


def cases(level, seeds=SEEDS, family="chaotic", samples=None, stride=1):
    return [
        Case(noisy(x[::stride][:samples], level, [seed, number]), dt * stride, truth)
        for seed in range(seeds if level else 1)
        for number, (x, dt, truth) in enumerate(records(family))
    ]


def judge(model, truth):
    found, errors = model.coefficients(), model.report.standard_errors
    exact = exact_equations(found, truth) == len(truth)
    true = [(name, term, c) for name in truth for term, c in truth[name].items() if exact]
    covered = tuple(abs(found[n][t] - c) <= 1.96 * errors[n][t] for n, t, c in true)
    error, report = coefficient_error(found, truth), model.report
    return Outcome(exact, error, bool(report.warnings), covered, tuple(report.stages))


def by_fit(case, without=None):
    with ExitStack() as patches:
        for patch in rows_alone(without) if without else []:
            patches.enter_context(patch)
        return judge(ti.fit(case.x, case.dt), case.truth)


class NoiseForGradients(pl.Callback):
    def on_before_optimizer_step(self, _, module, optimizer):
        for weight in module.parameters():
            weight.grad = torch.randn_like(weight) * weight.grad.square().mean().sqrt()


def by_train(case, callbacks=None):
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder:
        options = {"default_root_dir": folder, "logger": False, "enable_progress_bar": False}
        return judge(ti.train(case.x, case.dt, callbacks=callbacks, **options), case.truth)


def by_peer(case):
    """PySINDy's weak form at whichever threshold the truth favours."""
    from experiments import peer

    outcomes = [
        Outcome(
            exact_equations(found, case.truth) == len(case.truth),
            coefficient_error(found, case.truth),
        )
        for found in peer.weak_fits(case.x, case.dt)
    ]
    return min(outcomes, key=lambda outcome: (not outcome.exact, outcome.error))


def exact(outcomes, systems=40):
    return f"{systems * np.mean([outcome.exact for outcome in outcomes]):.3g}"


def main_table(run, methods):
    rows, figure = [], Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, method in methods.items():
        results = [run(method, cases(level)) for level in LEVELS.values()]
        counts = [exact(outcomes) for outcomes in results]
        rows.append([f"{name}: exact, of 40", *counts])
        rows.append(
            [
                "median coefficient error",
                *(f"{np.median([o.error for o in r]):.1e}" for r in results),
            ]
        )
        axes.plot(
            [100 * level for level in LEVELS.values()], list(map(float, counts)), "o-", label=name
        )
        if method is by_fit:
            rows += honesty(results)
    axes.set(
        xlabel="noise (% of each variable's deviation)", ylabel="exact systems, of 40", ylim=(0, 41)
    )
    axes.legend(loc="lower left")
    publish("recovery", ["", *LEVELS], rows)
    figure.savefig(OUTPUT / "recovery.png", dpi=110)


def honesty(results):
    def silent(outcomes):
        wrong = [outcome.warned for outcome in outcomes if not outcome.exact]
        return f"{wrong.count(False)} of {len(wrong)}"

    def alarmed(outcomes):
        right = [outcome.warned for outcome in outcomes if outcome.exact]
        return f"{sum(right)} of {len(right)}"

    def coverage(outcomes):
        return f"{np.mean([inside for outcome in outcomes for inside in outcome.covered]):.1%}"

    return [
        ["wrong fits with no warning", *map(silent, results)],
        ["exact fits with a warning", *map(alarmed, results)],
        ["true coefficients inside 95% intervals", "", *map(coverage, results[1:])],
    ]


def heavy(run):
    publish("heavy", ["", "30%"], [["exact, of 40", exact(run(by_fit, cases(0.3)))]])


def training(run):
    rows = []
    for name, callbacks in [("`train`", None), ("with noise for gradients", [NoiseForGradients()])]:
        outcomes = run(partial(by_train, callbacks=callbacks), cases(0.01))
        stages = [stage for outcome in outcomes for stage in outcome.stages]
        zeroed, removed = sum(s.zeroed for s in stages), sum(s.removed for s in stages)
        warned = f"{sum(outcome.warned for outcome in outcomes)} of {len(outcomes)}"
        rows.append([name, exact(outcomes), warned, f"{zeroed / (zeroed + removed):.0%}"])
    header = ["1% noise", "exact, of 40", "runs that warn", "leaving terms that L1 zeroed"]
    publish("train", header, rows)


def variety(run):
    kinds = {
        "20 random sparse systems": (20, {"family": "random"}),
        "the 40, 600 samples": (40, {"samples": 600}),
        "the 40, every third sample": (40, {"stride": 3}),
    }
    rows = [
        [
            name,
            *(exact(run(by_fit, cases(level, 1, **options)), count) for level in LEVELS.values()),
        ]
        for name, (count, options) in kinds.items()
    ]
    publish("variety", ["exact", *LEVELS], rows)


def ablation(run):
    columns = {
        "clean": cases(0),
        "10%": cases(0.1, 1),
        "5%, 600 samples": cases(0.05, 1, samples=600),
        "1%, every third sample": cases(0.01, 1, stride=3),
        "clean, 30 samples": cases(0, samples=30),
    }
    rows = []
    for name in ABLATIONS:
        results = [run(partial(by_fit, without=name), inputs) for inputs in columns.values()]
        error = np.median([outcome.error for outcome in results[1]])
        rows.append([name, *map(exact, results), f"{error:.1e}"])
    publish("ablation", ["left out", *columns, "median coefficient error at 10%"], rows)


def main():
    chosen = chosen_parts(__doc__, ["fit", "peer", "heavy", "train", "variety", "ablation"])
    methods = {
        "fit": ("torchisindy, defaults", by_fit),
        "peer": ("PySINDy weak form, best threshold", by_peer),
    }
    with ProcessPoolExecutor(initializer=one_thread) as pool:

        def run(method, inputs):
            return list(pool.map(method, inputs))

        if compared := dict(pair for part, pair in methods.items() if part in chosen):
            main_table(run, compared)
        if "heavy" in chosen:
            heavy(run)
        if "train" in chosen:
            training(run)
        if "variety" in chosen:
            variety(run)
        if "ablation" in chosen:
            ablation(run)


if __name__ == "__main__":
    main()
