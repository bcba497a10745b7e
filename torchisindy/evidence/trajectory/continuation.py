"""From one-step prediction to simulation: lowering the process noise while the record allows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchisindy.dynamics.simulation import Simulator
from torchisindy.evidence.trajectory.likelihood import Estimate, Fit, Likelihood
from torchisindy.evidence.trajectory.noise import Noise
from torchisindy.language.system import System
from torchisindy.language.terms import Equation

# Process noise starts here, where the filter trusts each measurement, and falls by this factor.
MOST_PROCESS, RUNG = 1e3, 30.0
# Steps on each rung but the last, which need only come near the next one's basin.
STEPS = 4
# A simulation follows a record if its errors are within this share of each deviation.
FOLLOWS, CLOSELY = 0.3, 0.05
# Errors count as white noise if this share of them is independent.
WHITE = 0.7
# The samples from which a model's stability is tried.
RESTARTS = 5
# Process noise must lower the deviance by this much for each variable to be believed.
PROCESS_PRICE = 15.0


def from_scratch(likelihood: Likelihood, equations: Sequence[Equation]) -> Fit | None:
    """The maximum that is reached from rough coefficients, and first guesses at the starts."""
    data = likelihood.data
    return descend(
        likelihood, Estimate(list(equations), data.starts, Noise.guess(data, MOST_PROCESS))
    )


def from_exact_starts(likelihood: Likelihood, fit: Fit) -> Fit:
    """Runs may begin at states that were set, not measured, as exact zeros there suggest.

    Then they start from their first samples, unless Schwarz's criterion objects.
    """
    data = fit.data
    firsts = data.y[data.edges[:-1]]
    was_set = np.isfinite(firsts).all() and (firsts == 0).any(1).all()
    if not was_set or fit.noise.process or firsts.shape != data.starts.shape:
        return fit
    pinned = likelihood.maximise(Estimate(fit.equations, firsts, fit.noise), starts_move=False)
    price = firsts.size * np.log(data.seen.sum())
    return pinned if pinned and pinned.deviance() < fit.deviance() + price else fit


def descend(likelihood: Likelihood, estimate: Estimate) -> Fit | None:
    """The fit without process noise, unless that loses the record and one with it is likelier."""
    least, process = likelihood.no_process, estimate.noise.process
    likeliest: Fit | None = None
    while True:
        last = process <= RUNG**0.5 * least
        noise = estimate.noise.with_process(least if last else process)
        start = Estimate(estimate.equations, estimate.starts, noise)
        fit = likelihood.maximise(start) if last else likelihood.maximise(start, STEPS)
        if fit is None or (likeliest is not None and _is_lost(fit, likeliest)):
            if likeliest is not None or last:
                return likeliest and _likeliest_process(likelihood, likeliest)
        elif last:
            return _unfiltered(likelihood, fit)
        else:
            estimate = fit
            likeliest = min(likeliest or fit, fit, key=Fit.deviance)
        process /= RUNG


def _unfiltered(likelihood: Likelihood, fit: Fit) -> Fit:
    """Pure simulation, unless chaos or instability makes it stray."""
    free = likelihood.maximise(replace(fit, noise=fit.noise.with_process(0.0)), STEPS)
    if free is None or free.error.max() > max(CLOSELY, 1.5 * fit.error.max()):
        return fit
    return likelihood.maximise(free) or free


def rank(fit: Fit, likelihood: Likelihood) -> int:
    """0 if it leaves only noise or follows closely unaided, 1 if it follows at all, else 2."""
    if fit.noise.process > likelihood.no_process:
        return 2
    if fit.independence.min() > WHITE or (not fit.noise.process and fit.error.max() < CLOSELY):
        return 0
    return 1 if fit.error.max() < FOLLOWS else 2


def is_stable(fit: Fit, likelihood: Likelihood) -> bool:
    """Whether simulations stay finite that start from samples, and so slightly off its path."""
    data, count = fit.data, fit.data.y.shape[1]
    simulator = Simulator(System(data.signature, likelihood.vocabulary, fit.equations))
    for first in np.linspace(0, len(data.y), RESTARTS + 1, endpoint=False, dtype=int)[1:]:
        start, end = fit.filtered.states[first].copy(), data.edges[data.edges > first][0]
        start[:count] = np.where(data.seen[first], data.y[first], start[:count])
        times = np.append(0, data.durations[first : end - 1].cumsum())
        if np.isnan(simulator.path(start, times, data.controls[first : end - 1], data.scale)).any():
            return False
    return True


def _is_lost(fit: Fit, likeliest: Fit) -> bool:
    worse = fit.deviance() - likeliest.deviance() > PROCESS_PRICE * len(fit.error)
    return bool(worse and fit.error.max() > FOLLOWS)


def _likeliest_process(likelihood: Likelihood, fit: Fit) -> Fit:
    """Between the rungs. A drift is biased if forcing is taken for measurement noise, or back."""
    for factor in RUNG ** np.array([1 / 2, 1 / 4, 1 / 8]):
        levels = (fit.noise.process * factor, fit.noise.process / factor)
        rivals = (replace(fit, noise=fit.noise.with_process(level)) for level in levels)
        fits = (likelihood.maximise(rival, 1) for rival in rivals)
        fit = min([fit, *filter(None, fits)], key=Fit.deviance)
    return likelihood.maximise(fit) or fit
