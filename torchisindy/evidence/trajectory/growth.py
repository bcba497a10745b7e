"""A first guess at the rates of amounts, from how their logarithms change.

Per capita, `x' = x * (a + b . x)` is a linear regression of `d log x / dt` on the amounts. It holds
over steps that are far too long for a filter to start from zero.
"""

from collections.abc import Sequence

import numpy as np

from torchisindy.data.observations import Observations, rough_states
from torchisindy.evidence.trajectory.fit import Estimate
from torchisindy.evidence.trajectory.noise import Noise
from torchisindy.language.terms import Equation

# Below this share of its size, an amount is taken to be lost in the noise.
FAINT = 0.03


def guess_per_capita(data: Observations, equations: Sequence[Equation], process: float) -> Estimate:
    """Return the `equations` with guesses for their terms at zero that are per capita."""
    x = np.maximum(rough_states(data), FAINT * data.scale)
    steps = np.flatnonzero(data.durations > 0)
    before, after = x[steps], x[steps + 1]
    growth = np.log(after / before) / data.durations[steps, None]
    # The mean of an exponential over a step, and the weight of a logarithm under even noise.
    means = (before + after + 4 * np.sqrt(before * after)) / 6
    weights = 1 / np.hypot(1 / before, 1 / after)
    guessed = []
    for e, equation in enumerate(equations):
        terms = [t for t, c in equation.items() if not c and e in t and max(t) < x.shape[1]]
        columns = np.array([means[:, t].prod(1) / means[:, e] for t in terms]).reshape(
            -1, len(steps)
        )
        fitted = np.linalg.lstsq((columns * weights[:, e]).T, growth[:, e] * weights[:, e], None)[0]
        guessed.append(equation | dict(zip(terms, fitted.tolist(), strict=True)))
    return Estimate(guessed, x[data.edges[:-1]], Noise.guess(data, process), near=x)
