"""Simulates a PDE on its grid, with SciPy's integrators and a sparse Jacobian."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torchisindy.dynamics.lines import Lines
from torchisindy.results.simulation import check_size

# The error allowed in one step, relative to a field's size.
TOLERANCE = 1e-6
# Explicit steps are taken if stability allows no fewer than this many for each time, in one space
# axis. In more, a sparse factorisation is far dearer, and so this many times more are allowed.
EXPLICIT_STEPS, PER_AXIS = 30, 30
# A run is lost at this multiple of its size, or after this many steps for each time and in all.
LOST, STEPS_EACH, STEPS = 1e6, 2000, 100_000


def path_of(lines: Lines, start: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return (times, states, *grid), from `start` (states, *grid). It is NaN after a divergence."""
    check_size(len(times) * start.size)
    path = np.full((len(times), start.size), np.nan)
    path[0] = start.ravel()
    done = 1
    with np.errstate(all="ignore"):
        for solver in _steps(lines, start, times) if len(times) > 1 else ():
            reached = int(np.searchsorted(times, solver.t, "right"))
            if reached > done:
                path[done:reached] = solver.dense_output()(times[done:reached]).T
                done = reached
    for k in range(1, done):
        path[k] = lines.driven(times[k], path[k]).ravel()
    return path.reshape(len(times), *start.shape)


def _steps(lines: Lines, start: np.ndarray, times: np.ndarray) -> Iterator[Any]:
    """Yield the solver after each of its steps, for as long as the run is not lost."""
    from scipy.integrate import RK45, Radau

    y = start.ravel()
    duration = np.ptp(times)
    sizes = _sizes(lines, start, times)
    # The fastest rate is at most a row's sum, or in a wave equation about the root of that.
    fastest = abs(lines.jacobian(times[0], y)).sum(1).max() ** (1 / lines.signature.order)
    affordable = EXPLICIT_STEPS * PER_AXIS ** (len(lines.shape) - 1) * len(times)
    options: dict[str, Any] = {"rtol": TOLERANCE, "atol": TOLERANCE * sizes.repeat(lines.size)}
    if lines.drive.ends is not None:  # A long step could pass over all that happens at the ends.
        options["max_step"] = np.diff(times).max()
    if fastest * duration / 3 > affordable:
        solver = Radau(lines.rates, times[0], y, times[-1], jac=lines.jacobian, **options)
    else:
        solver = RK45(lines.rates, times[0], y, times[-1], **options)
    for _ in range(STEPS + STEPS_EACH * len(times)):
        solver.step()
        if solver.status == "failed" or not np.abs(solver.y).max() < LOST * sizes.max():
            return
        yield solver
        if solver.status == "finished":
            return


def _sizes(lines: Lines, start: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return each state's size: at the start or its ends, or else after it has begun to move."""
    sizes = np.abs(start).reshape(len(start), -1).max(1)
    if lines.drive.ends is not None:
        sizes = np.maximum(sizes, np.abs(lines.drive.ends(times)).max((0, 2)))
    rates = np.abs(lines.rates(times[0], start.ravel())).reshape(len(start), -1).mean(1)
    moves = rates * np.ptp(times) / len(times)
    return np.where(sizes > 0, sizes, np.where(moves > 0, moves, sizes.max() or 1.0))
