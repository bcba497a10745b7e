"""Error, time and model order on the traffic record, against beta, S and N."""

import numpy as np

from experiments.paper.solvers import REPEATS, iterative, scikit_learn, whole_dictionary
from experiments.paper.study import Study, sheet

CENTRE = {"N": 6, "S": 4, "beta": 0.01}
FULL = {
    "beta": [0.001, 0.003, 0.01, 0.03, 0.1],
    "S": [1, 2, 3, 4, 5, 6],
    "N": [1, 2, 4, 8, 12, 16, 24, 36],
}
QUICK = {"beta": [0.01, 0.1], "S": [1, 2], "N": [2, 4, 36]}

# Each solver, the most sensors that it is given, and its line.
SOLVERS = {
    "iterative": (iterative, 36, "o-"),
    "expand=False": (whole_dictionary, 16, "s--"),
    "scikit-learn": (scikit_learn, 12, "x:"),
}
MEASURES = {"error": "modelling error", "seconds": "time (s)", "terms": "terms, without constants"}


def run(study: Study, volumes: np.ndarray) -> list[dict]:
    """Write each sweep's table and plot. Returns its rows of the timing table."""
    timings = []
    for axis, values in (QUICK if study.quick else FULL).items():
        solved = {value: _solve(study, volumes, {**CENTRE, axis: value}) for value in values}
        rows = [
            {axis: value}
            | {f"{m}, {name}": getattr(s, m) for m in ("error", "terms") for name, s in by.items()}
            for value, by in solved.items()
        ]
        study.table(f"traffic_against_{axis}", rows)
        _draw(study, axis, solved)
        timings += [timing_row(f"{axis} = {value}", by) for value, by in solved.items()]
    return timings


def timing_row(case: str, solutions: dict) -> dict:
    row = {"case": case, **{f"{name} (s)": round(s.seconds, 3) for name, s in solutions.items()}}
    if "scikit-learn" in solutions:
        ratio = solutions["scikit-learn"].seconds / solutions["iterative"].seconds
        row["scikit-learn / iterative"] = float(f"{ratio:.2g}")
    return row


def _solve(study, volumes, case):
    # S expansions of the linear terms reach degree S + 1.
    arguments = volumes[:, : case["N"]], case["beta"], case["S"] + 1
    return {
        name: solver(*arguments, repeats=1 if study.quick else REPEATS)
        for name, (solver, most_sensors, _) in SOLVERS.items()
        if case["N"] <= most_sensors
    }


def _draw(study, axis, solved):
    figure = sheet(11, 3.3)
    panels = figure.subplots(1, len(MEASURES))
    for axes, (measure, label) in zip(panels, MEASURES.items(), strict=True):
        for name, (*_, line) in SOLVERS.items():
            points = {v: getattr(by[name], measure) for v, by in solved.items() if name in by}
            axes.plot(list(points), list(points.values()), line, label=name, fillstyle="none")
        axes.set(xlabel=axis, ylabel=label, xscale="log" if axis == "beta" else "linear")
        axes.set(**{"yscale": "log"} if measure == "seconds" else {"ylim": (0, None)})
        axes.set_ylim(top=1.1 * axes.get_ylim()[1])
    panels[0].legend()
    held = ", ".join(f"{name} = {value}" for name, value in CENTRE.items() if name != axis)
    figure.suptitle(f"Traffic, with {held}")
    study.plot(f"traffic_against_{axis}", figure)
