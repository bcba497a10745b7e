"""Fits noise that a lens, an exposure or a filter has blurred, to the rows of the fields themselves.

Each row is either noise, whose variance is that of white noise after a Gaussian filter, or else
signal, which has a variance of its own and pays a price for it.
"""

from typing import NamedTuple

import numpy as np

from torchisindy.data.fields.noise import Noise
from torchisindy.evidence.fields.patch import Patch
from torchisindy.evidence.trajectory.noise import PARAMETER_PRICE

# The filter's deviations that are tried along each axis, in points.
BLURS = (0.0, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0)
# The variances that are tried, over that at which the quietest quarter of the rows is noise.
VARIANCES = np.geomspace(1 / 30, 2, 24)
# A quarter of normal squares is below this share of their variance.
LOWER_QUARTILE = 0.1015
# So many rows are enough.
ROWS = 2000


class _Fit(NamedTuple):
    deviance: float
    variances: np.ndarray
    blurs: tuple[float, ...]


def blurred_noise(patch: Patch) -> Noise:
    """Return the likeliest such noise, beside those that the survey found."""
    survey = patch.layout.survey
    count = len(patch.signal)
    some = np.random.default_rng(0).permutation(count)[:ROWS]
    squares = np.array([patch.field_rows(k)[some] ** 2 for k in range(len(survey.scale))])
    known = sum(np.outer(each.typical, patch.gains(each.blurs)[some]) for each in survey.noises)
    known = np.maximum(known, survey.least_variance[:, None])
    as_signal = 1 + np.log(np.maximum(squares, known)) + PARAMETER_PRICE

    def fitted(blurs: tuple[float, ...]) -> _Fit:
        gains = patch.gains(blurs)[some].clip(1e-12)
        tried = np.outer(VARIANCES, np.quantile(squares / gains, 0.25, 1) / LOWER_QUARTILE)
        variances = known + tried[..., None] * gains
        as_noise = squares / variances + np.log(variances)
        deviances = np.where(squares > variances, np.minimum(as_noise, as_signal), as_noise).sum(2)
        best = np.take_along_axis(tried, deviances.argmin(0)[None], 0)[0]
        return _Fit(float(deviances.min(0).sum()), best, blurs)

    axes = len(patch.modes)
    fit = fitted((1.0,) * axes)
    for axis in [*range(axes)] * 2:
        others = ((*fit.blurs[:axis], blur, *fit.blurs[axis + 1 :]) for blur in BLURS)
        fit = min(map(fitted, others), key=lambda each: each.deviance)
    return Noise(fit.variances, 0 * fit.variances, fit.blurs)
