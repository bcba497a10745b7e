"""A forecast, with a band that should hold a new measurement.

The band comes from paths that are drawn at random. Each takes one of the rivals, its own
coefficients, a state that agrees with those and with the warm-up, random forcing, and noise.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from torchisindy.data.disturbance import Disturbance
from torchisindy.data.observations import Observations, Part, rough_states
from torchisindy.data.stencils import filled
from torchisindy.dynamics.simulation import Simulator
from torchisindy.errors import FitWarning
from torchisindy.evidence.residuals import CHANCE
from torchisindy.evidence.trajectory.effort import EVALUATIONS
from torchisindy.evidence.trajectory.fit import Fit
from torchisindy.language.signature import Signature
from torchisindy.language.system import System
from torchisindy.results import ensemble
from torchisindy.results.free_run import Course, laid_out, read_run
from torchisindy.results.report import Report
from torchisindy.results.state_estimate import Drifts, estimate_state
from torchisindy.results.warmup import drawn_effects, fit_to_warmup, own_system, warn_if_unlike

# So many paths lie beyond each edge of the band, within these bounds on all of them.
BEYOND, FEWEST_PATHS, MOST_PATHS = 25, 1000, 20_000
# The error allowed in one step of a path, relative to the state.
TOLERANCE = 1e-8
# The filter reads no more of a warm-up than this many samples, or than these operations allow.
MOST_SAMPLES, OPERATIONS = 5000, 2e8
# The values of all paths that are held at once.
BLOCK_VALUES = 4_000_000
# The values of each variable from which its noise can be told, where no fit has measured it.
FEWEST_VALUES = 5


class Forecast(NamedTuple):
    """Each is (samples, variables)."""

    path: np.ndarray
    low: np.ndarray
    high: np.ndarray


def along_record(
    system: System, report: Report, x: Any, t: Any, u: Any, warmup: int | None, level: float
) -> Forecast:
    """Return the forecast for a user's arguments, and warn of what makes it doubtful."""
    check_level(level)
    part, warmup = read_run(system, x, t, u, warmup, until_missing=True)
    with np.errstate(all="ignore"):
        found = forecast(system, report, part, warmup, float(level))
    found = Forecast(*(each[:, : len(system.signature.measured)] for each in found))
    if report.stages and not report.uncertainty:
        message = (
            "this model does not know how far its coefficients may err, so the band leaves that "
            "out: `refit` it for a full one"
        )
        warnings.warn(message, FitWarning, stacklevel=3)
    if (open_ended := ~np.isfinite(found.high - found.low).all(1)).any():
        message = (
            f"the forecast may diverge from sample {open_ended.argmax():,}: its band is infinite"
        )
        warnings.warn(message, FitWarning, stacklevel=3)
    return Forecast(*(each[:, 0] for each in found)) if np.ndim(x) == 1 else found


def check_level(level: Any) -> None:
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"`level` must be a share between 0 and 1, such as 0.95, not {level!r}")


def forecast(system: System, report: Report, part: Part, warmup: int, level: float) -> Forecast:
    """Return the forecast along a `part` of a record, of which only the `warmup` is read.

    It has a column for each hidden state too, whose band holds the state itself.
    """
    t, x, _ = part
    course = laid_out(system, part, warmup, report.uncertainty, _affordable_samples(system))
    data = course.warmup
    fit = fit_to_warmup(system, data, report.uncertainty)
    warn_if_unlike(fit, report.uncertainty)
    near = fit.filtered.states if fit else _rough(data)
    simulator = Simulator(own_system(system, fit), TOLERANCE, EVALUATIONS)
    drifts = drifts_along(simulator, report, data, fit, near)
    estimate = estimate_state(simulator, data, near, drifts)
    unread = filled(t[:warmup], x[:warmup], near[0])[: max(warmup - len(near), 0)]
    known = np.vstack([unread, estimate.track])
    variances = np.vstack([_noise(drifts, unread), estimate.variances]) + _noise(drifts, known)
    reach = ndtri((1 + level) / 2) * np.sqrt(variances)

    no_change = np.zeros((1, len(simulator.coefficients)))
    likeliest = ensemble.paths(simulator, course, drifts, estimate, no_change, None, len(t))
    path = np.vstack([known, *(block[0] for block in likeliest)])
    bands = list(_bands(system, report, course, fit, drifts, level))
    low = np.vstack([known - reach, *(each for each, _ in bands)])
    high = np.vstack([known + reach, *(each for _, each in bands)])
    # A comparison with a path that has diverged is false, and opens the band.
    low = np.where(np.isfinite(path + low), np.minimum(low, path), -np.inf)
    high = np.where(np.isfinite(path + high), np.maximum(high, path), np.inf)
    return Forecast(*(each[-len(t) :] for each in (path, low, high)))


def drifts_along(
    simulator: Simulator, report: Report, data: Observations, fit: Fit | None, near: np.ndarray
) -> Drifts:
    """Return the disturbances of a new run: the fitted record's, or else those of its own `fit`."""
    if report.uncertainty:
        disturbances = _rescaled(report.uncertainty.disturbances, simulator.signature, data)
    elif fit and data.spare.max() >= FEWEST_VALUES:
        disturbances = fit.disturbances()
    else:
        raise ValueError(
            "this model has no record of its noise, so the warm-up must show it: give at least "
            f"{FEWEST_VALUES + len(data.scale) // data.y.shape[1]} samples, or `refit` the model"
        )
    for h in np.flatnonzero(data.hidden):  # Nothing measures it.
        disturbances[h] = replace(disturbances[h], noise=0.0)
    return _as_noisy_as_the_warmup(simulator, data, near, disturbances)


def _affordable_samples(system: System) -> int:
    states = len(system.signature.states)
    width = states + sum(map(len, system.equations))
    return int(min(OPERATIONS / (states**2 * width), MOST_SAMPLES))


def _rough(data: Observations) -> np.ndarray:
    return rough_states(data) if len(data.y) > 1 else data.starts


def _rescaled(
    disturbances: Sequence[Disturbance], own: Signature, data: Observations
) -> list[Disturbance]:
    """Return the disturbances of a fitted record, for the typical step of this `data`."""
    ratio = (data.signature.step or 1.0) / own.step if own.step and own.kind == "flow" else 1.0
    return [
        replace(each, forcing=each.forcing * ratio ** (2 * each.order - 1)) for each in disturbances
    ]


def _as_noisy_as_the_warmup(
    simulator: Simulator, data: Observations, near: np.ndarray, disturbances: Sequence[Disturbance]
) -> Drifts:
    """Return the disturbances, scaled up where the warm-up errs clearly more than they allow."""
    states = len(data.scale)
    surprise = estimate_state(simulator, data, near, Drifts(disturbances, states)).surprise
    is_clear = (surprise > 1 + CHANCE * np.sqrt(2 / data.spare.clip(1))) & (surprise < np.inf)
    scaled = [
        replace(each, noise=each.noise * factor, forcing=each.forcing * factor)
        for each, factor in zip(disturbances, np.where(is_clear, surprise, 1), strict=True)
    ]
    return Drifts(scaled, states)


def _noise(drifts: Drifts, levels: np.ndarray) -> np.ndarray:
    """Return the variance of a measurement at each of these `levels` (..., variables)."""
    each = enumerate(drifts.disturbances)
    return np.stack([own.noise * own.shape.at(levels[..., v]) for v, own in each], -1)


def _bands(
    system: System, report: Report, course: Course, fit: Fit | None, drifts: Drifts, level: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the lower and the upper edge after the warm-up, a block of steps at a time."""
    tail = (1 - level) / 2
    draws = int(np.clip(BEYOND / tail, FEWEST_PATHS, MOST_PATHS))
    data = course.warmup
    block = max(BLOCK_VALUES // (draws * len(data.scale)), 1)
    rng = np.random.default_rng(0)
    covariances = report.uncertainty.covariances if report.uncertainty else []
    groups = []
    counts = []
    for rival, probability in _rivals(system, report):
        if count := round(draws * probability):
            own = fit
            # A rival has its own coordinates for hidden states, and its own offsets.
            if rival is not system and fit and (fit.effects or data.hidden.any()):
                own = fit_to_warmup(rival, data, report.uncertainty)
            simulator = Simulator(own_system(rival, own), TOLERANCE, EVALUATIONS)
            near = own.filtered.states if own else _rough(data)
            estimate = estimate_state(simulator, data, near, drifts)
            changes = ensemble.coefficient_changes(rival, covariances, count, rng)
            if own and own.effects:
                changes = drawn_effects(changes, own, rng)
            groups.append(ensemble.paths(simulator, course, drifts, estimate, changes, rng, block))
            counts.append(count)

    # Each path keeps one quantile of the noise throughout, which makes the edges smooth.
    quantiles = ndtri((rng.permutation(sum(counts)) + 0.5) / sum(counts))[:, None, None]
    for blocks in zip(*groups, strict=True):
        values = np.concatenate(blocks)
        values += quantiles * np.sqrt(_noise(drifts, values))
        # A path that has diverged could be anywhere, so it counts against both edges.
        lost = ~np.isfinite(values)
        low = np.quantile(np.where(lost, -np.inf, values), tail, 0, method="lower")
        high = np.quantile(np.where(lost, np.inf, values), 1 - tail, 0, method="higher")
        yield low, high


def _rivals(system: System, report: Report) -> list[tuple[System, float]]:
    """Return the model and its rivals, with probabilities that add up to 1.

    A rival is left out if it uses a function or a lag that the model has done without, or lacks a
    term that varies between runs, since it could not suit itself to the warm-up.
    """
    found = [(system, report.rivals[0].probability if report.rivals else 1.0)]
    parse = system.vocabulary.parse
    for rival in report.rivals[1:]:
        written = (rival.coefficients.get(name, {}) for name in system.signature.equations)
        if any(
            term not in rival.coefficients.get(name, ())
            for name in report.spread
            for term in report.spread[name]
        ):
            continue
        try:
            equations = [{parse(term): c for term, c in each.items()} for each in written]
        except ValueError:
            continue
        found.append((system._replace(equations=equations), rival.probability))
    total = sum(probability for _, probability in found)
    return [(each, probability / total if total else 1 / len(found)) for each, probability in found]
