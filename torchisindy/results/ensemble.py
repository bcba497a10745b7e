"""Paths that one set of terms could take, given all that is uncertain about it."""

from collections.abc import Iterator, Sequence

import numpy as np

from torchisindy.dynamics.simulation import Simulator
from torchisindy.language.system import System
from torchisindy.language.terms import columns_of
from torchisindy.results.free_run import Course
from torchisindy.results.report import Covariance
from torchisindy.results.state_estimate import Drifts, StateEstimate


def coefficient_changes(
    system: System, covariances: Sequence[Covariance], draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Return random errors (draws, coefficients), by those `covariances` that are the system's."""
    names, spell = system.signature.equations, system.vocabulary.spell
    place = {(names[e], spell(t)): j for j, (e, t) in enumerate(columns_of(system.equations))}
    changes = np.zeros((draws, len(place)))
    # The covariance of a rival with fewer terms is also within the system, so the largest go first.
    done: set[str] = set()
    for each in sorted(covariances, key=lambda each: -len(each.terms)):
        terms = list(zip(each.equations, each.terms, strict=True))
        if done.isdisjoint(each.equations) and all(term in place for term in terms):
            done.update(each.equations)
            errors = rng.standard_normal((draws, len(each.root))) @ np.array(each.root)
            changes[:, [place[term] for term in terms]] = errors
    return changes


def paths(
    simulator: Simulator,
    course: Course,
    drifts: Drifts,
    estimate: StateEstimate,
    changes: np.ndarray,
    rng: np.random.Generator | None,
    block: int,
) -> Iterator[np.ndarray]:
    """Yield the values (draws, steps, variables) after the warm-up, a `block` of steps at a time.

    Each draw has its `changes` to the coefficients. With no `rng`, nothing else is random.
    """
    data = course.warmup
    n, count = len(data.scale), data.y.shape[1]
    states = estimate.mean + changes @ estimate.slopes.T
    if rng:
        states += rng.standard_normal(states.shape) @ _root(estimate.covariance)
    for first in range(0, len(course.durations), block):
        durations = course.durations[first : first + block]
        kicks, shapes = _kicks(drifts, states, durations / (data.signature.step or 1.0), n, rng)
        intervals = durations, course.controls[first : first + block], data.scale
        coefficients = simulator.coefficients + changes
        moved = simulator.ensemble(coefficients, states[:, :n], intervals, kicks, shapes)
        states[:, :n] = moved[:, -1]
        yield moved[:, 1:, :count]


def _kicks(
    drifts: Drifts, states: np.ndarray, steps: np.ndarray, n: int, rng: np.random.Generator | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the kicks and shapes of `forced_paths`, and move the drifts in `states` past them."""
    draws = len(states)
    kicks = np.zeros((draws, len(steps), n))
    shapes = np.tile([1.0, 0.0, 0.0, 0.0], (n, 1))
    for v, (moved, *places) in enumerate(drifts.places):
        disturbance = drifts.disturbances[v]
        shape = disturbance.shape
        if not places:
            shapes[moved] = shape.constant, shape.slope, shape.power, v
            if rng and disturbance.forcing:
                deviations = np.sqrt(disturbance.forcing * steps)
                kicks[..., moved] = deviations * rng.standard_normal((draws, len(steps)))
            continue
        size = np.sqrt(shape.at(states[:, v, None]))
        for k, length in enumerate(steps):
            transition, gained = drifts.step(v, length)
            ahead = states[:, places] @ transition[:, 1:].T
            if rng:
                ahead += size * (rng.standard_normal(ahead.shape) @ _root(gained))
            kicks[:, k, moved] = ahead[:, 0]
            states[:, places] = ahead[:, 1:]
    return kicks, shapes


def _root(covariance: np.ndarray) -> np.ndarray:
    """Return an R whose R^T R is the `covariance`, which may be singular or of mixed units."""
    if not np.isfinite(covariance).all():
        return covariance * np.nan
    deviations = np.sqrt(covariance.diagonal().clip(1e-300))
    correlation = (covariance / deviations / deviations[:, None]).clip(-1, 1)
    energies, axes = np.linalg.eigh(correlation)
    return np.sqrt(energies.clip(0))[:, None] * axes.T * deviations
