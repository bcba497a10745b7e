"""`fit` against scikit-learn's Lasso on the whole dictionary, tuned with the answer in hand."""

import numpy as np

from experiments.paper.solvers import REPEATS, iterative, scikit_learn
from experiments.paper.study import Study
from experiments.paper.sweeps import timing_row

BETA = 0.01
SAME_ERROR = 0.002
TOLERANCES = (1e-2, 5e-3, 3e-3, 2e-3, 1e-3, 3e-4, 1e-4, 1e-5)
VARIANTS = [
    {"dtype": "float32"},
    {"dtype": "float64"},
    {"dtype": "float32", "selection": "random"},
    {"dtype": "float32", "precompute": True},
]


def run(study: Study, volumes: np.ndarray) -> list[dict]:
    """Write what each variant needs to match `fit`'s error. Returns a row of the timing table."""
    x = volumes[:, : 4 if study.quick else 12]
    ours = iterative(x, BETA)
    matches = list(_matches(x, ours.error))
    rows = [{"solver": _spell(s), "error": each.error, "terms": each.terms} for s, each in matches]
    study.table("benchmark", [{"solver": "fit", "error": ours.error, "terms": ours.terms}, *rows])

    best, _ = min(matches, key=lambda match: match[1].seconds)
    repeats = 1 if study.quick else REPEATS
    rivals = {
        "iterative": iterative(x, BETA, repeats=repeats),
        "scikit-learn": scikit_learn(x, BETA, repeats=repeats, **best),
    }
    return [timing_row(f"N = {x.shape[1]}, scikit-learn tuned: {_spell(best)}", rivals)]


def _matches(x, error):
    """Each variant at the loosest tolerance that reaches `error`."""
    for variant in VARIANTS:
        for tolerance in TOLERANCES:
            solution = scikit_learn(x, BETA, tol=tolerance, **variant)
            if abs(solution.error / error - 1) <= SAME_ERROR:
                yield {**variant, "tol": tolerance}, solution
                break


def _spell(settings):
    return ", ".join(f"{name}={value}" for name, value in settings.items())
