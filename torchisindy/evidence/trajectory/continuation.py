"""From one-step prediction to simulation: lowering the process noise while the record allows.

A trace of it stays if chaos needs it, and always while chaotic models are compared. If the
simulation then loses the record, the likeliest level stays, and is reported as `diffusion`.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from torchisindy.evidence.moments import TYPICAL_PRICE
from torchisindy.evidence.newton import ROUGH_STEPS, TRIAL_STEPS
from torchisindy.evidence.trajectory.effects import Effects, Variation
from torchisindy.evidence.trajectory.fit import Estimate, Fit
from torchisindy.evidence.trajectory.likelihood import Likelihood
from torchisindy.evidence.trajectory.noise import PARAMETER_PRICE, Noise
from torchisindy.language.terms import Equation, columns_of

# Process noise starts here, where the filter trusts each measurement, and falls by this factor.
MOST_PROCESS, RUNG = 1e3, 30.0
# A simulation follows a record if its errors are within this share of each deviation.
FOLLOWS, CLOSELY = 0.3, 0.05
# What a trace of process noise may add to the deviance of dynamics that do not magnify it.
MAGNIFIED = 2.0


def from_scratch(
    likelihood: Likelihood, equations: Sequence[Equation], numbers: tuple[float, ...] = ()
) -> Fit | None:
    """Return the maximum that is reached from rough coefficients, numbers and starts."""
    data = likelihood.data
    noise = Noise.guess(data, MOST_PROCESS)
    return descend(likelihood, Estimate(list(equations), data.starts, noise, numbers=numbers))


def from_exact_starts(likelihood: Likelihood, fit: Fit) -> Fit:
    """Return the fit from each run's first sample, if exact zeros there say that it was set.

    Schwarz's criterion may object, and `fit` then keeps its own starts.
    """
    data = fit.data
    pinning = copy(likelihood)
    firsts = data.y[data.edges[:-1]]
    was_set = np.isfinite(firsts).all() and (firsts == 0).any(1).all()
    if not was_set or fit.noise.process or firsts.shape != data.starts.shape:
        return fit
    pinning.fits_starts = False
    pinned = pinning.maximise(replace(fit, starts=firsts))
    price = firsts.size * np.log(data.seen.sum())
    return pinned if pinned and pinned.deviance() < fit.deviance() + price else fit


def descend(likelihood: Likelihood, estimate: Estimate) -> Fit | None:
    """Return the fit without process noise, or with the likeliest if the record is then lost."""
    least, process = likelihood.no_process, estimate.noise.process
    likeliest: Fit | None = None
    while True:
        last = process <= RUNG**0.5 * least
        noise = estimate.noise.with_process(least if last else process)
        start = replace(estimate, noise=noise)
        fit = likelihood.maximise(start) if last else likelihood.maximise(start, ROUGH_STEPS)
        if fit is None or (likeliest is not None and _is_lost(fit, likeliest)):
            if likeliest is not None or last:
                return likeliest and _likeliest_process(likelihood, likeliest)
        elif last:
            return fit if _is_chaotic(fit) else unfiltered(likelihood, fit)
        else:
            estimate = fit
            likeliest = min(likeliest or fit, fit, key=Fit.deviance)
        process /= RUNG


def _is_chaotic(fit: Fit) -> bool:
    """Say whether the dynamics magnify a trace of process noise until the filter must correct it.

    Pure simulations then have many local minima, and luck would decide between two sets of terms.
    """
    measurement = fit.noise.variances(fit.data)[0]
    magnified = np.log(fit.filtered.variances / measurement)[fit.data.seen].sum()
    return fit.white and bool(magnified > MAGNIFIED)


def unfiltered(likelihood: Likelihood, fit: Fit) -> Fit:
    """Return the fit as a pure simulation, unless chaos or instability makes that stray."""
    free = likelihood.maximise(replace(fit, noise=fit.noise.with_process(0.0)), ROUGH_STEPS)
    if free is None or free.error.max() > max(CLOSELY, 1.5 * fit.error.max()):
        return fit
    free = likelihood.maximise(free) or free
    # Under heavy noise, a simulation can stray by much before its errors look larger.
    has_strayed = fit.white and free.deviance() > fit.deviance() + PARAMETER_PRICE
    return fit if has_strayed else free


def from_all_varying(likelihood: Likelihood, estimate: Estimate) -> Fit | None:
    """Return the simulation that is reached if every coefficient varies at first, and then pays.

    Effects that enter one at a time can stop short, since noise or forcing has taken their place.
    """
    everything = copy(likelihood)
    if likelihood.variation.is_open:
        columns = columns_of(estimate.equations)
        everything.variation = Variation(frozenset(columns) - likelihood.unvarying(columns))
    noise = Noise.guess(likelihood.data, 0.0)
    fit = everything.maximise(estimate.changed(noise=noise, effects=Effects()), TRIAL_STEPS)
    return fit and likelihood.maximise(fit)


def rank(fit: Fit) -> int:
    """Return 0 if a fit leaves only noise or follows closely unaided, 1 if it follows, else 2."""
    if fit.is_forced:
        return 2
    if fit.white or (not fit.noise.process and fit.error.max() < CLOSELY):
        return 0
    return 1 if fit.error.max() < FOLLOWS else 2


def tracked(likelihood: Likelihood, equations: Sequence[Equation]) -> Fit | None:
    """Return a quick fit with the likeliest process noise, whose states keep near the record."""
    data = likelihood.data
    guess = Estimate(list(equations), data.starts, Noise.guess(data, MOST_PROCESS))
    best = likelihood.maximise(guess, ROUGH_STEPS)
    while best is not None and best.noise.process > likelihood.no_process:
        noise = best.noise.with_process(best.noise.process / RUNG)
        fit = likelihood.maximise(replace(best, noise=noise), 1)
        if fit is None or fit.deviance() > best.deviance():
            break
        best = fit
    return best


def _is_lost(fit: Fit, likeliest: Fit) -> bool:
    worse = fit.deviance() - likeliest.deviance() > TYPICAL_PRICE * len(fit.error)
    return bool(worse and fit.error.max() > FOLLOWS)


def _likeliest_process(likelihood: Likelihood, fit: Fit) -> Fit:
    """Return the fit with the likeliest process noise between two rungs.

    A drift is biased if forcing is taken for measurement noise, or the reverse.
    """
    for factor in RUNG ** np.array([1 / 2, 1 / 4, 1 / 8]):
        levels = (fit.noise.process * factor, fit.noise.process / factor)
        rivals = (replace(fit, noise=fit.noise.with_process(level)) for level in levels)
        fits = (likelihood.maximise(rival, 1) for rival in rivals)
        fit = min([fit, *filter(None, fits)], key=Fit.deviance)
    return likelihood.maximise(fit) or fit
