"""Regression rows as a training loss, for one stage."""

from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchisindy.data.frames import apply
from torchisindy.data.rows import Rows
from torchisindy.evidence.rows import Chunk, RowEvidence, in_row_units
from torchisindy.language.terms import Equation
from torchisindy.nn.layers import Layers
from torchisindy.nn.precision import without_autocast
from torchisindy.tensors import indices, to_numpy


class Step(NamedTuple):
    """What one step trains on."""

    chunk: Chunk
    features: Tensor
    """(segments, rows, terms): the library's output as rows, since the head is linear."""
    target: Tensor
    """(equations, segments, rows)."""
    rows: Tensor


class Feed:
    """Keeps all that the steps need on the device, so that none waits for the host."""

    def __init__(
        self, layers: Layers, evidence: RowEvidence, divisors: dict[int, float], spread: Rows
    ) -> None:
        """`spread` holds the rows on which the error is stated, whatever the stage trains on."""
        rows, searched, tensor = evidence.rows, evidence.searched, evidence.rows.like.new_tensor
        self.layers = layers
        self.evidence = evidence
        self.equations = indices(searched, rows.like)
        scale = rows.output_scale[np.array(searched) - rows.first_equation]
        self.input_scale = tensor(rows.input_scale)
        self.output_scale = tensor(scale)
        count = evidence.count()
        units = 1 if evidence.coupled else scale**2  # Those of `RowEvidence.moments`.
        self.weights = tensor(units * count / (2 * np.array([divisors[e] for e in searched])))

        shares, residual = _shares_and_residuals(spread, evidence.equations)
        opened = np.array(searched) - rows.first_equation
        self.shares = tensor(shares[opened])
        self.closed = float(np.delete(shares * residual, opened).sum())
        self.steps = cycle(self._one_pass()) if rows.cached else self._streamed()

    def _one_pass(self) -> Iterator[Step]:
        for chunk in self.evidence.chunks():
            right = chunk.batch.frame.right
            inputs = chunk.factors[: len(self.input_scale)].movedim(0, -1) * self.input_scale
            features = apply(right, self.layers.library(inputs).movedim(-1, 0)).movedim(0, -1)
            outputs = self.evidence.model(chunk.factors.to(right))
            target = chunk.residual + apply(right, outputs)
            yield Step(chunk, features, target, chunk.batch.valid.sum())

    def _streamed(self) -> Iterator[Step]:
        while True:
            yield from self._one_pass()

    def losses(self, step: Step) -> tuple[Tensor, Tensor]:
        """The stage's loss, and the error: the mean share of a target that is left unexplained.

        The loss has weights and units of its own in each stage. The error has the same throughout.
        """
        outputs = self.layers.head(step.features).index_select(-1, self.equations)
        with without_autocast(outputs):
            residual = step.target - (outputs / self.output_scale).movedim(-1, 0)
            loss = self.evidence.whiten(step.chunk, residual).square().sum((1, 2)) @ self.weights
            error = residual.detach().square().sum((1, 2)) @ self.shares
        return loss / step.rows, error / step.rows + self.closed


def error_of(equations: Sequence[Equation], rows: Rows) -> float:
    """Return the mean share of a target that these equations leave unexplained."""
    shares, residuals = _shares_and_residuals(rows, equations)
    return float(shares @ residuals)


def _shares_and_residuals(
    rows: Rows, equations: Sequence[Equation]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each equation's weight in the error, and its unweighted mean squared residual."""
    model = in_row_units(rows, equations, range(rows.first_equation, len(equations)))
    sums = np.zeros((3, len(rows.output_scale)))
    for batch in rows:
        factors = rows.factors_near(batch, batch.x).to(batch.target)
        residual = batch.target - apply(batch.frame.right, model(factors))
        parts = [
            batch.target.square(),
            residual.square(),
            batch.valid.expand_as(residual).to(residual),
        ]
        sums += to_numpy(torch.stack(parts).sum((2, 3)))
    sums = to_numpy(rows.reduce(torch.from_numpy(sums)))
    targets, residuals = sums[:2] / sums[2]
    return 1 / np.where(targets > 0, targets, np.inf) / len(targets), residuals
