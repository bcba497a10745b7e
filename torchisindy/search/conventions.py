"""The scale and the origin of a hidden state, which no measurement of the others can give.

Unless the user has said otherwise, the scale is that at which one coefficient, its anchor, is 1.
"""

import numpy as np
import torch

from torchisindy.evidence.feasible import obeys
from torchisindy.evidence.trajectory.fit import Estimate, Fit
from torchisindy.language.terms import Column, used_factors
from torchisindy.search.coordinates import Coordinates, rescaled, scale_power
from torchisindy.search.rules import Rules

# The size of a term is taken on a spread of this many samples.
SURVEYED = 200


def coordinates_of(fit: Fit, rules: Rules) -> Coordinates:
    """Return the fit's equations, with the values of their factors along its path."""
    data = fit.data
    inputs = data.inputs(fit.filtered.states).T
    if data.signature.impulses:  # A spread could miss every dose, and the first is in no step.
        inputs = np.vstack([inputs, np.hstack([fit.starts, data.first_doses[..., 0]])])
    else:
        inputs = inputs[:: len(inputs) // SURVEYED + 1]
    vocabulary = rules.vocabulary.with_numbers(fit.numbers or rules.vocabulary.numbers)
    factors = vocabulary.evaluate(torch.from_numpy(np.ascontiguousarray(inputs))).numpy()
    return Coordinates(fit.changed(), factors, data.signature.kind == "flow", rules.max_degree)


def of_free_scale(fit: Fit, rules: Rules) -> list[int]:
    """Return the hidden states in use whose units no value, function or prior knowledge sets."""
    vocabulary = rules.vocabulary
    used = used_factors(fit.equations)
    inside = {i for f in used if f >= len(vocabulary.inputs) for i in vocabulary.inputs_of(f)}
    fixed = [(e, term) for e, known in rules.fixed.items() for term in known if known[term]]
    return [
        h
        for h in np.flatnonzero(fit.data.hidden & ~fit.data.seen.any(0)).tolist()
        if h in used
        and h not in inside
        and not any(scale_power(column, h) for column in fixed)
        and all(_obeys(rules, rescaled(fit, h, a)) for a in (1e-6, 1e6))
    ]


def _obeys(rules: Rules, estimate: Estimate) -> bool:
    return not rules.constraints or obeys(rules.constraints, estimate.equations)


def of_free_origin(fit: Fit, rules: Rules) -> list[int]:
    """Return those of free scale that the search may also shift, since no term of them is given."""
    required = [(e, term) for e in rules.searched for term in rules.required(e)]
    named = {e for e, _ in required} | {f for _, term in required for f in term}
    return [h for h in of_free_scale(fit, rules) if rules.grows and h not in named]


def anchors(fit: Fit, rules: Rules) -> dict[int, Column]:
    """Return, for each state of free scale, the largest term by which it acts on a settled one."""
    loose = set(of_free_scale(fit, rules))
    shares = coordinates_of(fit, rules).shares() if loose else {}
    found: dict[int, Column] = {}
    while links := [
        (share, h, (e, term))
        for (e, term), share in shares.items()
        for h in loose
        if share and e not in loose and loose.intersection(term) == {h}
    ]:
        _, h, column = max(links)
        found[h] = column
        loose.remove(h)
    return found


def in_convention(fit: Fit, rules: Rules) -> tuple[Estimate, np.ndarray]:
    """Return the estimate whose anchors are 1, and by what that multiplies each state.

    An anchor is -1 instead if that makes its state positive, as an amount would be.
    """
    estimate = fit.changed()
    multiples = np.ones(len(fit.data.scale))
    for h, (e, term) in anchors(fit, rules).items():
        path, coefficient = fit.filtered.states[:, h], estimate.equations[e][term]
        keeps_its_sign = abs(path.mean()) > path.std() / 2
        sign = np.sign(path.mean() if keeps_its_sign else coefficient)
        multiples[h] = sign * abs(coefficient) ** (1 / term.count(h))
        if not _obeys(rules, rescaled(estimate, h, -1.0)):
            multiples[h] = abs(multiples[h])
        estimate = rescaled(estimate, h, float(multiples[h]))
        estimate.equations[e][term] = float(np.sign(estimate.equations[e][term]))
    return estimate, multiples
