"""The traffic record: its dictionaries, its predictions, and a check against reference figures.

The data is from L. Zhao, O. Gkountouna and D. Pfoser (2019), doi:10.1145/3339823.
"""

from pathlib import Path

import numpy as np

import torchisindy as ti
from experiments.paper.solvers import iterative, whole_dictionary
from experiments.paper.study import Study, sheet
from torchisindy.language.terms import count_monomials

SENSORS = 36

TABLE_I = {2: 21, 4: 126, 6: 462, 8: 1287, 10: 3003, 12: 6188, 14: 11628, 16: 20349}

# Sensors, beta, error and terms, from the paper's algorithm written around scikit-learn's Lasso.
REFERENCE = [
    (3, 0.01, 0.003245, 8),
    (6, 0.1, 0.06599, 7),
    (6, 0.01, 0.006206, 23),
    (6, 0.001, 0.005291, 32),
    (12, 0.01, 0.014845, 62),
    (36, 0.01, 0.04386, 280),
]


def load(path: Path) -> np.ndarray:
    """The volumes, as (samples, sensors)."""
    key = "tra_Y_te" if path.suffix.lower() == ".mat" else None
    volumes = ti.read(path, key=key).x.to_numpy()
    if volumes.shape[1] != SENSORS:
        raise ValueError(f"{path} has {volumes.shape[1]} columns, not {SENSORS} sensors")
    return volumes


def dictionary_sizes(study: Study) -> None:
    rows = [
        {"N": n, "paper": size, **{f"degree {d}": count_monomials(n, d) for d in (4, 5)}}
        for n, size in [*TABLE_I.items(), (SENSORS, None)]
    ]
    study.table("dictionary_sizes", rows)


def predictions(study: Study, volumes: np.ndarray) -> None:
    x = volumes[:, :3]
    solutions = {"conventional": whole_dictionary(x, 0.01), "iterative": iterative(x, 0.01)}
    figure = sheet(11, 6.5)
    panels = figure.subplot_mosaic([["data"] * 2, [*solutions], [f"{s} error" for s in solutions]])
    panels["data"].plot(x, linewidth=0.8, label=["sensor 1", "sensor 2", "sensor 3"])
    panels["data"].set(ylabel="volume")
    panels["data"].legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    for name, solution in solutions.items():
        error, above, below = solution.residual[:, 2], panels[name], panels[f"{name} error"]
        above.plot(x[1:, 2], color="0.7", linewidth=2)
        above.plot(x[1:, 2] - error, linewidth=0.7)
        above.set(title=f"{name} SINDy, over the data in grey", ylabel="sensor 3")
        below.plot(error, linewidth=0.7)
        below.set(xlabel="sample", ylabel="error")
    study.plot("traffic_predictions", figure)

    rows = [{"model": name, "error": s.error, "terms": s.terms} for name, s in solutions.items()]
    unchanged = float(np.square(np.diff(x, axis=0)).sum(1).mean())
    study.table("traffic_predictions", [*rows, {"model": "the last value", "error": unchanged}])


def agreement(study: Study, volumes: np.ndarray) -> None:
    rows = []
    for n, beta, error, terms in REFERENCE:
        found = iterative(volumes[:, :n], beta)
        ours = {"N": n, "beta": beta, "error": found.error, "terms": found.terms}
        rows.append({**ours, "reference error": error, "reference terms": terms})
    study.table("traffic_agreement", rows)
