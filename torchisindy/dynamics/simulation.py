"""One simulated path, from arrays to an array."""

import numpy as np

from torchisindy.dynamics.program import compiled
from torchisindy.language.system import System

# The error allowed in one step, relative to the state.
TOLERANCE = 1e-9
# A flow is given up after this many evaluations, and this many more for each interval.
EVALUATIONS, EVALUATIONS_EACH = 10_000_000, 2000


class Simulator:
    def __init__(
        self, system: System, tolerance: float = TOLERANCE, evaluations: int = EVALUATIONS
    ) -> None:
        self.signature, self.tolerance, self.evaluations = system.signature, tolerance, evaluations
        self.program, self.coefficients = compiled(system.vocabulary, system.equations)

    def path(
        self, start: np.ndarray, times: np.ndarray, controls: np.ndarray, scale: np.ndarray
    ) -> np.ndarray:
        """(times, states), NaN after a divergence. `scale` is each state's typical size.

        `controls` (intervals, controls, powers) holds polynomials, as in `dynamics.controls`.
        """
        from torchisindy.dynamics.integrator import Workspace, follow

        path = np.full((len(times), len(start)), np.nan)
        path[0], evaluations = start, self.evaluations + EVALUATIONS_EACH * len(times)
        follow(
            self.program,
            self.coefficients,
            len(self.signature.variables) if self.signature.kind == "map" else 0,
            np.diff(times).astype(float),
            np.array(controls, float, order="C"),
            np.array(scale, float),
            self.tolerance,
            Workspace.of(len(start), 1, len(self.program.registers), evaluations),
            path,
        )
        return path
