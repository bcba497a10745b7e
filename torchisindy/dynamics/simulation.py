"""Simulations of one system, from arrays to arrays."""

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
        self.program, self.coefficients = compiled(*system)

    def path(
        self, start: np.ndarray, times: np.ndarray, controls: np.ndarray, scale: np.ndarray
    ) -> np.ndarray:
        """(times, states), NaN after a divergence. `scale` is each state's typical size.

        `controls` (intervals, controls, powers) holds polynomials, as in `dynamics.controls`.
        """
        intervals = np.diff(times), controls, scale
        return self.paths(np.array([start]), np.zeros(1, int), len(times) - 1, intervals)[0]

    def paths(
        self,
        starts: np.ndarray,
        firsts: np.ndarray,
        steps: int,
        intervals: tuple[np.ndarray, np.ndarray, np.ndarray],
    ) -> np.ndarray:
        """Return (starts, 1 + steps, states): a `path` from each start, in its entry of `firsts`.

        `intervals` holds their durations, their controls, and the states' typical sizes.
        """
        from torchisindy.dynamics.integrator import Workspace
        from torchisindy.dynamics.steps import follow

        count, n = starts.shape
        paths = np.full((count, 1 + steps, n), np.nan)
        paths[:, 0] = starts
        evaluations = self.evaluations + EVALUATIONS_EACH * (1 + steps)
        follow(
            self.program,
            self.coefficients,
            self._intervals(*intervals),
            np.array(firsts, np.int64),
            Workspace.of(n, 1, len(self.program.registers), evaluations),
            paths,
        )
        return paths

    def steps(
        self,
        states: np.ndarray,
        durations: np.ndarray,
        controls: np.ndarray,
        scale: np.ndarray,
        slopes: bool = False,
    ) -> np.ndarray:
        """Return where one step from each of the `states` ends, or NaN if it diverges.

        The shape is (samples, states, 1). With `slopes` the last axis goes on with the derivatives
        by the state, and then by the coefficients.
        """
        from torchisindy.dynamics.integrator import Workspace
        from torchisindy.dynamics.steps import step_each

        n = states.shape[1]
        width = 1 + (n + len(self.coefficients) if slopes else 0)
        after = np.full((len(durations), n, width), np.nan)
        step_each(
            self.program,
            self.coefficients,
            np.array(states, float, order="C"),
            self._intervals(durations, controls, scale),
            Workspace.of(n, width, len(self.program.registers), self.evaluations),
            after,
        )
        return after

    def ensemble(
        self,
        coefficients: np.ndarray,
        starts: np.ndarray,
        intervals: tuple[np.ndarray, np.ndarray, np.ndarray],
        kicks: np.ndarray,
        shapes: np.ndarray,
    ) -> np.ndarray:
        """Return the paths of `forced_paths`, with NaN after a divergence.

        `intervals` holds their durations, their controls, and the states' typical sizes.
        """
        from torchisindy.dynamics.integrator import Workspace
        from torchisindy.dynamics.steps import forced_paths

        draws, steps, n = kicks.shape
        paths = np.full((draws, 1 + steps, n), np.nan)
        paths[:, 0] = starts
        evaluations = self.evaluations + EVALUATIONS_EACH * steps
        forced_paths(
            self.program,
            np.ascontiguousarray(coefficients),
            self._intervals(*intervals),
            np.ascontiguousarray(kicks),
            shapes,
            Workspace.of(n, 1, len(self.program.registers), evaluations),
            paths,
        )
        return paths

    def _intervals(self, durations: np.ndarray, controls: np.ndarray, scale: np.ndarray) -> tuple:
        variables = len(self.signature.variables) if self.signature.kind == "map" else 0
        arrays = (np.array(each, float, order="C") for each in (durations, controls, scale))
        return *arrays, variables, self.tolerance
