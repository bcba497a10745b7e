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

from torchisindy.data.frames import Frame, apply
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
# The deviation of a row that is to have no weight.
WEIGHTLESS = 1e15


class Joint(RowEvidence):
    coupled, weights = True, "joint"

    def __init__(self, rows: Rows, equations: Sequence[Equation], searched: Sequence[int]) -> None:
        super().__init__(rows, equations, searched)
        self.variance = None if rows.weak else self._noise_of_map()

    def weigh(self, batch: Batch) -> Chunk:
        frame = batch.frame
        count = len(batch.x)
        variance = batch.variance if self.variance is None else self.variance[:, None]
        deviation = variance.sqrt().expand(batch.variance.shape)
        low, high = (batch.x + side * REACH * deviation[..., None] for side in (-1, 1))
        estimate = self._smooth(batch, batch.x).clamp(low, high)
        for _ in range(FLOW_ROUNDS if self.rows.weak else MAP_ROUNDS):
            outputs, slopes = self._linearise(batch, estimate)
            change = (slopes * batch.states(batch.x - estimate)).sum(1)
            residual = batch.target - apply(frame.right, outputs + change)
            covariance = self._covariance(batch, slopes, deviation)
            if self.variance is not None:
                covariance.diagonal(dim1=1, dim2=2).add_(
                    self._curvature.repeat_interleave(residual.shape[-1])
                )
            root = _root(covariance, batch.valid.repeat(1, count))
            noise = _noise(frame, slopes, _weighted(root, residual)) * deviation[..., None] ** 2
            estimate = self._smooth(batch, (batch.x - noise).clamp(low, high)).clamp(low, high)
        factors = self.rows.factors_near(batch, estimate)
        return Chunk(batch, factors.to(self.rows.term_dtype), residual, root)

    @cached_property
    def _curvature(self) -> Tensor:
        """The variance of what linearising a map leaves out, which matters at its folds."""
        assert self.variance is not None
        survey = self.rows.survey
        count = len(self.variance)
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

    def _covariance(self, batch: Batch, slopes: Tensor, deviation: Tensor) -> Tensor:
        """(segments, equations * rows, same): of the residual.

        With the frame's L and R, slopes J, and noise deviations s, its block for two equations is

            [e = f] s_e^2 L L' - s_e^2 L diag(J_fe) R' - s_f^2 R diag(J_ef) L'
                + R diag(sum over v of s_v^2 J_ev J_fv) R'

        which is one matrix product for all segments, if they share their frame.
        """
        frame = batch.frame
        if frame.views is not None or len(frame.left) > 1:
            mixing = self._mixing(batch, slopes, deviation)
            return mixing @ mixing.mT
        [left], [right] = frame.left, frame.right
        dtype = self.rows.term_dtype if self.rows.long else slopes.dtype
        first = torch.cat([right.T, left.T]).to(dtype)
        second = right.T.repeat(2, 1).to(dtype)
        basis = first[:, :, None] * second[:, None]  # Each sample's share of R R', then of L R'.
        slopes = slopes.to(dtype)
        variance = deviation.square().to(dtype)
        scaled = slopes * variance[..., None]
        squares = (scaled[:, None] * slopes[None]).sum(2)
        half = torch.cat([squares / 2, -scaled.transpose(0, 1)], dim=-1) @ basis.flatten(1)
        half = half.unflatten(-1, basis.shape[1:])
        for e in range(len(half)):
            half[e, e] += variance[e, :, None, None] * (left @ left.T / 2).to(dtype)
        half = half.permute(2, 0, 3, 1, 4).flatten(3).flatten(1, 2)
        return half + half.mT

    def _mixing(self, batch: Batch, slopes: Tensor, deviation: Tensor) -> Tensor:
        """(segments, equations * rows, variables * samples): from unit noise to the residual."""
        frame = batch.frame
        count = len(batch.x)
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
        return _unstacked(_whitened(chunk.whitener, _stacked(residual)), len(residual))

    def weighted_residual(self, chunk: Chunk, places: Tensor) -> Tensor:
        return _weighted(chunk.whitener, chunk.residual)[places]

    def gram(
        self, chunk: Chunk, lists: list[Sequence[Term]], places: list[int], share: np.ndarray
    ) -> Tensor:
        terms, table = distinct(lists)
        columns = chunk.columns(terms)
        (count, segments, rows) = chunk.residual.shape
        matrix = columns.new_zeros(segments, 1 + sum(map(len, lists)), count, rows)
        end = 1
        matrix[:, 0] = chunk.residual.transpose(0, 1)
        for place, row, each in zip(places, table, lists, strict=True):
            own = columns[indices(row[: len(each)], columns)]
            matrix[:, end : (end := end + len(each)), place] = own.transpose(0, 1)
        matrix = _whitened(chunk.whitener, matrix.flatten(2).mT)
        chosen = (marked(matrix, 0, marks).flatten(0, 1) for marks in share)
        return torch.stack([part.T @ part for part in chosen])[:, None]

    def explained(self, equation: int) -> bool:
        return True

    def likelihood(self) -> tuple[float, float]:
        """The mean squared whitened residual, and the mean log-variance of a row at that scale."""
        sums = np.zeros(3)
        for chunk in self.chunks():
            roots = chunk.whitener.diagonal(dim1=1, dim2=2)
            real = roots < WEIGHTLESS / 2
            parts = [self.whiten(chunk, chunk.residual).square(), roots[real].log(), real]
            sums += [float(part.sum()) for part in parts]
        squares, logs, rows = self.total(sums)
        return squares / rows, np.log(max(squares, 1e-300) / rows) + 2 * logs / rows


def _stacked(residual: Tensor) -> Tensor:
    """(equations, segments, rows) as (segments, equations * rows, 1)."""
    return residual.transpose(0, 1).flatten(1)[..., None]


def _unstacked(stacked: Tensor, equations: int) -> Tensor:
    return stacked.reshape(len(stacked), equations, -1).transpose(0, 1)


def _root(covariance: Tensor, valid: Tensor) -> Tensor:
    """Cholesky factors, with no weight for padding or for a singular covariance."""
    diagonal = covariance.diagonal(dim1=1, dim2=2)
    diagonal.mul_(1 + 100 * torch.finfo(covariance.dtype).eps).masked_fill_(~valid, WEIGHTLESS**2)
    root, failed = torch.linalg.cholesky_ex(covariance.mT)
    failed = (failed > 0) | ~root[:, -1, -1].isfinite()
    if failed.any():
        identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        root = torch.where(failed[:, None, None], WEIGHTLESS * identity, root)
    return root


def _whitened(root: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(root.to(columns), columns, upper=False)


def _weighted(root: Tensor, residual: Tensor) -> Tensor:
    """The inverse covariance times the residual."""
    whitened = _whitened(root, _stacked(residual).to(root))
    weighted = torch.linalg.solve_triangular(root.mT, whitened, upper=True)
    return _unstacked(weighted, len(residual)).to(residual)


def _noise(frame: Frame, slopes: Tensor, weighted: Tensor) -> Tensor:
    """(variables, segments, samples): the likeliest noise over its variance."""
    through_model = (slopes * apply(frame.right.mT, weighted)[:, None]).sum(0)
    if frame.views is not None:
        blocks = zip(frame.views.unbind(1), through_model.split(len(weighted)), strict=True)
        through_model = torch.stack([apply(view.mT, part) for view, part in blocks]).sum(0)
    return apply(frame.left.mT, weighted) - through_model
