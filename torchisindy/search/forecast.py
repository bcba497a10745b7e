"""Shrink a map that no sparse law fits, if held-out samples say that it then forecasts better."""

from collections.abc import Iterable, Mapping
from itertools import compress

import numpy as np

from torchisindy.evidence.independent import Independent
from torchisindy.evidence.moments import FOLDS, Equations, Moments
from torchisindy.language.terms import CONSTANT, in_order
from torchisindy.search.lasso import lasso
from torchisindy.search.rules import Rules
from torchisindy.search.screening import screen
from torchisindy.search.selection import SMALL_DICTIONARY, Selection

# Lasso weights to try, as shares of the deviation of a variable's increments.
WEIGHTS = np.geomspace(0.1, 0.002, 8)
# An equation that leaves less than this share of its increments unexplained is a law.
LAW = 0.05
# The search saw all samples, so its terms cannot be judged by held-out ones. Linear terms chosen
# afresh stand in for it, unless its own error is below this share of the Lasso's.
NONLINEAR = 0.5


def shrunk(moments: Moments, rules: Rules, weights: Mapping[int, float]) -> Equations:
    """Return the linear Lasso of each equation with a weight. It shrinks to x[k+1] = x[k]."""
    if not weights:
        return {}
    persistence = moments.vector(_persistence(weights))
    increments = moments.shifted(-persistence).only(_linear(moments, rules))
    betas = np.array([weights.get(e, 1e100) for [e] in moments.equations])
    vector = increments.vector(lasso(increments, rules, betas, {})) + persistence
    found = moments.unpack(vector, vector != 0)
    return {e: found[e] for e in weights}


def _linear(moments: Moments, rules: Rules) -> np.ndarray:
    """Return the mask of the linear and the required terms."""
    return moments.mask(
        {
            e: [term for term in terms if len(term) <= 1 or term in rules.required(e)]
            for places in moments.places
            for e, terms in places.items()
        }
    )


def shrink(evidence: Independent, rules: Rules) -> tuple[Equations, dict[int, float]]:
    """Return the equations that a Lasso forecasts better on held-out samples, and its weights."""
    segments = len(evidence.rows.segments)
    current = dict(enumerate(evidence.equations))
    equations, scale = _lawless(evidence, rules)
    if not equations or segments < FOLDS:
        return {}, {}
    strongest = screen(evidence, {e: [CONSTANT] for e in equations}, SMALL_DICTIONARY)
    dictionaries = {
        e: in_order([CONSTANT, (e,), *current[e], *(t for t in strongest[e] if rules.allows(e, t))])
        for e in equations
    }
    fold = np.arange(segments) * FOLDS // segments
    tests = evidence.moments_of(dictionaries, fold == np.arange(FOLDS)[:, None])
    whole = sum(tests[1:], start=tests[0])
    path = [dict(zip(equations, (weight * scale).tolist(), strict=True)) for weight in WEIGHTS]

    errors = np.zeros((2 + len(WEIGHTS), FOLDS, len(equations)))
    for k, test in enumerate(tests):
        training = whole - test
        selection = Selection(training.only(_linear(training, rules)), rules)
        selected = selection.refit(selection.best({}, thorough=False))
        rivals = [current, selected, *(shrunk(training, rules, weights) for weights in path)]
        errors[:, k] = [test.residual(rival) for rival in rivals]
    errors /= errors[1].mean(0)
    searched, selected, lassos = errors[0], errors[1], errors[2:]

    replaced = searched.mean(0) > NONLINEAR * lassos.mean(1).min(0)
    best = _best_weight(selected[:, replaced], lassos[..., replaced]) if replaced.any() else None
    if best is None:
        return {}, {}
    weights = {e: path[best][e] for e in compress(equations, replaced)}
    return shrunk(whole, rules, weights), weights


def _persistence(equations: Iterable[int]) -> Equations:
    return {e: {(e,): 1.0} for e in equations}


def _lawless(evidence: Independent, rules: Rules) -> tuple[list[int], np.ndarray]:
    """Return the equations that may be shrunk and are no law, and the size of their increments."""
    free = [
        e for e in evidence.searched if rules.allows(e, (e,)) and (e,) not in rules.fixed.get(e, ())
    ]
    if not free:
        return [], np.empty(0)
    current = dict(enumerate(evidence.equations))
    own = evidence.moments({e: in_order([(e,), *current[e]]) for e in free})
    increments = own.residual(_persistence(free))
    lawless = own.residual(current) > LAW * increments
    return np.array(free)[lawless].tolist(), np.sqrt(increments / own.rows)[lawless]


def _best_weight(selected: np.ndarray, lassos: np.ndarray) -> int | None:
    """Return a place in `WEIGHTS`, unless no Lasso clearly beats the `selected` terms.

    Held-out errors are (folds, equations), and the Lassos' have a leading axis of weights. One
    weight serves all equations, since each one's own error is too noisy to choose by.
    """
    curves = lassos.mean(2)
    means = curves.mean(1)
    least = means.argmin()
    gain = selected - lassos[least]
    if gain.mean() < 2 * gain.std(ddof=1) / np.sqrt(gain.size):
        return None
    # As is usual, take the strongest whose error is within a standard error of the least.
    return int((means <= means[least] + curves[least].std(ddof=1) / np.sqrt(FOLDS)).argmax())
