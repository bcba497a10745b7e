"""What it costs to integrate over each run's start, where fitting it would flatter a law.

A law that is very sensitive to its starts can use them to shape every run. With a normal prior of
deviation s, and the information G that a run has on its start, integrating adds to the deviance

    log det(I + s G s)
"""

from math import inf, log

import numpy as np

from torchisindy.evidence.trajectory.fit import Fit
from torchisindy.evidence.trajectory.noise import LEAST_NOISE

# With this many runs, their starts show how far the next one's may differ.
FEWEST_RUNS = 5


def cost_of_starts(fit: Fit) -> float:
    """Return the deviance that the starts add, beyond the first values that it has left out."""
    data, filtered = fit.data, fit.filtered
    n, count = len(data.scale), data.y.shape[1]
    is_hidden = np.pad(data.hidden, (0, n - count))
    # A hidden state's origin is a convention, so its size is taken from its range.
    sizes = np.where(is_hidden, np.ptp(filtered.states, axis=0) / 2, data.scale)
    slopes = filtered.rows[..., :n] / np.sqrt(filtered.variances)[..., None]
    information = np.add.reduceat(slopes.mT @ slopes, data.edges[:-1])

    def cost(deviations: np.ndarray) -> float:
        priors = deviations * ~data.at_rest
        scaled = information * priors[:, None] * priors[..., None]
        if not np.isfinite(scaled).all():
            return inf
        return float(np.log1p(np.linalg.eigvalsh(scaled).clip(0)).sum())

    least = cost(sizes)  # A start may be anywhere within its state's size.
    # Or a hidden one lies near the others, or near what the run's own coefficients suggest.
    runs = len(fit.starts)
    own = [effect.own(fit.equations[e][t]) for (e, t), effect in fit.effects.each.items()]
    design = np.column_stack([np.ones(runs), *(each[data.subject_of_runs] for each in own)])
    for used in {1, design.shape[1]} if np.isfinite(design).all() else ():
        if runs - used >= FEWEST_RUNS - 1:
            regression = np.linalg.lstsq(design[:, :used], fit.starts, None)[0]
            residuals = fit.starts - design[:, :used] @ regression
            spread = np.sqrt(np.square(residuals).sum(0) / (runs - used))
            differs = is_hidden & (spread > 0)
            of_regression = used * np.log1p(runs * (sizes[differs] / spread[differs]) ** 2).sum()
            of_prior = (runs - used) * differs.sum() + float(of_regression)
            least = min(least, cost(np.where(differs, spread, sizes)) + of_prior)
    paid = np.log1p(sizes[:count] ** 2 / filtered.variances)[data.seen & ~data.predicted].sum()
    # From rest the deviance holds the first values too. A rival that fits them would pay this.
    foretold = data.at_rest[:, :count][:, ~data.hidden].sum() * (1 - 2 * log(LEAST_NOISE))
    return least - float(paid + foretold)
