"""How far the model strays from its record: on a held-out part, and in one long free run.

Errors are root mean squares, over the deviation of what is predicted.

The held-out part is the last fifth of the record, with the coefficients refitted on the rest. The
free run has at most 999 samples, and fewer for over 100 variables.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torchisindy.dynamics.simulation import Simulator
from torchisindy.evidence.trajectory.effort import EVALUATIONS
from torchisindy.evidence.trajectory.free_runs import TOLERANCE
from torchisindy.findings import Finding, finding
from torchisindy.language.system import System
from torchisindy.language.terms import Equation
from torchisindy.objectives.objective import Objective, Tracks
from torchisindy.objectives.rows import LONGEST_RUN
from torchisindy.results.integration import GROWN
from torchisindy.search.selection import Selection
from torchisindy.search.stages import merged

# Enough starting points to give an error to about 6%.
ROLLOUT_STARTS = 128


class HeldOut(NamedTuple):
    """The errors of each searched equation. They are empty where there can be none."""

    one_step: Iterable[float] = ()
    rollout: Iterable[float] = ()
    steps: int = 0


class FreeRun(NamedTuple):
    """Holds each variable's error in one long simulation, and any finding that it diverged."""

    error: Iterable[float] = ()
    steps: int = 0
    findings: Sequence[Finding] = ()


def held_out_errors(objective: Objective) -> HeldOut:
    """Return the errors on the record's last fold, by coefficients that did not see it."""
    search, (whole, seen, *_) = objective.search, objective.own_moments
    seen_samples = objective.samples * objective.first_held_out / objective.pieces
    too_few = seen_samples <= max(map(len, search.equations)) + 2
    # A run's own coefficients have seen all of that run, so none of it is held out.
    if too_few or objective.effects or objective.first_held_out == objective.pieces:
        return HeldOut()

    # The coefficients move as least squares moves without the last fold. Any shrinkage stays.
    selection, chosen = objective.own_selection
    with_all = selection.refit(chosen)
    without = Selection(seen, search.rules).refit(chosen)
    blind = {
        e: {t: c + moved.get(t, 0) - with_all[e].get(t, 0) for t, c in search.equations[e].items()}
        for e, moved in without.items()
    }
    tracks = objective.tracks(held_out=True)
    if tracks is None:  # A regression's rows are its errors.
        held = whole - seen
        mean_square = held.residual(blind) / held.rows
        return HeldOut(np.sqrt(mean_square * whole.rows / whole.variation()))
    return _rollouts(objective, merged(search.equations, blind), tracks)


def _rollouts(objective: Objective, equations: list[Equation], tracks: Tracks) -> HeldOut:
    edges = tracks.data.edges
    steps = min(objective.rollout_steps, int(np.diff(edges).max()) - 1)
    if not steps:
        return HeldOut()
    samples = np.arange(edges[-1])
    starts = samples[samples + steps < edges[1:].repeat(np.diff(edges))]
    starts = starts[:: len(starts) // ROLLOUT_STARTS + 1]
    simulator = _simulator(objective, equations)
    misses = _misses(simulator, tracks, starts, steps)
    one_step = _root_mean_square(misses[:, 1])
    rollout = _root_mean_square(misses[:, -1])
    return HeldOut(one_step, *(objective.cross_validated or (rollout, steps)))


def free_run(objective: Objective) -> FreeRun:
    """Return the error of one simulation along the longest run, and say if it diverges."""
    tracks = objective.tracks(held_out=False)
    if tracks is None:
        return FreeRun()
    edges = tracks.data.edges
    run = np.diff(edges).argmax()
    simulator = _simulator(objective, objective.of_run(tracks.data.subjects[run]))
    end = min(edges[run + 1], edges[run] + LONGEST_RUN)
    # A noisy start can lie outside the basin of a sound model, so two later ones get their turn.
    for first in np.linspace(edges[run], end, 16).astype(int)[:3]:
        [misses] = _misses(simulator, tracks, np.array([first]), end - first - 1)
        diverged = (np.abs(misses) > GROWN).any(1)
        if not diverged.any():
            break
    findings = [finding("diverges", samples=int(diverged.argmax()))] if diverged.any() else []
    return FreeRun(_root_mean_square(misses), len(misses) - 1, findings)


def _simulator(objective: Objective, equations: list[Equation]) -> Simulator:
    """It has a search's allowance, since a run that whirls ever faster would take any other."""
    system = System(objective.signature, objective.search.rules.vocabulary, equations)
    return Simulator(system, TOLERANCE, EVALUATIONS)


def _misses(simulator: Simulator, tracks: Tracks, firsts: np.ndarray, steps: int) -> np.ndarray:
    """Return the errors (runs, 1 + steps, variables) of runs that start at the `firsts`.

    An error is NaN where nothing was measured, and infinite once the run has diverged.
    """
    data = tracks.data
    intervals = data.durations, data.controls, data.scale
    paths = simulator.paths(tracks.states[firsts], firsts, steps, intervals)[..., : data.y.shape[1]]
    errors = (paths - data.y[firsts[:, None] + np.arange(1 + steps)]) / data.deviation
    errors[np.isnan(paths)] = np.inf
    return errors


def _root_mean_square(misses: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        squares = np.nansum(misses**2, axis=0)
    return np.sqrt(squares / (~np.isnan(misses)).sum(0).clip(1))
