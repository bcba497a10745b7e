"""Standard errors, and errors on a part of the record that the coefficients did not see."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchisindy.assessment.bootstrap import BLOCKS
from torchisindy.data.batches import Batch
from torchisindy.data.rows import Rows
from torchisindy.evidence.moments import Equations, Moments
from torchisindy.evidence.products import Polynomials
from torchisindy.evidence.rows import RowEvidence, in_row_units
from torchisindy.language.terms import CONSTANT, Equation, in_order
from torchisindy.search.rules import Rules
from torchisindy.search.selection import Selection
from torchisindy.search.stages import FEW_EQUATIONS
from torchisindy.tensors import indices, to_numpy

# The share of the segments, at the record's end, that is held out. A fifth is the custom.
HELD_OUT = 0.2
# Far enough for errors to compound, and near enough to stay within a segment.
ROLLOUT_STEPS = 10
# Enough starting points to give an error to about 5%.
ROLLOUT_STARTS = 256
# Runge-Kutta needs several steps between the samples of a signal whose band is wider than this.
FAST_BAND, FAST_SUBSTEPS = 0.3, 4


@dataclass
class Accuracy:
    """By equation. Errors are root-mean-square, over the deviation of what is predicted."""

    standard_errors: Equations
    moments: Moments
    """Of each equation's terms after the constant, on all the rows."""
    one_step: dict[int, float] = field(default_factory=dict)
    rollout: dict[int, float] = field(default_factory=dict)
    steps: int = 0


def measure(evidence: RowEvidence, equations: Sequence[Equation], rules: Rules) -> Accuracy:
    rows, found = evidence.rows, dict(enumerate(equations))
    dictionaries = {
        e: in_order([CONSTANT, *equations[e], *evidence.equations[e]]) for e in evidence.searched
    }
    count = len(rows.segments)
    seen = np.arange(count) < max(int(count * (1 - HELD_OUT)), 1)
    # The sandwich is for small systems, where it costs little.
    each = np.arange(min(BLOCKS, len(rows.numbers)) * (len(equations) <= FEW_EQUATIONS))
    block = np.searchsorted(rows.numbers, np.arange(count)) * len(each) // len(rows.numbers)
    parts = np.array([np.ones(count), seen, *(block == each[:, None])])
    whole, part, *blocks = evidence.moments_of(dictionaries, parts, corrected=False)
    selection = Selection(whole, rules)
    chosen = selection.mask(found)
    # The coefficients saw the whole record, of which these rows may be only a spread.
    share = rows.samples / rows.segments.samples
    errors_of = selection.standard_errors(chosen, blocks).items()
    scaled = {e: {t: v * share**0.5 for t, v in row.items()} for e, row in errors_of}
    accuracy = Accuracy(scaled, whole)
    held = rows.numbers[~seen[rows.numbers]]
    if not len(held) or part.rows.min() <= chosen.sum(1).max() + 2:
        return accuracy

    # Move the coefficients as least squares moves without the held-out part. Shrinkage stays.
    with_all, without = selection.refit(chosen), Selection(part, rules).refit(chosen)
    blind = list(equations)
    for e, moved in without.items():
        blind[e] = {t: c + moved.get(t, 0) - with_all[e].get(t, 0) for t, c in found[e].items()}
    batch = next(iter(rows.subset(held[:: len(held) // ROLLOUT_STARTS + 1])))
    errors = _errors(rows, batch, in_row_units(rows, blind, evidence.searched))
    deviation = rows.survey.deviation / rows.survey.scale
    outputs = errors.shape[1]
    deviation = deviation[-outputs:] if rows.signature.targets else deviation[:outputs]
    errors /= np.where(deviation > 1e-12, deviation, 1)
    accuracy.one_step = dict(zip(evidence.searched, errors[0].tolist(), strict=True))
    if len(errors) > 1:
        accuracy.rollout = dict(zip(evidence.searched, errors[-1].tolist(), strict=True))
        accuracy.steps = len(errors)
    return accuracy


def _errors(rows: Rows, batch: Batch, model: Polynomials) -> np.ndarray:
    """(steps ahead, equations), in the rows' units. A rollout that diverges counts as infinite."""
    points = rows.segments.length[batch.number] - rows.form.overlap
    if rows.signature.kind == "regression" or points.max() < 2:
        residual = (batch.target - model(rows.factors_near(batch, batch.x))) * batch.valid
        return np.sqrt(to_numpy(residual.square().sum((1, 2)))[None] / points.sum())

    steps = min(ROLLOUT_STEPS, points.max() - 1)
    starts = np.argwhere(np.arange(points.max()) < points[:, None] - steps)
    segment, first = starts[:: len(starts) // ROLLOUT_STARTS + 1].T
    point = first + np.arange(steps + 1)[:, None]
    where = np.s_[:, indices(segment, batch.x), indices(point, batch.x)]
    states, u = batch.states(batch.x)[where].unbind(1), batch.u[where].unbind(1)
    times = batch.times[segment, point + rows.form.overlap // 2]
    intervals = torch.from_numpy(np.diff(times, axis=0)).to(batch.x)
    n, substeps = len(batch.x), 1 if rows.band < FAST_BAND else FAST_SUBSTEPS

    def rate(k: int, fraction: float, state: Tensor) -> Tensor:
        control = u[k].lerp(u[k + 1], fraction) if len(u[k]) else u[k]
        highest = model(rows.factors(state, control))
        return torch.cat([state[n:], highest]) if len(state) > n else highest

    state, errors = states[0], []
    for k, interval in enumerate(intervals):
        if rows.signature.kind == "map":
            state = torch.cat([model(rows.factors(state, u[k])), state[:-n]])
        else:
            state = runge_kutta(partial(rate, k), state, interval, substeps)
        errors.append((state[:n] - states[k + 1][:n]).square().mean(1).sqrt())
    return np.nan_to_num(to_numpy(torch.stack(errors)), nan=np.inf, posinf=np.inf)


def runge_kutta(
    f: Callable[[float, Tensor], Tensor], x: Tensor, dt: float | Tensor, substeps: int = 1
) -> Tensor:
    """Cross an interval of length `dt` in classical RK4 steps. `f` takes the fraction crossed."""
    h = dt / substeps
    half, sixth = h / 2, h / 6
    for i in range(substeps):
        k1 = f(i / substeps, x)
        k2 = f((i + 0.5) / substeps, x + half * k1)
        k3 = f((i + 0.5) / substeps, x + half * k2)
        k4 = f((i + 1) / substeps, x + h * k3)
        x = x + sixth * (k1 + k4 + 2 * (k2 + k3))
    return x
