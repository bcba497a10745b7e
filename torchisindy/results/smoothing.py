"""Every state at every sample of a run, given all of that run."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from torchisindy.data.jumps import between_jumps
from torchisindy.data.observations import Observations, Part
from torchisindy.dynamics.simulation import Simulator
from torchisindy.errors import FitWarning
from torchisindy.evidence.trajectory.effort import EVALUATIONS
from torchisindy.evidence.trajectory.fit import Fit
from torchisindy.evidence.trajectory.likelihood import Likelihood
from torchisindy.language.system import System
from torchisindy.results import ensemble
from torchisindy.results.forecast import TOLERANCE, drifts_along
from torchisindy.results.free_run import laid_out, read_run
from torchisindy.results.report import Report
from torchisindy.results.state_estimate import estimate_state, smoothed
from torchisindy.results.warmup import drawn_effects, fit_to_warmup, own_system

# So many draws of the coefficients give a state's deviation to about 5%.
DRAWS = 200


class States(NamedTuple):
    """Each is (samples, states)."""

    means: np.ndarray
    deviations: np.ndarray


def along_record(system: System, report: Report, x: Any, t: Any, u: Any) -> np.ndarray:
    """Return the states (samples, states) for a user's arguments, and warn if there are none."""
    (times, values, controls), _ = read_run(system, x, t, u, None, whole=True)
    stretches = between_jumps(system.signature, times, values, controls)
    with np.errstate(all="ignore"):
        parts = ((times[s], values[s], controls[s]) for s in stretches)
        states = np.vstack([_states(system, report, part) for part in parts])
    if np.isnan(states).any():
        message = "the model diverges along this record, so its states are unknown and NaN"
        warnings.warn(message, FitWarning, stacklevel=3)
    return states


def _states(system: System, report: Report, part: Part) -> np.ndarray:
    data, fit = _fitted(system, report, part)
    if fit:
        states = _smoothed_path(system, fit)
    else:
        states = (
            data.starts if len(data.y) == 1 else np.full((len(data.y), len(data.scale)), np.nan)
        )
    return _with_first_samples(states, len(part[0]), data.y.shape[1])


def _fitted(system: System, report: Report, part: Part) -> tuple[Observations, Fit | None]:
    data = laid_out(system, part, len(part[0]), report.uncertainty).warmup
    return data, fit_to_warmup(system, data, report.uncertainty)


def _smoothed_path(system: System, fit: Fit) -> np.ndarray:
    if not fit.noise.process:  # A pure simulation has seen the whole run already.
        return fit.filtered.states
    likelihood = Likelihood(fit.data, system.vocabulary, dict(enumerate(system.equations)))
    likelihood.smooths = True
    filtered = likelihood.filter(fit)
    return filtered.smoothed(fit.data) if filtered else fit.filtered.states


def _with_first_samples(states: np.ndarray, samples: int, variables: int) -> np.ndarray:
    """Return a row for each of the `samples`. A map's first state holds several of them as lags."""
    while len(states) < samples:
        earlier = np.append(states[0, variables:], states[0, -variables:])
        states = np.vstack([earlier, states])
    return states[-samples:]


def with_deviations(system: System, report: Report, part: Part) -> States:
    """Return the states of a run with no lags, and how far each may err. NaN if it diverges."""
    data, fit = _fitted(system, report, part)
    if fit is None:
        return States(*np.full((2, len(data.y), len(data.scale)), np.nan))
    path = _smoothed_path(system, fit)
    simulator = Simulator(own_system(system, fit), TOLERANCE, EVALUATIONS)
    drifts = drifts_along(simulator, report, data, fit, path)
    estimates, variances = smoothed(estimate_state(simulator, data, path, drifts, True).steps)

    rng = np.random.default_rng(0)
    covariances = report.uncertainty.covariances if report.uncertainty else []
    changes = ensemble.coefficient_changes(system, covariances, DRAWS, rng)
    if fit.effects:
        changes = drawn_effects(changes, fit, rng)
    variances += np.square(estimates[..., 1:] @ changes.T).mean(-1)
    return States(path, np.sqrt(variances[:, : path.shape[1]]))
