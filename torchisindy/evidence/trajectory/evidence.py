"""A fitted trajectory as evidence for the search."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchisindy.evidence.moments import Dictionaries, Moments
from torchisindy.evidence.rows import TOLERANCE
from torchisindy.evidence.trajectory.likelihood import Fit, Likelihood
from torchisindy.evidence.trajectory.noise import LEAST_NOISE
from torchisindy.language.terms import in_order, multiply

# Sums lose a rough variable beside one fitted this much closer, and to this share of itself.
UNEVEN, PRECISE = 1e-2, 1e-4


class TrajectoryEvidence:
    """The prediction errors as a linear function of the coefficients, absent terms' included."""

    coupled, name = True, "the trajectory"

    def __init__(
        self, likelihood: Likelihood, fit: Fit, independence: float = 1.0, resolution: float = 0.0
    ) -> None:
        """`independence` is the share of the errors that count, if they are correlated.

        `resolution` is as in `Fit.deviance`.
        """
        self.resolution = resolution
        self.likelihood, self.fit, self.equations = likelihood, fit, fit.equations
        self.rows = max(independence * float(np.maximum(fit.data.spare, 0).sum()), 1.0)

    @property
    def samples(self) -> int:
        return 1000 * self.fit.data.y.size  # A child is integrated along with the states.

    def explained(self, equation: int) -> bool:
        return bool(self.fit.independence.min() > 0.5)

    def scores(self, parents: Dictionaries) -> Tensor:
        factors = range(len(self.likelihood.vocabulary))
        scores = np.zeros((len(parents), max(map(len, parents.values())), len(factors)))
        for score, (e, listed) in zip(scores, parents.items(), strict=True):
            children = [multiply(parent, factor) for parent in listed for factor in factors]
            moments = self.moments({e: in_order([*self.equations[e], *children])})
            gram = moments.shifted(-moments.vector(dict(enumerate(self.equations)))).standardised()[
                0
            ]
            places = [1 + moments.places[0][e][child] for child in children]
            score[: len(listed)] = np.abs(gram[0, 0, places]).reshape(len(listed), -1)
        return torch.from_numpy(scores)

    def moments(self, dictionaries: Dictionaries) -> Moments:
        fit, likelihood = self.fit, self.likelihood
        padded = [
            dict.fromkeys(dictionaries.get(e, ()), 0.0) | each
            for e, each in enumerate(fit.equations)
        ]
        wide = Fit(padded, fit.starts, fit.noise, fit.data, fit.filtered)
        if list(map(len, padded)) == list(map(len, fit.equations)):
            wide = fit
        else:  # An absent term may overflow, and then none can be judged.
            wide = likelihood.maximise(wide, iterations=0) or fit
        normal = likelihood.normal_equations(_evened(wide))
        place = {column: 1 + j for j, column in enumerate(normal.columns)}
        wanted = [0, *(place.get((e, t), -1) for e, terms in dictionaries.items() for t in terms)]
        gram = np.pad(normal.profiled()[0], (0, 1))[np.ix_(wanted, wanted)]
        return Moments.about(
            fit.equations,
            [list(dictionaries)],
            dictionaries,
            gram[None],
            np.array([self.rows]),
            np.array([self._floor]),
            np.array([TOLERANCE]),
            precision=1e-14,
        )

    @cached_property
    def _floor(self) -> float:
        data = self.fit.data
        least = (LEAST_NOISE * data.scale[: data.y.shape[1]]) ** 2
        least += (self.resolution * data.deviation) ** 2
        level = np.exp(np.log(self.fit.filtered.variances).sum(0) / data.seen.sum(0).clip(1))
        return float(data.seen.sum(0) @ (least / level))


def _evened(fit: Fit) -> Fit:
    """With less weight on variables that are fitted exactly while others are not yet."""
    error = np.maximum(fit.error, LEAST_NOISE)
    widening = np.maximum(min(UNEVEN * error.max(), PRECISE) / error, 1) ** 2
    return replace(fit, filtered=fit.filtered._replace(variances=fit.filtered.variances * widening))
