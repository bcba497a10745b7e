"""Gauss-Newton on the numbers inside functions, under the weights of regression rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchisindy.data.rows import Rows
from torchisindy.evidence.moments import Equations, inverse
from torchisindy.evidence.newton import CONVERGED, ROUGH_STEPS
from torchisindy.evidence.rows import RowEvidence
from torchisindy.evidence.trajectory.continuation import FOLLOWS
from torchisindy.language.terms import CONSTANT, Equation, in_order, stepped
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.search.rules import Rules


class Step(NamedTuple):
    vocabulary: Vocabulary
    equations: list[Equation]
    errors: Equations
    """The standard errors of the coefficients, given that the numbers are fitted too."""
    number_errors: dict[int, float]
    gain: float
    """The fall in deviance that the move of the numbers promises."""


def gauss_newton(
    kind: type[RowEvidence], rows: Rows, equations: Sequence[Equation], rules: Rules
) -> Step | None:
    """For coefficients and numbers together. None if the equations hold no number."""
    vocabulary = rows.vocabulary
    wide, tangents = vocabulary.with_tangents(equations)
    if not tangents:
        return None
    searched = range(rows.first_equation, len(equations))
    owners = list(searched) if kind.coupled else sorted({e for e, _ in tangents})
    terms = {e: [*equations[e], *(t for (i, _), t in tangents.items() if i == e)] for e in owners}
    evidence = kind(rows.with_vocabulary(wide), equations, owners)
    current = dict(enumerate(equations))
    dictionaries = {e: in_order(each) or [CONSTANT] for e, each in terms.items()}
    moments = evidence.moments(dictionaries).joined(current)
    free = [(e, t) for e in owners for t in equations[e] if t not in rules.fixed.get(e, ())]
    numbers = sorted({k for _, k in tangents})

    # A number has one column: the sum of its tangents in all equations.
    [places], [gram] = moments.places, moments.less(current).gram
    mixing = np.zeros((len(gram), len(free) + len(numbers)))
    for j, (e, term) in enumerate(free):
        mixing[1 + places[e][term], j] = 1
    for (e, k), term in tangents.items():
        mixing[1 + places[e][term], len(free) + numbers.index(k)] = 1
    covariance = inverse(mixing.T @ gram @ mixing)
    step = covariance @ (gram[0] @ mixing)
    noise = max(gram[0, 0], 1e-16 * moments.gram[0, 0, 0]) / max(moments.rows[0] - len(step), 1)
    errors = np.sqrt(np.abs(covariance.diagonal()) * noise)

    by_term: Equations = {e: {} for e in owners}
    for (e, term), error in zip(free, errors.tolist(), strict=False):
        by_term[e][term] = error
    values = np.array(vocabulary.numbers)
    values[numbers] += step[len(free) :]
    by_number = dict(zip(numbers, errors[len(free) :].tolist(), strict=True))
    gain = float(np.square(step / errors.clip(1e-300))[len(free) :].sum())
    return Step(
        vocabulary.with_numbers(values), stepped(equations, free, step), by_term, by_number, gain
    )


def tuned(
    kind: type[RowEvidence], rows: Rows, equations: list[Equation], rules: Rules
) -> tuple[Vocabulary, list[Equation]]:
    """The best numbers and coefficients for these terms, which must be near their own."""
    for _ in range(ROUGH_STEPS):
        step = gauss_newton(kind, rows, equations, rules)
        if step is None or not step.gain > CONVERGED or not _is_near(rows, step.vocabulary):
            break
        rows, equations = rows.with_vocabulary(step.vocabulary), step.equations
    return rows.vocabulary, equations


def _is_near(rows: Rows, moved: Vocabulary) -> bool:
    """Say whether the functions change so little that they are still about linear in the step."""
    x = rows.inputs()
    before, after = (each.evaluate(torch.from_numpy(x), 0) for each in (rows.vocabulary, moved))
    far = (after - before).norm(dim=1) > FOLLOWS * before.norm(dim=1)
    return not far.any() and (rows.vocabulary.has_pole(x) or not moved.has_pole(x))
