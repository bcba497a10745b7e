"""Shrink a map that no sparse law fits, if held-out samples say that it then forecasts better."""

from collections.abc import Iterable

import numpy as np

from torchisindy.evidence.independent import Independent
from torchisindy.evidence.moments import Equations, Moments
from torchisindy.language.terms import CONSTANT, in_order
from torchisindy.search.lasso import lasso
from torchisindy.search.rules import Rules
from torchisindy.search.screening import screen
from torchisindy.search.selection import Selection

# Consecutive blocks of the record, each held out in turn. Five is the custom.
FOLDS = 5
# Lasso weights to try, as shares of the deviation of a variable's increments.
WEIGHTS = np.geomspace(0.1, 0.002, 8)
# Screened inputs for one equation: several lags of a few dozen variables, in a small Gram matrix.
LINEAR_TERMS = 160
# An equation that leaves less than this share of its increments unexplained is a law.
LAW = 0.05
# The search saw all samples, so its terms cannot be judged by held-out ones. Linear terms chosen
# afresh stand in for it, unless its own error is below this share of the Lasso's.
NONLINEAR = 0.5

SHRUNK = "no sparse law forecast as well as a Lasso on the increments"


def shrink(evidence: Independent, rules: Rules) -> Equations:
    """The equations better replaced by a linear Lasso, which shrinks them to `x[k+1] = x[k]`."""
    segments, current = len(evidence.rows.segments), dict(enumerate(evidence.equations))
    equations, scale = _lawless(evidence, rules)
    if not equations or segments < FOLDS:
        return {}
    strongest = screen(evidence, {e: [CONSTANT] for e in equations}, LINEAR_TERMS)
    dictionaries = {
        e: in_order([CONSTANT, (e,), *current[e], *(t for t in strongest[e] if rules.allows(e, t))])
        for e in equations
    }
    fold = np.arange(segments) * FOLDS // segments
    tests = evidence.moments_of(dictionaries, fold == np.arange(FOLDS)[:, None])
    whole = sum(tests[1:], start=tests[0])
    persistence = whole.vector(_persistence(equations))
    linear = whole.mask({e: [t for t in dictionaries[e] if len(t) <= 1] for e in equations})
    linear |= whole.mask({e: rules.required(e) for e in equations})

    def path(moments: Moments, weights: np.ndarray) -> list[np.ndarray]:
        increments = moments.shifted(-persistence).only(linear)
        solution: Equations = {}
        vectors = []
        for weight in weights:
            solution = lasso(increments, rules, weight * scale, solution)
            vectors.append(increments.vector(solution) + persistence)
        return vectors

    errors = np.zeros((2 + len(WEIGHTS), FOLDS, len(equations)))
    for k, test in enumerate(tests):
        training = whole - test
        selection = Selection(training.only(linear), rules)
        selected = training.vector(selection.refit(selection.best({}, thorough=False)))
        rivals = [whole.vector(current), selected, *path(training, WEIGHTS)]
        errors[:, k] = [test.residual(vector) for vector in rivals]
    errors /= errors[1].mean(0)
    searched, selected, lassos = errors[0], errors[1], errors[2:]

    replaced = searched.mean(0) > NONLINEAR * lassos.mean(1).min(0)
    best = _best_weight(selected[:, replaced], lassos[..., replaced]) if replaced.any() else None
    if best is None:
        return {}
    vector = path(whole, WEIGHTS[: best + 1])[-1]
    shrunk = whole.unpack(vector, vector != 0)
    return {e: shrunk[e] for e, better in zip(equations, replaced, strict=True) if better}


def _persistence(equations: Iterable[int]) -> Equations:
    return {e: {(e,): 1.0} for e in equations}


def _lawless(evidence: Independent, rules: Rules) -> tuple[list[int], np.ndarray]:
    """The equations that may be shrunk and are no law, and the size of their increments."""
    free = [
        e for e in evidence.searched if rules.allows(e, (e,)) and (e,) not in rules.fixed.get(e, ())
    ]
    if not free:
        return [], np.empty(0)
    current = dict(enumerate(evidence.equations))
    own = evidence.moments({e: in_order([(e,), *current[e]]) for e in free})
    increments = own.residual(own.vector(_persistence(free)))
    lawless = own.residual(own.vector(current)) > LAW * increments
    return np.array(free)[lawless].tolist(), np.sqrt(increments / own.rows)[lawless]


def _best_weight(selected: np.ndarray, lassos: np.ndarray) -> int | None:
    """A place in `WEIGHTS`, unless no Lasso clearly beats the `selected` terms.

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
