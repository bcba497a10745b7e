"""Stages and error against beta, on a noisy sum of the Lorenz system's next states."""

import numpy as np
import pandas as pd

import torchisindy as ti
from experiments.paper.solvers import count_terms
from experiments.paper.study import Study, sheet
from experiments.systems import LORENZ

MOST_STAGES = 20
SIGNAL_TO_NOISE = 100  # 20 dB
SAMPLES = 1000
BETAS = (0.01, 0.03, 0.1, 0.3, 1.0)


def against_beta(study: Study) -> None:
    """Each run draws new noise. Fresh noise on the same states shows any overfitting."""
    record = LORENZ.record(SAMPLES + 1)
    states, signal = record[:-1], record[1:].sum(1)
    variance = np.mean(signal**2) / SIGNAL_TO_NOISE
    runs = []
    for seed in range(3 if study.quick else 400):
        noisy = signal + np.random.default_rng(seed).normal(0, np.sqrt(variance), SAMPLES)
        for beta in BETAS:
            model = ti.fit(states, y=noisy, beta=beta, max_degree=MOST_STAGES + 1)
            fitted = model.predict(states)[:, 0]
            runs.append(
                {
                    "beta": beta,
                    "stages": len(model.report.stages),
                    "terms": count_terms(model),
                    "MSE, fitted noise": np.mean((fitted - noisy) ** 2),
                    "MSE, fresh noise": np.mean((fitted - signal) ** 2) + variance,
                }
            )
    means = pd.DataFrame(runs).groupby("beta").mean()
    rows = means.assign(**{"noise variance": variance}).round(3).reset_index()
    study.table("stages", rows.to_dict("records"))

    figure = sheet(8, 3)
    left, right = figure.subplots(1, 2)
    left.semilogx(means["stages"], "o-")
    left.set(xlabel="beta", ylabel="mean number of stages", ylim=(0, None))
    for column in ("MSE, fitted noise", "MSE, fresh noise"):
        right.semilogx(means[column], "o-", label=column)
    right.axhline(variance, color="0.5", linestyle=":", label="noise variance")
    right.set(xlabel="beta", ylabel="mean squared error")
    right.legend()
    study.plot("stages", figure)
