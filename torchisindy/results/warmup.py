"""What the first samples of a new run say of its state, and of its own coefficients."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchisindy.data.observations import Observations
from torchisindy.errors import FitWarning
from torchisindy.evidence.moments import TYPICAL_PRICE, inverse
from torchisindy.evidence.trajectory.continuation import (
    MOST_PROCESS,
    descend,
    from_scratch,
    rank,
    tracked,
)
from torchisindy.evidence.trajectory.effects import Effect, Effects
from torchisindy.evidence.trajectory.fit import Estimate, Fit
from torchisindy.evidence.trajectory.likelihood import Likelihood
from torchisindy.evidence.trajectory.noise import Noise
from torchisindy.evidence.trajectory.normal_equations import NormalEquations
from torchisindy.language.system import System
from torchisindy.results.report import Uncertainty

# With fewer values than this to spare, a warm-up is taken to be as noisy as the fitted record.
ENOUGH_VALUES = 20
# One subject in a million is so many spreads from the typical one.
UNLIKE = 5.0
# A hidden state's start is sought from these multiples of its size, until one leaves only noise.
GUESSES = (1.0, -1.0, 0.3, 3.0, -0.3, -3.0, 0.03, 30.0)


def in_fitted_units(data: Observations, uncertainty: Uncertainty | None) -> Observations:
    """Return the warm-up, with the fitted sizes and starts for the states that it lacks."""
    if not (uncertainty and uncertainty.sizes):
        return data
    is_unseen = np.tile(~data.seen.any(0), len(data.scale) // data.y.shape[1])
    sizes = np.array(uncertainty.sizes)
    scale = np.where(
        sizes > 0, np.where(is_unseen, sizes, np.maximum(sizes, data.scale)), data.scale
    )
    starts = np.where(is_unseen & ~data.at_rest, uncertainty.starts, data.starts)
    return replace(data, scale=scale, starts=starts)


def effects_of(system: System, uncertainty: Uncertainty | None) -> Effects:
    """Return the effects of a new subject, about whom nothing is known yet."""
    place = {name: e for e, name in enumerate(system.signature.equations)}
    each = {
        (place[v.equation], system.vocabulary.parse(v.term)): Effect(
            v.spread, np.zeros(1), v.is_relative
        )
        for v in (uncertainty.varying if uncertainty else ())
    }
    return Effects(each).within(system.equations)


def fit_to_warmup(
    system: System, data: Observations, uncertainty: Uncertainty | None = None
) -> Fit | None:
    """Return the likeliest trajectory. None if it diverges, or there is only a start to read."""
    likelihood = Likelihood(data, system.vocabulary, dict(enumerate(system.equations)))
    effects = effects_of(system, uncertainty)
    if not (effects or data.hidden.any() or data.at_rest.any()):
        if len(data.y) == 1:
            return None
        follow = tracked if data.signature.kind == "map" else from_scratch
        return follow(likelihood, system.equations)

    noise = Noise.guess(data, MOST_PROCESS)
    if uncertainty and data.spare.max() < ENOUGH_VALUES:
        likelihood.known_noise = uncertainty.disturbances
        noise = noise.as_known(uncertainty.disturbances, np.nan_to_num(data.y))
    fits: list[Fit] = []
    for starts in _guesses(data):
        estimate = Estimate(system.equations, starts, noise, effects=effects)
        # Forcing could pass for a subject's own coefficients, so a pure simulation is tried too.
        unforced = estimate.changed(noise=replace(noise, process=0.0))
        found = [descend(likelihood, estimate), likelihood.maximise(unforced) if effects else None]
        fits += filter(None, found)
        if any(_is_convincing(fit, uncertainty) for fit in fits):
            break
    if likelihood.known_noise:
        return min(fits, key=_deviance_at_its_noise, default=None)
    return min(fits, key=lambda fit: (rank(fit), fit.deviance()), default=None)


def _deviance_at_its_noise(fit: Fit) -> float:
    """Return the deviance without refitting the noise, and with a price for any forcing."""
    filtered = fit.filtered
    of_errors = (filtered.squares + np.log(filtered.variances))[fit.data.seen].sum()
    return float(of_errors) + fit.effects.squares + TYPICAL_PRICE * fit.is_forced


def warn_if_unlike(fit: Fit | None, uncertainty: Uncertainty | None) -> None:
    """Warn if no coefficients within the fitted spread let the model follow this subject."""
    if not (fit and fit.effects and uncertainty):
        return
    is_far = any(abs(each.offsets[0]) > UNLIKE * each.spread for each in fit.effects.each.values())
    was_forced = any(each.forcing for each in uncertainty.disturbances)
    if is_far or (fit.noise.process > 1 and not was_forced):
        message = (
            "this run is unlike those that were fitted, so what follows its warm-up is doubtful: "
            "check its units, or `refit` the model with it"
        )
        warnings.warn(message, FitWarning, stacklevel=5)


def _guesses(data: Observations) -> Iterator[np.ndarray]:
    yield data.starts
    is_open = np.zeros(data.starts.shape, bool)
    is_open[:, : len(data.hidden)] = data.hidden & ~data.seen[0]
    is_open &= ~data.at_rest
    for multiple in GUESSES if is_open.any() else ():
        yield np.where(is_open, multiple * data.scale, data.starts)


def _is_convincing(fit: Fit, uncertainty: Uncertainty | None) -> bool:
    """Say whether a fit errs about as little as the fitted record did, where that is known."""
    if uncertainty is None:
        return False
    noise = np.sqrt([each.noise + each.forcing for each in uncertainty.disturbances])
    return bool((fit.error * fit.data.deviation <= 2 * noise).all())


def own_system(system: System, fit: Fit | None) -> System:
    """Return the system with the coefficients of the subject that was fitted."""
    return system._replace(equations=fit.effects.of_subject(system.equations, 0)) if fit else system


def drawn_effects(changes: np.ndarray, fit: Fit, rng: np.random.Generator) -> np.ndarray:
    """Return the errors (draws, coefficients), with the subject's own for those that vary."""
    changes, draws = changes.copy(), len(changes)
    normal = NormalEquations(fit, {})
    model = normal.mixed_model(normal.regression())
    places, [widths] = model.places(model.effects), model.widths()
    gram = model.grams[0]
    covariance = inverse(
        gram[np.ix_(places, places)] * np.outer(widths, widths) + np.eye(len(places))
    )
    offsets = rng.multivariate_normal(
        np.zeros(len(places)), covariance, draws, check_valid="ignore"
    )
    # The warm-up makes its own coefficients follow any error in those that all subjects share.
    changes[:, np.array(places) - 1] = 0
    offsets -= changes @ (gram[1:, places] * widths) @ covariance
    for k, (column, effect) in enumerate(model.effects.items()):
        drawn = effect._replace(offsets=effect.offsets + effect.spread * offsets[:, k])
        changes[:, places[k] - 1] = drawn.own(model.typical[column]) - effect.own(
            model.typical[column]
        )
    return changes
