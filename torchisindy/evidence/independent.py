"""Weights that treat every row's error as independent: cheap, and enough for any size."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchisindy.data.frames import apply
from torchisindy.data.rows import Batch, Rows
from torchisindy.evidence.bias import Perturbed, thinned, without_bias
from torchisindy.evidence.newton import FULL_STEPS
from torchisindy.evidence.products import Block, in_blocks
from torchisindy.evidence.rows import Chunk, RowEvidence
from torchisindy.language.terms import Equation, Term
from torchisindy.tensors import empty, indices, marked, product, to_numpy

# A residual up to this multiple of the expected noise counts as noise.
EXPLAINED = 1.3
# The bias that noise in the terms causes is removed when the residual is in this range of
# multiples of the noise. Below, the data is clean, and above, missing terms matter more.
BIASED = (0.02, 10)


class Independent(RowEvidence):
    """A weak row's variance is its noise, plus its misfit, in `x` and in `f`.

    The noise in `f` is measured by perturbing the states by their noise. The two kinds of misfit
    are fitted to the residual. Rows of any other form all weigh the same.
    """

    coupled, weights = False, "independent"

    def __init__(self, rows: Rows, equations: Sequence[Equation], searched: Sequence[int]) -> None:
        super().__init__(rows, equations, searched)
        self.misfit: Tensor | None = None
        self.map_noise: Tensor | None = None
        """Each variable's noise variance in a map, which only joint weights can find out."""
        sums = self.sum_of(self._spectrum)
        self.excess = sums[0].sum(1) / sums[3].sum(1)
        """Each equation's mean squared residual, over what noise explains if that is known."""
        if rows.weak:
            misfit = _fit_misfit(*sums)
            count = sums[3]
            inflated = count + (misfit[..., None] * sums[1:3]).sum(0)
            self.noise_share = (count**2 / np.maximum(inflated, 1e-300)).sum(1) / count.sum(1)
            self.misfit = torch.from_numpy(misfit).to(rows.like)
            for chunk in self._chunks or ():
                self._add_misfit(chunk)

    def weigh(self, batch: Batch) -> Chunk:
        rows = self.rows
        factors = rows.factors_near(batch, batch.x)
        outputs = self.model(factors)
        residual = batch.target[self.outputs] - apply(batch.frame.right.to(outputs), outputs)
        whitener = batch.valid.to(residual).expand_as(residual)
        if rows.weak:
            whitener = whitener * self._noise_variance(batch, outputs).rsqrt()
        chunk = Chunk(batch, factors.to(rows.term_dtype), residual, whitener)
        self._add_misfit(chunk)
        return chunk

    def _noise_variance(self, batch: Batch, outputs: Tensor) -> Tensor:
        in_x = batch.variance[self.outputs, :, None]
        if not any(self.equations):
            return in_x
        perturbed = self.rows.factors_near(batch, batch.perturbed)
        moved = self.model(perturbed).sub_(outputs).square_()
        return in_x + apply(batch.frame.mean.to(moved), moved) * batch.frame.gain

    def _add_misfit(self, chunk: Chunk) -> None:
        if self.misfit is not None:
            in_x, in_f = self.misfit[..., None, None]
            extra = in_x + in_f * chunk.batch.frame.gain
            chunk.whitener = (chunk.whitener.pow(-2) + extra).rsqrt()

    def _spectrum(self, chunk: Chunk) -> np.ndarray:
        """(4, equations, rows): sums over segments of what `_fit_misfit` needs."""
        weight = chunk.whitener.square()
        gain = chunk.batch.frame.gain
        parts = [chunk.residual.square() * weight, weight, weight * gain, (weight > 0).to(weight)]
        sums = np.zeros((len(parts), len(weight), self.rows.max_rows))
        sums[..., : weight.shape[-1]] = to_numpy(torch.stack(parts).sum(2))
        return sums

    def whiten(self, chunk: Chunk, residual: Tensor) -> Tensor:
        return residual * chunk.whitener

    def weighted_residual(self, chunk: Chunk) -> Tensor:
        return chunk.residual * chunk.whitener.square()

    def blocks(self, lists: list[Sequence[Term]]) -> list[Block]:
        """Each list needs the rows of all its terms, and the samples of those that are its own."""
        segments, length = self.rows.batch_shape
        longest = max(map(len, lists))
        own = longest - len(set(lists[0]).intersection(*lists))
        return in_blocks(lists, segments * max(longest * self.rows.max_rows, own * length))

    def gram(self, chunk: Chunk, blocks: list[Block], places: Tensor, share: np.ndarray) -> Tensor:
        width = 1 + max(block.table.shape[1] for block in blocks)
        gram = chunk.residual.new_zeros(len(share), len(places), width, width)
        for block in blocks:
            matrix = _whitened(chunk, block, places[block.lists])
            size = matrix.shape[1]
            for part, marks in zip(gram, share, strict=True):
                chosen = marked(matrix, 2, marks).flatten(2)
                product(chosen, chosen.mT, out=part[block.lists, :size, :size])
        return gram

    def column_grams(self, terms: Sequence[Term]) -> list[np.ndarray]:
        """The Gram matrix of `terms`, and the part of it that is due to noise."""
        parts = np.ones((1, len(self.rows.segments)))
        place = int(self.excess.argmin())
        blocks = self.blocks([terms])
        gram = self.summed(blocks, [place], parts)[0, 0, 1:, 1:]
        if self.map_noise is None and not self.rows.weak:
            return [gram, np.zeros_like(gram)]
        return [gram, self.summed(blocks, [place], parts, self._perturb)[0, 0, 1:, 1:]]

    def correct(
        self, grams: np.ndarray, blocks: list[Block], places: list[int], parts: np.ndarray
    ) -> None:
        excess = self.excess[places]
        is_biased = (excess > BIASED[0]) & (excess < BIASED[1]) & self.rows.weak
        if is_biased.any():
            noise = self.summed(blocks, places, parts, self._perturb)[:, is_biased]
            grams[:, is_biased] = without_bias(grams[:, is_biased], noise, self.precision)

    def _perturb(self, chunk: Chunk) -> Perturbed:
        chunk = thinned(chunk, self.stride)
        batch = chunk.batch
        if self.map_noise is not None:
            batch = replace(batch, variance=self.map_noise[:, None])
        shaken = batch.perturbed
        perturbed = self.rows.factors_near(batch, shaken).to(chunk.factors)
        moved = self.model(perturbed).sub_(self.model(chunk.factors))
        residual = apply(batch.frame.left, (shaken - batch.x)[self.outputs].to(batch.target))
        residual -= apply(batch.frame.right.to(moved), moved)
        return Perturbed(batch, chunk.factors, residual, chunk.whitener, perturbed)

    def explained(self, equation: int) -> bool:
        limit = EXPLAINED if self.rows.weak else max(1e-20, (100 * self.precision) ** 2)
        return bool(self.excess[self.place[equation]] <= limit)

    def floor(self, groups: list[list[int]]) -> np.ndarray:
        if not self.rows.weak:
            return np.full(len(groups), (30 * self.precision) ** 2)
        return super().floor(groups) * self.noise_share[[self.place[e] for [e] in groups]]

    def tolerance(self, groups: list[list[int]]) -> np.ndarray:
        """Noise also shifts the mean of a power, by about its share of the variance."""
        return super().tolerance(groups) + min(self.rows.relative_noise, 0.1) ** 2


def _whitened(chunk: Chunk, block: Block, places: Tensor) -> Tensor:
    """Return a block's residuals and columns, as (equations, 1 + columns, segments, rows).

    Zeros pad the columns of a short list.
    """
    count, columns = len(places), chunk.columns(block.monomials)
    stock = empty((1 + count + len(columns), *columns.shape[1:]), chunk.residual)
    stock[0] = 0
    stock[1 : 1 + count] = chunk.residual[places]
    stock[1 + count :] = columns
    table = np.column_stack([1 + np.arange(count), (1 + count + block.table) * block.is_real])
    matrix = stock.index_select(0, indices(table.ravel(), stock)).unflatten(0, table.shape)
    return matrix.mul_(chunk.whitener[places, None])


def _fit_misfit(
    power: np.ndarray, in_x: np.ndarray, in_f: np.ndarray, count: np.ndarray
) -> np.ndarray:
    """(2, equations): the most likely a, b >= 0 in `power = count + a * in_x + b * in_f`."""
    shapes = np.stack([in_x, in_f])
    count = np.maximum(count, 1e-300)
    misfit = np.maximum(power.sum(1) - count.sum(1), 0) / shapes.sum(2) / 2
    counted = shapes * count
    for _ in range(FULL_STEPS):
        expected = count + misfit[0, :, None] * in_x + misfit[1, :, None] * in_f
        weights = counted / expected
        misfit *= np.vecdot(weights, power / expected) / weights.sum(2)
    return misfit
