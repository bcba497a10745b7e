"""Gauss-Newton on the numbers inside functions, under the weights of regression rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchisindy.data.rows import Rows
from torchisindy.evidence.moments import Equations, with_constant
from torchisindy.evidence.newton import CONVERGED, ROUGH_STEPS
from torchisindy.evidence.rows import RowEvidence
from torchisindy.evidence.trajectory.continuation import FOLLOWS
from torchisindy.language.terms import Equation
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.search.rules import Rules
from torchisindy.search.selection import Selection
from torchisindy.search.stages import merged


class Step(NamedTuple):
    """Where a Gauss-Newton step leads, and how sure it is."""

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
    """Return a step of the coefficients and numbers, or None if no number has a slope.

    The derivative of an equation by a number is one more term, whose coefficient is that number's
    step. Where equations share a number, their steps are averaged by their inverse variances.
    """
    wide, tangents = rows.vocabulary.with_tangents(equations)
    if not tangents:
        return None
    terms = {e: list(equations[e]) for e in rules.searched}
    for (e, _), tangent in tangents.items():
        terms[e].append(tangent)
    evidence = kind(rows.with_vocabulary(wide), equations, rules.searched)
    selection = Selection(evidence.moments(with_constant(terms)), rules)
    chosen = selection.mask(terms)
    fitted = selection.refit(chosen)
    errors = selection.standard_errors(chosen)

    precision, total = np.zeros((2, len(rows.vocabulary.numbers)))
    for (e, k), tangent in tangents.items():
        weight = errors[e].pop(tangent, np.inf) ** -2
        precision[k] += weight
        total[k] += weight * fitted[e].pop(tangent, 0)
    step = np.nan_to_num(total / precision)
    moved = rows.vocabulary.with_numbers(rows.vocabulary.numbers + step)
    number_errors = {k: each**-0.5 for k, each in enumerate(precision.tolist()) if each}
    return Step(moved, merged(equations, fitted), errors, number_errors, float(step @ total))


def tuned(
    kind: type[RowEvidence], rows: Rows, equations: list[Equation], rules: Rules
) -> tuple[Vocabulary, list[Equation]]:
    """Return the best numbers and coefficients for these terms, which must be near their own."""
    for _ in range(ROUGH_STEPS):
        step = gauss_newton(kind, rows, equations, rules)
        if step is None or not step.gain > CONVERGED or not _is_near(rows, step.vocabulary):
            break
        rows = rows.with_vocabulary(step.vocabulary)
        equations = step.equations
    return rows.vocabulary, equations


def _is_near(rows: Rows, moved: Vocabulary) -> bool:
    """Say whether the functions change so little that they are still about linear in the step."""
    x = rows.inputs()
    before, after = (each.evaluate(torch.from_numpy(x), 0) for each in (rows.vocabulary, moved))
    far = (after - before).norm(dim=1) > FOLLOWS * before.norm(dim=1)
    return not far.any() and (rows.vocabulary.has_pole(x) or not moved.has_pole(x))
