"""The logistic map and the Lorenz system, whose equations are known."""

import numpy as np
import torch
from scipy.integrate import solve_ivp

import torchisindy as ti
from experiments.paper.study import Study, sheet
from experiments.systems import LORENZ

GROWTH = 3.9
NAMES = ["x", "y", "z"]


def logistic_map(study: Study) -> None:
    x = [0.3]
    for _ in range(999):
        x.append(GROWTH * x[-1] * (1 - x[-1]))
    rows = []
    for beta in (1e-2, 1e-4, 1e-6, None):
        model = ti.fit(np.array(x), names=["x"], beta=beta)
        rows.append(
            {"beta": beta or "default", "stages": len(model.report.stages), "found": f"`{model}`"}
        )
    study.table("logistic", rows)


def lorenz(study: Study) -> None:
    """The paper fits the map from one sample to the next. The true equations are a flow."""
    t = LORENZ.dt * np.arange(2001 if study.quick else 10_001)
    record = LORENZ.record(times=t)
    models = {
        "map, beta 0.01": ti.fit(record, names=NAMES, beta=0.01),
        "map, beta 0.0001": ti.fit(record, names=NAMES, beta=1e-4),
        "flow, beta 0.01": ti.fit(record, t, names=NAMES, beta=0.01),
        "flow, default": ti.fit(record, t, names=NAMES),
    }
    rows, errors, paths = [], {}, {}
    for label, model in models.items():
        errors[label] = record[1:, 2] - _one_step(model, record[:-1])[:, 2]
        paths[label] = _free_run(model, record[0], t)
        terms = {
            f"terms of {name}": "`" + ", ".join(term for term in found if term != "1") + "`"
            for name, found in model.coefficients().items()
        }
        rows.append(
            {
                "fit": label,
                **terms,
                "one-step RMS error of z": float(f"{np.sqrt(np.mean(errors[label] ** 2)):.2g}"),
                "deviation of simulated z": round(paths[label][:, 2].std(), 2),
            }
        )
    study.table("lorenz", [*rows, {"fit": "data", list(rows[0])[-1]: round(record[:, 2].std(), 2)}])
    _draw_errors(study, t, record, errors)
    _draw_attractors(study, t, {"data": record, **paths})


@torch.no_grad()
def _one_step(model, states):
    if model.signature.kind == "map":
        return model.predict(states)
    return model.simulate(states, [0, LORENZ.dt])[:, 1].numpy()


@torch.no_grad()
def _free_run(model, x0, t):
    if model.signature.kind == "map":
        return model.simulate(x0, t).numpy()
    return solve_ivp(model.to_numpy(), (t[0], t[-1]), x0, "DOP853", t, rtol=1e-8).y.T


def _draw_errors(study, t, record, errors):
    figure, shown = sheet(9, 5), slice(0, 2000)
    above, below = figure.subplots(2, sharex=True)
    t, z, first = t[1:][shown], record[1:, 2][shown], next(iter(errors))
    above.plot(t, z, color="0.7", linewidth=3, label="data")
    above.plot(t, z - errors[first][shown], linewidth=1, label=f"one step ahead: {first}")
    above.set(ylabel="z")
    for label, error in errors.items():
        below.semilogy(t, np.abs(error[shown]), linewidth=0.7, label=label)
    below.set(xlabel="time (s)", ylabel="size of the one-step error")
    for axes in (above, below):
        axes.legend(ncols=4, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    study.plot("lorenz_error", figure)


def _draw_attractors(study, t, paths):
    figure = sheet(11, 2.8)
    panels = figure.subplots(1, len(paths), sharex=True, sharey=True)
    for axes, (label, path) in zip(panels, paths.items(), strict=True):
        axes.plot(path[:, 0], path[:, 2], linewidth=0.3, color="0.3" if label == "data" else "C0")
        axes.set(title=label, xlabel="x", xlim=(-25, 25), ylim=(0, 55))
    panels[0].set(ylabel=f"z, over {t[-1]:g} s")
    study.plot("lorenz_attractor", figure)
