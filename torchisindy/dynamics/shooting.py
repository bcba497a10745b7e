"""Simulations from many starts, with their derivatives by the starts and the coefficients."""

import numpy as np

from torchisindy.dynamics.compiling import allocating_kernel
from torchisindy.dynamics.integrator import Workspace, advance, iterate
from torchisindy.dynamics.program import VANISHED, Program


@allocating_kernel
def shoot(
    program: Program,
    coefficients: np.ndarray,
    starts: np.ndarray,
    record: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    flow: bool,
    fence: np.ndarray,
    tolerance: float,
    workspace: Workspace,
    paths: np.ndarray,
) -> np.ndarray:
    """Fill `paths` (samples, variables, width) with each run's [x, dx/dx0, dx/dc], or x alone.

    Gives the sample at which each run ended. It ends early if it leaves `fence` (2, variables).
    """
    (edges, durations, controls, scale), (_, variables, width) = record, paths.shape
    z, ends = np.zeros((starts.shape[1], width)), edges[1:].copy()
    for run in range(len(starts)):
        workspace.memory[0], workspace.memory[1] = np.inf, 0
        for i in range(len(z)):
            for c in range(width):
                z[i, c] = i + 1 == c if c else starts[run, i]
        for k in range(edges[run], edges[run + 1]):
            inside = k == edges[run] or (
                advance(
                    program,
                    coefficients,
                    z,
                    durations[k - 1],
                    controls[k - 1],
                    scale,
                    tolerance,
                    workspace,
                )
                if flow
                else iterate(program, coefficients, z, variables, controls[k - 1], workspace)
            )
            for v in range(variables):
                inside &= fence[0, v] <= z[v, 0] <= fence[1, v]
                for c in range(width):
                    z[v, c] *= abs(z[v, c]) > VANISHED
                    paths[k, v, c] = z[v, c]
            if not inside:
                ends[run] = k
                break
    return ends
