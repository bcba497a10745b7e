"""What a forecast needs to know of a fit: how its coefficients may err, and its disturbances."""

from collections.abc import Sequence

import numpy as np

from torchisindy.assessment.verdict import Weighed, is_lawless
from torchisindy.objectives.objective import Candidate, Objective
from torchisindy.results.report import Covariance, Uncertainty, Varying

# A rival that is less likely than this gets so few paths that their spread does not matter.
UNLIKELY = 0.02


def uncertainty_of(winner: Candidate, weighed: Sequence[Weighed]) -> Uncertainty | None:
    """Return that of a flow or a map. Other models are never forecast."""
    objective, search = winner.objective, winner.search
    signature = objective.signature
    if signature.kind == "regression" or signature.space:
        return None
    disturbances = objective.disturbances
    knows_its_errors = objective.follows_unaided and disturbances and not is_lawless(winner)
    # Wandering says nothing of the forcing of a hidden state.
    knows_its_errors = knows_its_errors or (bool(objective.hidden) and not is_lawless(winner))
    if winner.judgement and not knows_its_errors:
        disturbances = list(winner.judgement.disturbances)

    names, spell = signature.equations, search.rules.vocabulary.spell
    rivals = [search.current | each.changed for each in weighed[1:] if each.probability > UNLIKELY]
    rivals = [] if objective.hidden else rivals  # Each has coordinates of its own.
    distinct = {tuple(columns): root for columns, root in objective.covariance_roots(rivals)}
    covariances = [
        Covariance([names[e] for e, _ in columns], [spell(t) for _, t in columns], root.tolist())
        for columns, root in distinct.items()
        if columns
    ]
    varying = [
        Varying(names[e], spell(term), effect.spread, effect.is_relative)
        for (e, term), effect in objective.effects.each.items()
    ]
    return Uncertainty(disturbances, covariances, *_sizes_and_starts(objective), varying)


def _sizes_and_starts(objective: Objective) -> tuple[list[float], list[float]]:
    """Return the states' typical sizes and starts, if a new run's samples may not show them."""
    is_needed = objective.hidden or objective.signature.impulses
    tracks = objective.tracks(held_out=False) if is_needed else None
    if tracks is None:
        return [], []
    sizes = np.sqrt(np.square(tracks.states).mean(0))
    return sizes.tolist(), np.median(tracks.states[tracks.data.edges[:-1]], 0).tolist()


def noise_and_diffusion(winner: Candidate) -> tuple[Sequence[float], Sequence[float]]:
    """Return each variable's measurement noise and random forcing, as deviations, where known."""
    objective, judgement = winner.objective, winner.judgement
    if judgement is None or not is_lawless(winner):
        return objective.noise, objective.diffusion
    disturbances = judgement.disturbances
    step = objective.signature.step or 1.0
    noise = [each.noise**0.5 for each in disturbances]
    is_rough = all(each.order == 1 and not each.on_velocity for each in disturbances)
    is_forced = is_rough and any(each.forcing for each in disturbances)
    return noise, [(each.forcing / step) ** 0.5 for each in disturbances] if is_forced else []
