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
from torchisindy.evidence.products import Block, Polynomials, in_blocks
from torchisindy.evidence.propagation import covariance_of_rows, likeliest_noise, linear_change
from torchisindy.evidence.rows import Chunk, RowEvidence
from torchisindy.evidence.triangular import cholesky, solve
from torchisindy.language.terms import Equation, Term, derivative
from torchisindy.tensors import indices, marked, product, to_numpy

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
        self.dtype = rows.term_dtype if rows.of_long_record else rows.like.dtype
        """That of the weights. On a long record they take most of the time."""

    def weigh(self, batch: Batch) -> Chunk:
        """Return the chunk at the likeliest states.

        Any states near those would serve as well, so only the residual needs the full precision.
        """
        rough = batch.to(self.dtype)
        x = rough.x
        variance = rough.variance if self.variance is None else self.variance[:, None].to(x)
        variance = variance.expand(batch.variance.shape)
        reach = REACH * variance.sqrt()[..., None]
        low, high = x - reach, x + reach
        estimate = self._smooth(rough, x).clamp(low, high)
        for _ in range(FLOW_ROUNDS if self.rows.weak else MAP_ROUNDS):
            slopes = self._slopes(rough, estimate)
            outputs = self.model(self.rows.factors_near(batch, estimate.to(batch.x)))
            outputs += linear_change(slopes, rough.states(x - estimate))
            residual = batch.target - apply(batch.frame.right, outputs)
            root = self._root(rough, slopes, variance)
            noise = likeliest_noise(rough.frame, slopes, _weighted(root, residual.to(x)))
            likeliest = torch.addcmul(x, noise, variance[..., None], value=-1)
            estimate = self._smooth(rough, likeliest.clamp_(low, high)).clamp(low, high)
        factors = self.rows.factors_near(rough, estimate)
        return Chunk(batch, factors.to(self.rows.term_dtype), residual, root)

    def _root(self, batch: Batch, slopes: Tensor, variance: Tensor) -> Tensor:
        """Return the Cholesky factors, with no weight for padding or for a singular covariance."""
        stride = self.stride if self.rows.of_long_record else 1
        covariance = covariance_of_rows(batch.frame, slopes, variance, stride)
        diagonal = covariance.diagonal(dim1=1, dim2=2)
        if self.variance is not None:
            diagonal.add_(self._curvature.repeat_interleave(batch.target.shape[-1]))
        diagonal.mul_(1 + 100 * torch.finfo(covariance.dtype).eps)
        diagonal.masked_fill_(~batch.valid.repeat(1, len(slopes)), WEIGHTLESS**2)
        root, failed = cholesky(covariance, are_many=self.rows.of_long_record)
        if failed.any():
            identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
            root = torch.where(failed[:, None, None], WEIGHTLESS * identity, root)
        return root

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
        return path.sub_(apply(band.mT, apply(band, path - x)))

    def _slopes(self, batch: Batch, x: Tensor) -> Tensor:
        """Return the equations' slopes at `x`, as (equations, states, segments, points)."""
        states = batch.states(x)
        factors = self.rows.factors_near(batch, x)
        by_factor = self._derivatives(factors).unflatten(0, (len(self.searched), -1))
        slopes = by_factor[:, : len(states)]
        if self.rows.vocabulary.functions:
            first = len(self.rows.vocabulary.inputs)
            inner = self._slopes_of_factors(states, batch.u)[first:]
            slopes = slopes + torch.einsum("efsp,fvsp->evsp", by_factor[:, first:], inner)
            slopes = slopes.nan_to_num(0, 0, 0)
        return slopes

    @cached_property
    def _derivatives(self) -> Polynomials:
        """Return the derivative of each equation by each factor, one equation after another."""
        factors = range(len(self.rows.vocabulary))
        return Polynomials([derivative(each, f) for each in self.model.equations for f in factors])

    def _slopes_of_factors(self, states: Tensor, u: Tensor) -> Tensor:
        """Return (factors, states, segments, points), by central differences."""
        step = torch.finfo(states.dtype).eps ** (1 / 3)
        nudges = step * torch.eye(len(states), dtype=states.dtype, device=states.device)
        nudged = states[:, None] + torch.cat([nudges, -nudges], dim=1)[..., None, None]
        u = u[:, None].expand(-1, *nudged.shape[1:])
        above, below = self.rows.factors(nudged, u).chunk(2, dim=1)
        return ((above - below) / (2 * step)).nan_to_num(0, 0, 0)

    def _noise_of_map(self) -> Tensor:
        """Each variable's noise variance, from how the residual grows with the map's slopes."""
        from scipy.optimize import nnls

        count = len(self.searched)
        normal = np.zeros((count, count + 1, count + 1))
        for batch in self.rows.thinned():
            outputs = self.model(self.rows.factors_near(batch, batch.x))
            slopes = self._slopes(batch, batch.x)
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
        return _unstacked(solve(chunk.whitener, _stacked(residual)), len(residual))

    def weighted_residual(self, chunk: Chunk) -> Tensor:
        return _weighted(chunk.whitener, chunk.residual)

    def blocks(self, lists: list[Sequence[Term]]) -> list[Block]:
        return in_blocks(lists, values_each=0)  # One block, since they are all one problem.

    def gram(self, chunk: Chunk, blocks: list[Block], places: Tensor, share: np.ndarray) -> Tensor:
        [block] = blocks
        columns = chunk.columns(block.monomials).to(self.dtype)
        count, segments, rows = chunk.residual.shape
        matrix = columns.new_zeros(1 + int(block.lengths.sum()), count, rows, segments)
        matrix[0] = chunk.residual.mT
        owners = places[indices(block.is_real.nonzero()[0], columns)]
        own = columns.mT.contiguous()[indices(block.table[block.is_real], columns)]
        matrix[indices(range(1, len(matrix)), columns), owners] = own
        whitened = solve(chunk.whitener, matrix.flatten(1, 2).permute(2, 1, 0))
        whitened = whitened.to(chunk.residual).permute(2, 1, 0)
        chosen = (marked(whitened, 2, marks).flatten(1) for marks in share)
        return torch.stack([product(part, part.T) for part in chosen])[:, None]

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


def _weighted(root: Tensor, residual: Tensor) -> Tensor:
    """The inverse covariance times the residual."""
    weighted = solve(root, solve(root, _stacked(residual).to(root)), transposed=True)
    return _unstacked(weighted, len(residual)).to(residual)
