"""Polishing and pruning under a general loss: a quadratic model proposes, and the loss confirms."""

from dataclasses import replace
from math import inf

import numpy as np

from torchisindy.evidence.loss.evidence import LossEvidence
from torchisindy.evidence.moments import Equations
from torchisindy.search.rules import Rules
from torchisindy.search.selection import Choice, Selection

# Shares of a Newton step to try, until one lowers the loss.
STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05)
# Steps cost a gradient each. The Hessian costs one for each term, so it is measured again only
# after a step whose gain was off by this share of the prediction, and only this many times.
NEWTON_STEPS, SURPRISE, HESSIANS = 12, 0.5, 3
# A fall below this share of what one term gains by chance is not worth a step.
CONVERGED = 0.05


def minimise(evidence: LossEvidence, rules: Rules, which: list[int]) -> LossEvidence:
    """Take Newton steps on the coefficients of the equations `which`. The loss never rises."""
    agreed, measured = evidence.probe.broadcast, 0
    for _ in range(NEWTON_STEPS):
        if not (current := _held(evidence, which)):
            break
        fresh = evidence.curvatures.roots is None
        measured += fresh
        moments = evidence.moments({e: list(terms) for e, terms in current.items()})
        selection = Selection(moments, rules)
        goal = agreed(selection.refit(selection.mask(current)))
        step = moments.vector(_between(current, goal, 1)) - moments.vector(current)
        predicted = agreed(np.einsum("bi,bij,bj->", step, moments.gram[:, 1:, 1:], step) / 2)
        chance = (moments.floor / moments.rows).sum()
        if predicted <= CONVERGED * chance:
            break
        trials = (evidence.moved(_between(current, goal, length)) for length in STEP_LENGTHS)
        lower = next((trial for trial in trials if trial.loss < evidence.loss), evidence)
        stuck = lower is evidence
        gained = evidence.loss - lower.loss
        evidence = lower
        # A gain that rounding or noise would hide is no test of the Hessian.
        noticeable = predicted > chance
        if stuck and (fresh or not noticeable or measured == HESSIANS):
            break
        if noticeable and abs(gained / predicted - 1) > SURPRISE and measured < HESSIANS:
            evidence.doubt_curvature()
    return evidence


def prune(
    evidence: LossEvidence, rules: Rules, which: list[int], robust: bool = False
) -> tuple[LossEvidence, Choice]:
    """Drop the terms that do not pay, provided that the loss rises by no more than their price.

    If it is `robust`, a term pays more where the errors are larger on the samples that decide it.
    """
    if not (current := _held(evidence, which)):
        return evidence, Choice({e: {} for e in which})
    moments = evidence.moments({e: list(terms) for e, terms in current.items()})
    if robust:
        ratios = moments.vector(evidence.slopes.noise_ratios(current))
        moments = replace(moments, noise_ratio=moments.noise_ratio * np.maximum(ratios, 1))
    selection = Selection(moments, rules)
    held = moments.mask(current)
    kept = evidence.probe.broadcast(selection.best({}, thorough=False, others=[current]))
    doomed = np.argwhere(held & ~kept & ~selection.pinned)
    size = np.abs(moments.vector(current)) * selection.norms[:, 1:]
    doomed = doomed[np.argsort(size[tuple(doomed.T)], kind="stable")]
    prices = selection.problems.price * (moments.floor / moments.rows)[:, None]
    prices[prices == inf] = 0
    while len(doomed):  # If the loss objects, try the smaller half of them.
        kept = held & selection.usable
        kept[tuple(doomed.T)] = False
        trial = evidence.moved(evidence.probe.broadcast(selection.refit(kept)))
        if np.isfinite(trial.loss):
            trial = minimise(trial, rules, which)
        slack = prices[tuple(doomed.T)].sum() / 2 + 10 * evidence.inputs.precision * abs(trial.loss)
        if evidence.probe.broadcast(trial.loss < evidence.loss - slack):
            # The model was made far from the minimum, where it misjudged the noise.
            return prune(trial, rules, which, robust)
        if evidence.probe.broadcast(trial.loss < evidence.loss + slack):
            evidence = trial
            break
        doomed = doomed[: len(doomed) // 2]
    choice = selection.choice(selection.mask(_held(evidence, which)))
    return evidence, choice._replace(survivors={e: evidence.equations[e] for e in which})


def _held(evidence: LossEvidence, which: list[int]) -> Equations:
    return {e: evidence.equations[e] for e in which if evidence.equations[e]}


def _between(start: Equations, goal: Equations, share: float) -> Equations:
    return {
        e: {term: c + share * (goal[e].get(term, c) - c) for term, c in equation.items()}
        for e, equation in start.items()
    }
