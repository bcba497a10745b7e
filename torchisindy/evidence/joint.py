"""Maximum-likelihood weights for a small system whose only error is measurement noise.

One sample's noise enters every equation, on both sides. Whitening all equations' rows together
lets each clean up the others' terms. Evaluating terms at the states that the model makes most
likely, rather than at the noisy ones, removes the bias of least squares. This is a Gauss-Helmert
adjustment, with a free initial state in each segment.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchisindy.data.frames import apply
from torchisindy.data.rows import Batch, Rows
from torchisindy.evidence.products import distinct
from torchisindy.evidence.rows import Chunk, RowEvidence
from torchisindy.language.terms import Equation, Term
from torchisindy.tensors import indices, marked, to_numpy

# Rounds of estimating the states. A flow needs one, since smoothing takes out most of its noise.
FLOW_ROUNDS, MAP_ROUNDS = 1, 5
# An estimate stays within this many noise deviations of its measurement.
REACH = 5.0
# The squared curvature of a typical chaotic map, in units of its deviation, with a margin.
CURVATURE = 30.0


class Joint(RowEvidence):
    coupled, weights = True, "joint"

    def __init__(self, rows: Rows, equations: Sequence[Equation], searched: Sequence[int]) -> None:
        super().__init__(rows, equations, searched)
        self.variance = None if rows.weak else self._noise_of_map()

    def weigh(self, batch: Batch) -> Chunk:
        frame, count = batch.frame, len(batch.x)
        variance = batch.variance if self.variance is None else self.variance[:, None]
        deviation = variance.sqrt().expand(batch.variance.shape)
        low, high = (batch.x + side * REACH * deviation[..., None] for side in (-1, 1))
        estimate = self._smooth(batch, batch.x).clamp(low, high)
        for _ in range(FLOW_ROUNDS if self.rows.weak else MAP_ROUNDS):
            outputs, slopes = self._linearise(batch, estimate)
            change = (slopes * batch.states(batch.x - estimate)).sum(1)
            residual = batch.target - apply(frame.right, outputs + change)
            mixing = self._mixing(batch, slopes, deviation)
            covariance = mixing @ mixing.mT
            if self.variance is not None:
                covariance.diagonal(dim1=1, dim2=2).add_(
                    self._curvature.repeat_interleave(residual.shape[-1])
                )
            whitener = _inverse_root(covariance, batch.valid.repeat(1, count))
            noise = mixing.mT @ (whitener.mT @ (whitener @ _stacked(residual)))
            noise = noise.view(-1, count, batch.x.shape[-1]).transpose(0, 1) * deviation[..., None]
            estimate = self._smooth(batch, (batch.x - noise).clamp(low, high)).clamp(low, high)
        factors = self.rows.factors_near(batch, estimate)
        return Chunk(
            batch, factors.to(self.rows.term_dtype), self.model(factors), residual, whitener
        )

    @cached_property
    def _curvature(self) -> Tensor:
        """The variance of what linearising a map leaves out, which matters at its folds."""
        assert self.variance is not None
        survey, count = self.rows.survey, len(self.variance)
        spread = self.variance.new_tensor((survey.deviation / survey.scale)[:count])
        return (
            CURVATURE
            * self.variance
            * (self.variance / spread**2).nan_to_num(0, 0).clamp(max=0.01).max()
        )

    def _smooth(self, batch: Batch, x: Tensor) -> Tensor:
        """Replace what is too fast for the rows to see, mostly noise, by the model's integral."""
        band, integral = batch.frame.band, batch.frame.integral
        if band is None or integral is None:
            return x
        path = apply(integral, self.model(self.rows.factors_near(batch, x)))
        return x + (path - x) - apply(band.mT, apply(band, path - x))

    def _linearise(self, batch: Batch, x: Tensor) -> tuple[Tensor, Tensor]:
        """The equations at `x`, and their slopes (equations, states, segments, points)."""
        states = batch.states(x)
        step = torch.finfo(x.dtype).eps ** (1 / 3)
        nudges = step * torch.eye(len(states), dtype=x.dtype, device=x.device)[..., None, None]
        nudged = states[:, None] + torch.cat([nudges, -nudges], dim=1)
        u = batch.u[:, None].expand(-1, *nudged.shape[1:])
        above, below = self.model(self.rows.factors(nudged, u)).chunk(2, dim=1)
        slopes = ((above - below) / (2 * step)).nan_to_num(0, 0, 0)
        return self.model(self.rows.factors_near(batch, x)), slopes

    def _mixing(self, batch: Batch, slopes: Tensor, deviation: Tensor) -> Tensor:
        """(segments, equations * rows, variables * samples): from unit noise to the residual."""
        frame, count = batch.frame, len(batch.x)
        slopes = slopes.unflatten(1, (-1, count)) * -deviation[..., None]
        slopes = slopes.permute(3, 0, 1, 2, 4).contiguous()
        mixing = slopes[:, :, None] * frame.right[:, None, :, None, None]
        if frame.views is None:
            mixing = mixing[:, :, :, 0]
        else:
            views = frame.views.expand(len(mixing), -1, -1, -1)
            mixing = torch.einsum("serbvp,sbpl->servl", mixing, views).contiguous()
        for v in range(count):
            mixing[:, v, :, v] += frame.left * deviation[v, :, None, None]
        return mixing.flatten(3).flatten(1, 2)

    def _noise_of_map(self) -> Tensor:
        """Each variable's noise variance, from how the residual grows with the map's slopes."""
        from scipy.optimize import nnls

        count = len(self.searched)
        normal = np.zeros((count, count + 1, count + 1))
        for batch in self.rows.thinned():
            outputs, slopes = self._linearise(batch, batch.x)
            power = (batch.target - apply(batch.frame.right, outputs)).square()
            gains = slopes.square().unflatten(1, (-1, count)).sum(1)
            gains += torch.eye(count, dtype=gains.dtype, device=gains.device)[..., None, None]
            table = (
                torch.cat([gains, power[:, None]], 1) / gains.sum(1, keepdim=True)
            ) * batch.valid
            normal += to_numpy(table.flatten(2) @ table.flatten(2).mT)
        normal = self.total(normal)
        normal = (normal / np.maximum(normal[:, -1:, -1:], 1e-300)).sum(0)
        root = np.linalg.cholesky(normal[:-1, :-1] * (1 + 1e-9 * np.eye(count)))
        variance = nnls(root.T, np.linalg.solve(root, normal[:-1, -1]))[0]
        return torch.from_numpy(np.maximum(variance, 1e-3 * variance.max() + 1e-30)).to(
            self.rows.like
        )

    def whiten(self, chunk: Chunk, residual: Tensor) -> Tensor:
        return _unstacked(chunk.whitener @ _stacked(residual), len(residual))

    def weighted_residual(self, chunk: Chunk, places: Tensor) -> Tensor:
        weighted = chunk.whitener.mT @ (chunk.whitener @ _stacked(chunk.residual))
        return _unstacked(weighted, len(chunk.residual))[places]

    def gram(
        self, chunk: Chunk, lists: list[Sequence[Term]], places: list[int], share: np.ndarray
    ) -> Tensor:
        terms, table = distinct(lists)
        columns = chunk.columns(terms).permute(1, 2, 0)
        by_equation = chunk.whitener.unflatten(2, (len(chunk.residual), -1))
        parts = [chunk.whitener @ _stacked(chunk.residual)]
        for place, row, each in zip(places, table, lists, strict=True):
            parts.append(
                by_equation[:, :, place] @ columns[..., indices(row[: len(each)], columns)]
            )
        matrix = torch.cat(parts, dim=2)
        chosen = (marked(matrix, 0, marks).flatten(0, 1) for marks in share)
        return torch.stack([part.T @ part for part in chosen])[:, None]

    def explained(self, equation: int) -> bool:
        return True

    def likelihood(self) -> tuple[float, float]:
        """The mean squared whitened residual, and the mean log-variance of a row at that scale."""
        sums = np.zeros(3)
        for chunk in self.chunks():
            roots = chunk.whitener.diagonal(dim1=1, dim2=2)
            parts = [self.whiten(chunk, chunk.residual).square(), roots[roots > 0].log(), roots > 0]
            sums += [float(part.sum()) for part in parts]
        squares, logs, rows = self.total(sums)
        return squares / rows, np.log(max(squares, 1e-300) / rows) - 2 * logs / rows


def _stacked(residual: Tensor) -> Tensor:
    """(equations, segments, rows) as (segments, equations * rows, 1)."""
    return residual.transpose(0, 1).flatten(1)[..., None]


def _unstacked(stacked: Tensor, equations: int) -> Tensor:
    return stacked.view(len(stacked), equations, -1).transpose(0, 1)


def _inverse_root(covariance: Tensor, valid: Tensor) -> Tensor:
    """Whiteners, which give no weight to padding, or to a segment whose covariance is singular."""
    diagonal = covariance.diagonal(dim1=1, dim2=2)
    diagonal.mul_(1 + 100 * torch.finfo(covariance.dtype).eps).add_(~valid)
    root, failed = torch.linalg.cholesky_ex(covariance)
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    inverse = torch.linalg.solve_triangular(root, identity, upper=False)
    return inverse.nan_to_num_(0, 0, 0).mul_((valid & (failed == 0)[:, None])[..., None])
