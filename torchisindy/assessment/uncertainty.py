"""What a forecast needs to know of a fit: how its coefficients may err, and its disturbances."""

from collections.abc import Sequence

from torchisindy.assessment.verdict import Weighed, is_lawless
from torchisindy.objectives.objective import Candidate
from torchisindy.results.report import Covariance, Uncertainty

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
    if winner.judgement and not knows_its_errors:
        disturbances = list(winner.judgement.disturbances)

    names, spell = signature.equations, search.rules.vocabulary.spell
    rivals = [search.current | each.changed for each in weighed[1:] if each.probability > UNLIKELY]
    distinct = {tuple(columns): root for columns, root in objective.covariance_roots(rivals)}
    covariances = [
        Covariance([names[e] for e, _ in columns], [spell(t) for _, t in columns], root.tolist())
        for columns, root in distinct.items()
        if columns
    ]
    return Uncertainty(disturbances, covariances)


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
