"""The extended Kalman filter, with the derivatives of its prediction errors.

Each sample is predicted by integrating from the estimate at the one before. Its values then correct
the estimate, one at a time, so any of them may be missing. With no process noise every gain is
zero, and this is plain shooting. With much, it predicts one step ahead from each measurement.

Under heavy noise the estimates are too rough to linearise about. Each step may then start from a
given state `near` the path, and carry the estimate's offset from that linearly. With the smoothed
states of the last pass for those, this is the iterated Kalman smoother (Bell, 1994).
"""

import numpy as np

from torchisindy.dynamics.compiling import allocating_kernel, kernel
from torchisindy.dynamics.integrator import Workspace, advance, iterate, jump
from torchisindy.dynamics.program import VANISHED, Program


@kernel
def _propagate(
    z: np.ndarray, sensitivity: np.ndarray, covariance: np.ndarray, work: np.ndarray
) -> None:
    """With z = [x, F, B]: S = F S + [0, B], and P = F P F^T."""
    n, columns = sensitivity.shape
    for i in range(n):
        for c in range(columns):
            work[i, c] = z[i, 1 + c] if c >= n else 0.0
        for j in range(n):
            for c in range(columns):
                work[i, c] += z[i, 1 + j] * sensitivity[j, c]
    for i in range(n):
        for c in range(columns):
            sensitivity[i, c] = work[i, c] * (abs(work[i, c]) > VANISHED)
    for round_ in range(2):  # Each gives (F P)^T. Chaos would amplify any asymmetry in the end.
        for i in range(n):
            for c in range(n):
                work[c, i] = 0.0
                for j in range(n):
                    work[c, i] += z[i, 1 + j] * covariance[j, c]
        for i in range(n):
            for c in range(n):
                covariance[i, c] = (work[i, c] + work[c, i]) / 2 if round_ else work[i, c]


@allocating_kernel
def run_filter(
    program: Program,
    coefficients: np.ndarray,
    starts: np.ndarray,
    record: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    flow: bool,
    noise: tuple[np.ndarray, np.ndarray],
    tolerance: float,
    workspace: Workspace,
    near: np.ndarray,
    results: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> bool:
    """Fill in the `results` for every run, from its start and with its own `coefficients`.

    They are the states after each sample, the prediction errors, their variances, the gains, the
    predictions' derivatives by the run's start and by the coefficients, and the `matrices` that
    `smooth` needs. If the derivatives have no columns, the variances, gains and matrices are only
    read. `near` and the matrices may have no rows. `noise` holds the variance of each measurement,
    and that which each state gains on the way to the next sample. Return False if a run diverges.
    """
    edges, y, durations, controls, first_doses, scale = record
    measurement, process = noise
    states, errors, variances, gains, rows, matrices = results
    n, variables, columns = starts.shape[1], y.shape[1], rows.shape[2]
    z, covariance = np.zeros((n, 1 + columns)), np.zeros((n, n))
    sensitivity, work = np.zeros((n, columns)), np.zeros((n, columns))
    for run in range(len(starts)):
        own = coefficients[run]
        for i in range(n):
            z[i, 0] = starts[run, i]
            for c in range(columns):
                z[i, 1 + c] = i == c
        jump(program, own, z, first_doses[run], workspace)
        for i in range(n):
            for c in range(columns):
                sensitivity[i, c] = z[i, 1 + c]
            for j in range(n):
                covariance[i, j] = process[edges[run], i] * (i == j)
        for k in range(edges[run], edges[run + 1]):
            for v in range(variables):
                if y[k, v] != y[k, v]:
                    continue
                errors[k, v] = y[k, v] - z[v, 0]
                if columns:
                    variances[k, v] = max(covariance[v, v], 0.0) + measurement[k, v]
                    for i in range(n):
                        gains[k, v, i] = covariance[i, v] / variances[k, v]
                    for c in range(columns):
                        rows[k, v, c] = sensitivity[v, c]
                for i in range(n):
                    gain = gains[k, v, i]
                    z[i, 0] += gain * errors[k, v]
                    for c in range(columns):
                        sensitivity[i, c] -= gain * rows[k, v, c]
                    for j in range(n if columns else 0):
                        covariance[i, j] -= gain * gains[k, v, j] * variances[k, v]
            for i in range(n):
                z[i, 0] *= abs(z[i, 0]) > VANISHED**0.2 * scale[i]
                states[k, i] = z[i, 0]
                for j in range(n if columns and len(matrices) else 0):
                    matrices[k, 0, i, j] = covariance[i, j]
            if k + 1 == edges[run + 1]:
                break

            for i in range(n):
                z[i, 0] = near[k, i] if len(near) else z[i, 0]
                for c in range(columns):
                    z[i, 1 + c] = i == c
            if not (
                advance(program, own, z, durations[k], controls[k], scale, tolerance, workspace)
                if flow
                else iterate(program, own, z, variables, controls[k], workspace)
            ):
                return False
            for i in range(n if len(matrices) else 0):
                for j in range(n):
                    if columns:
                        matrices[k, 1, i, j] = z[i, 1 + j]
                    if len(near):
                        z[i, 0] += matrices[k, 1, i, j] * (states[k, j] - near[k, j])
            if columns:  # In a flow, half of the process noise comes before the step.
                for i in range(n):
                    covariance[i, i] += process[k, i] / 2 if flow else 0.0
                _propagate(z, sensitivity, covariance, work)
                for i in range(n):
                    covariance[i, i] += process[k, i] / 2 if flow else process[k, i]
    return True


@allocating_kernel
def smooth(
    edges: np.ndarray,
    states: np.ndarray,
    weighted: np.ndarray,
    gains: np.ndarray,
    matrices: np.ndarray,
) -> np.ndarray:
    """Return the states given all of their run, by Bryson and Frazier's backward pass.

    `weighted` holds the errors over their variances. `matrices` (samples, 2, states, states) holds
    each state's covariance, and the Jacobian of the step from it.
    """
    n = states.shape[1]
    smoothed = states.copy()
    pull, later = np.zeros(n), np.zeros(n)
    for run in range(len(edges) - 1):
        for k in range(edges[run + 1] - 1, edges[run] - 1, -1):
            for i in range(n):
                pull[i] = 0.0
                for j in range(n if k + 1 < edges[run + 1] else 0):
                    pull[i] += matrices[k, 1, j, i] * later[j]
            for i in range(n):
                for j in range(n):
                    smoothed[k, i] += matrices[k, 0, i, j] * pull[j]
            for v in range(weighted.shape[1] - 1, -1, -1):
                taken = 0.0
                for i in range(n):
                    taken += gains[k, v, i] * pull[i]
                pull[v] += weighted[k, v] - taken
            pull, later = later, pull
    return smoothed
