"""Paths, single steps from many states, and many paths under random forcing."""

import numpy as np

from torchisindy.dynamics.compiling import allocating_kernel, inlined_kernel, patient_kernel
from torchisindy.dynamics.integrator import Workspace, advance, iterate
from torchisindy.dynamics.program import Program

Intervals = tuple[np.ndarray, np.ndarray, np.ndarray, int, float]
"""The durations, the controls, the states' sizes, a map's variables or 0, and the tolerance."""


@inlined_kernel
def _step(
    program: Program,
    coefficients: np.ndarray,
    z: np.ndarray,
    intervals: Intervals,
    k: int,
    workspace: Workspace,
) -> bool:
    durations, controls, scale, variables, tolerance = intervals
    if variables:
        return iterate(program, coefficients, z, variables, controls[k], workspace)
    return advance(program, coefficients, z, durations[k], controls[k], scale, tolerance, workspace)


@inlined_kernel
def _restart(workspace: Workspace, evaluations: float) -> None:
    """Forget the step and the stiffness of the last path, and allow so many `evaluations` anew."""
    workspace.memory[0] = np.inf
    workspace.memory[1] = 0
    workspace.memory[2] = evaluations


@patient_kernel
def follow(
    program: Program,
    coefficients: np.ndarray,
    intervals: Intervals,
    firsts: np.ndarray,
    workspace: Workspace,
    paths: np.ndarray,
) -> None:
    """Fill `paths` (runs, times, states) from their first rows, each until it diverges.

    Each run crosses the intervals from its own entry of `firsts` on.
    """
    z = np.empty((paths.shape[2], 1))
    allowed = workspace.memory[2]
    for run in range(len(paths)):
        _restart(workspace, allowed)
        for i in range(len(z)):
            z[i, 0] = paths[run, 0, i]
        for k in range(paths.shape[1] - 1):
            if not _step(program, coefficients, z, intervals, firsts[run] + k, workspace):
                break
            for i in range(len(z)):
                paths[run, k + 1, i] = z[i, 0]


@allocating_kernel
def step_each(
    program: Program,
    coefficients: np.ndarray,
    states: np.ndarray,
    intervals: Intervals,
    workspace: Workspace,
    after: np.ndarray,
) -> None:
    """Fill `after` (samples, states, width) with [x, dx/dx0, dx/dc] one step on, or with x alone.

    Each step starts from its own row of `states`. One that diverges is left as it was.
    """
    _, n, width = after.shape
    z = np.zeros((n, width))
    allowed = workspace.memory[2]
    for k in range(len(after)):
        _restart(workspace, allowed)
        for i in range(n):
            for c in range(width):
                z[i, c] = i + 1 == c if c else states[k, i]
        if _step(program, coefficients, z, intervals, k, workspace):
            for i in range(n):
                for c in range(width):
                    after[k, i, c] = z[i, c]


@allocating_kernel
def forced_paths(
    program: Program,
    coefficients: np.ndarray,
    intervals: Intervals,
    kicks: np.ndarray,
    shapes: np.ndarray,
    workspace: Workspace,
    paths: np.ndarray,
) -> None:
    """Fill `paths` (draws, 1 + steps, states) from their first rows, each until it diverges.

    Each draw has its own `coefficients`, and after each step its states take their `kicks` (draws,
    steps, states). A kick's variance is multiplied by `a + b |x|^p`, where `shapes` (states, 4)
    holds a, b, p and the state that x is.
    """
    draws, steps, n = kicks.shape
    z = np.zeros((n, 1))
    allowed = workspace.memory[2]
    for draw in range(draws):
        _restart(workspace, allowed)
        for i in range(n):
            z[i, 0] = paths[draw, 0, i]
        for k in range(steps if np.isfinite(z[0, 0]) else 0):
            if not _step(program, coefficients[draw], z, intervals, k, workspace):
                break
            for i in range(n):
                if kicks[draw, k, i]:
                    level = abs(paths[draw, k, int(shapes[i, 3])])
                    size = shapes[i, 0] + shapes[i, 1] * level ** shapes[i, 2]
                    z[i, 0] += kicks[draw, k, i] * np.sqrt(size)
                paths[draw, k + 1, i] = z[i, 0]
