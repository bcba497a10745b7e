"""Shrink a map that no sparse law fits, if held-out samples say that it then forecasts better."""

import numpy as np

from torchisindy.language.terms import CONSTANT, in_order
from torchisindy.search.independent import Independent
from torchisindy.search.lasso import lasso
from torchisindy.search.moments import Equations, Moments
from torchisindy.search.rules import Rules
from torchisindy.search.screening import screen
from torchisindy.search.selection import Selection

FOLDS = 5
# Lasso weights to try, as shares of the deviation of a variable's increments.
WEIGHTS = np.geomspace(0.1, 0.002, 8)
LINEAR_TERMS = 160
# An equation that leaves less than this share of its increments unexplained is a law.
LAW = 0.05
# The search saw all samples, so its terms cannot be judged by held-out ones. Linear terms chosen
# afresh stand in for it, unless its own error is below this share of the Lasso's.
NONLINEAR = 0.5

SHRUNK = "no sparse law forecast as well as a Lasso on the increments"


def shrink(evidence: Independent, rules: Rules) -> Equations:
    """The equations that are better replaced by a linear Lasso, which shrinks them to x[k+1] = x[k]."""
    rows, current = evidence.rows, dict(enumerate(evidence.equations))
    steady = {e: {(e,): 1.0} for e in evidence.searched}
    free = [e for e in steady if rules.allows(e, (e,)) and (e,) not in rules.fixed.get(e, ())]
    if not free or len(rows.segments) < FOLDS:
        return {}
    own = evidence.moments({e: in_order([(e,), *current[e]]) for e in free})
    increments = own.residual(own.vector(steady))
    lawless = own.residual(own.vector(current)) > LAW * increments
    if not lawless.any():
        return {}
    equations = np.array(free)[lawless].tolist()
    scale = np.sqrt(increments / own.rows)[lawless]

    strongest = screen(evidence, {e: [CONSTANT] for e in equations}, LINEAR_TERMS)
    dictionaries = {
        e: in_order([CONSTANT, (e,), *current[e], *(t for t in strongest[e] if rules.allows(e, t))])
        for e in equations
    }
    fold = np.arange(len(rows.segments)) * FOLDS // len(rows.segments) == np.arange(FOLDS)[:, None]
    tests = evidence.moments_of(dictionaries, fold)
    whole = sum(tests[1:], start=tests[0])
    persistence = whole.vector(steady)
    linear = whole.mask(
        {
            e: [t for t in dictionaries[e] if len(t) <= 1 or t in rules.required(e)]
            for e in equations
        }
    )

    def path(moments: Moments, weights: np.ndarray) -> list[np.ndarray]:
        moments, start, found = moments.shifted(-persistence).only(linear), {}, []
        for weight in weights:
            start = lasso(moments, rules, weight * scale, start)
            found.append(moments.vector(start) + persistence)
        return found

    errors = np.zeros((2 + len(WEIGHTS), FOLDS, len(equations)))
    for k, test in enumerate(tests):
        training = whole - test
        selection = Selection(training.only(linear), rules)
        selected = training.vector(selection.refit(selection.best({}, thorough=False)))
        rivals = [whole.vector(current), selected, *path(training, WEIGHTS)]
        errors[:, k] = [test.residual(vector) for vector in rivals]
    searched, errors = errors[0].mean(0) / errors[1].mean(0), errors[1:] / errors[1].mean(0)

    # One weight for all equations, since each one's own held-out error is too noisy to choose by.
    candidates = searched > NONLINEAR * errors[1:].mean(1).min(0)
    if not candidates.any():
        return {}
    # As is usual, take the strongest whose error is within a standard error of the least.
    curves = errors[1:, :, candidates].mean(2)
    least = curves[curves.mean(1).argmin()]
    best = int((curves.mean(1) <= least.mean() + least.std(ddof=1) / np.sqrt(FOLDS)).argmax())
    gain = (errors[0] - errors[1 + curves.mean(1).argmin()])[:, candidates]
    if gain.mean() < 2 * gain.std(ddof=1) / np.sqrt(gain.size):
        return {}
    vector = path(whole, WEIGHTS[: best + 1])[-1]
    shrunk = whole.unpack(vector, vector != 0)
    return {e: shrunk[e] for e, better in zip(equations, candidates, strict=True) if better}
