"""How a model fares when it is left to run along its own record."""

import numpy as np

from torchisindy.data.observations import Observations
from torchisindy.dynamics.simulation import Simulator
from torchisindy.evidence.trajectory.effort import EVALUATIONS
from torchisindy.language.system import System
from torchisindy.results.report import Report

# The most samples of a free run, and the most runs that are tried.
LONG, RUNS = 1000, 3
# A large system's run is shorter, and holds this many values.
MOST_VALUES = 100_000
# Of the integrator. It is far below any error worth reporting.
TOLERANCE = 1e-6


def endure(report: Report, system: System, data: Observations, starts: np.ndarray) -> None:
    """Add the error of a free run along the longest of `data`, and a warning if it diverges.

    A noisy start can lie outside the basin of a sound model, so others get their turn first.
    """
    # A search's allowance, since a run that whirls ever faster would take all that it is given.
    simulator, count = Simulator(system, TOLERANCE, EVALUATIONS), data.y.shape[1]
    for run in np.argsort(-np.diff(data.edges), kind="stable")[:RUNS]:
        first, end = data.edges[run], min(data.edges[run + 1], data.edges[run] + LONG)
        times = np.append(0, data.durations[first : end - 1].cumsum())
        path = simulator.path(starts[run], times, data.controls[first : end - 1], data.scale)
        if np.isfinite(path).all():
            break
    else:
        report.warnings.append(
            f"The model diverges on its own record, within {np.isnan(path[:, 0]).argmax():,} "
            "samples. Lower `max_degree`, or add runs from other starting points."
        )
    seen = data.seen[first:end]
    with np.errstate(over="ignore"):
        misses = np.where(seen, np.nan_to_num(path[:, :count] - data.y[first:end], nan=np.inf), 0)
        error = np.sqrt((misses**2).sum(0) / seen.sum(0).clip(1)) / data.deviation
    equations = system.signature.equations[-count:]
    report.free_run_error = dict(zip(equations, error.tolist(), strict=True))
    report.free_run_steps = int(end - first - 1)
