"""Weights that treat every row's error as independent: cheap, and enough for any size."""

from collections.abc import Iterator, Sequence

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchisindy.data.frames import apply
from torchisindy.data.rows import Batch, Rows
from torchisindy.language.terms import Equation, Term
from torchisindy.search.evidence import Piece, RowEvidence
from torchisindy.search.products import Monomials, blocks, distinct, host, indices, marked

# A residual up to this multiple of the expected noise counts as noise.
EXPLAINED = 1.25
# Noise in the terms biases least squares. In units of the noise's share of the variance, this
# is how much of the residual a false term can remove by undoing that bias.
BIAS = 1.0
INFLATION = 4
BIASED = (0.02, 10)


@dataclass
class Shaken(Piece):
    """The change in a piece when its states are shaken by their noise."""

    shaken: Tensor

    def values(self, terms: Monomials) -> Tensor:
        return terms(self.shaken).sub_(terms(self.factors))


class Independent(RowEvidence):
    """A weak row's variance is its noise, plus its misfit, in `x` and in `f`.

    The noise in `f` is measured by shaking the states by their noise. The two kinds of misfit
    are fitted to the residual. Rows of any other form all weigh the same.
    """

    coupled = False

    def __init__(self, rows: Rows, equations: Sequence[Equation], searched: Sequence[int]) -> None:
        super().__init__(rows, equations, searched)
        self.misfit: Tensor | None = None
        sums = self.total(sum(map(self._spectrum, super().pieces()), start=np.zeros(1)))
        self.excess = sums[0].sum(1) / sums[3].sum(1)
        """Each equation's mean squared residual, over what noise explains if that is known."""
        if rows.weak:
            misfit, count = _fit_misfit(*sums), sums[3]
            inflated = count + (misfit[..., None] * sums[1:3]).sum(0)
            self.noise_share = (count**2 / np.maximum(inflated, 1e-300)).sum(1) / count.sum(1)
            self.misfit = torch.from_numpy(misfit).to(rows.like)
            for piece in self._pieces or ():
                self._add_misfit(piece)

    def weigh(self, batch: Batch) -> Piece:
        rows, right = self.rows, batch.frame.right
        factors = rows.factors_near(batch, batch.x)
        outputs = self.model(factors)
        residual = batch.target[self.outputs] - apply(right, outputs)
        whitener = batch.valid.to(residual).expand_as(residual)
        if rows.weak:
            variance = batch.variance[self.outputs, :, None]
            if any(self.equations):
                shaken = self.model(rows.factors_near(batch, batch.shaken))
                moved = shaken.sub_(outputs).square_()
                used = (right != 0).any(1).to(moved)
                variance = variance + apply(
                    (used / used.sum(1, keepdim=True))[:, None], moved
                ) * right.square().sum(-1)
            whitener = whitener * variance.rsqrt()
        piece = Piece(batch, factors.to(rows.term_dtype), outputs, residual, whitener)
        self._add_misfit(piece)
        return piece

    def _add_misfit(self, piece: Piece) -> None:
        if self.misfit is not None:
            in_x, in_f = self.misfit[..., None, None]
            extra = in_x + in_f * piece.batch.frame.right.square().sum(-1)
            piece.whitener = (piece.whitener.pow(-2) + extra).rsqrt()

    def _spectrum(self, piece: Piece) -> np.ndarray:
        """(4, equations, rows): sums over segments of what `_fit_misfit` needs."""
        weight = piece.whitener.square()
        gain = piece.batch.frame.right.square().sum(-1)
        parts = [piece.residual.square() * weight, weight, weight * gain, (weight > 0).to(weight)]
        sums = host(torch.stack([part.sum(1) for part in parts]))
        return np.pad(sums, ((0, 0), (0, 0), (0, self.rows.max_rows - sums.shape[-1])))

    def whiten(self, piece: Piece, residual: Tensor) -> Tensor:
        return residual * piece.whitener

    def weighted_residual(self, piece: Piece, places: Tensor) -> Tensor:
        return piece.residual[places] * piece.whitener[places].square()

    def gram(
        self, piece: Piece, lists: list[Sequence[Term]], places: list[int], share: np.ndarray
    ) -> Tensor:
        width = 1 + max(map(len, lists))
        gram = piece.residual.new_zeros(len(share), len(lists), width, width)
        for rows, matrix in self._matrices(piece, lists, places):
            size = matrix.shape[1]
            for part, marks in zip(gram, share, strict=True):
                chosen = marked(matrix, 2, marks).flatten(2)
                part[rows, :size, :size] = chosen @ chosen.mT
        real = np.arange(width) <= np.array([len(each) for each in lists])[:, None]
        return gram * indices(real[:, :, None] & real[:, None, :], gram)

    def column_grams(self, terms: Sequence[Term]) -> list[np.ndarray]:
        """The Gram matrix of `terms`, and the part of it that is due to noise."""
        parts, place = np.ones((1, len(self.rows.segments))), int(self.excess.argmin())
        both = [self.pieces(), map(self.shake, self.pieces())]
        return [self.summed(pieces, [terms], [place], parts)[0, 0, 1:, 1:] for pieces in both]

    def correct(
        self, grams: np.ndarray, lists: list[Sequence[Term]], places: list[int], parts: np.ndarray
    ) -> None:
        excess = self.excess[places]
        biased = np.flatnonzero((excess > BIASED[0]) & (excess < BIASED[1]) & self.rows.weak)
        if len(biased):
            lists, places = [lists[i] for i in biased], [places[i] for i in biased]
            noise = self.summed(map(self.shake, self.pieces()), lists, places, parts)
            both = np.s_[:, biased, : noise.shape[-1], : noise.shape[-1]]
            grams[both] = _without_bias(grams[both], noise, self.precision)

    def shake(self, piece: Piece) -> Shaken:
        batch = piece.batch
        shaken = self.rows.factors_near(batch, batch.shaken)
        residual = apply(batch.frame.left, (batch.shaken - batch.x)[self.outputs])
        residual -= apply(batch.frame.right, self.model(shaken) - piece.outputs)
        return Shaken(
            batch, piece.factors, piece.outputs, residual, piece.whitener, shaken.to(piece.factors)
        )

    def _matrices(
        self, piece: Piece, lists: list[Sequence[Term]], places: list[int]
    ) -> Iterator[tuple[slice, Tensor]]:
        """Whitened (equations, 1 + columns, segments, rows), a block of equations at a time."""
        for block in blocks(
            range(len(lists)), max(map(len, lists)) * piece.factors[0].numel(), scale=2
        ):
            rows = slice(block[0], block[-1] + 1)
            terms, table = distinct(lists[rows])
            mine = indices(places[rows], piece.residual)
            index = indices(np.pad(table, ((0, 0), (1, 0))).ravel(), piece.residual)
            matrix = piece.columns(terms).index_select(0, index).unflatten(0, (len(table), -1))
            matrix[:, 0] = piece.residual[mine]
            yield rows, matrix.mul_(piece.whitener[mine, None])

    def explained(self, equation: int) -> bool:
        limit = EXPLAINED if self.rows.weak else max(1e-20, (100 * self.precision) ** 2)
        return bool(self.excess[self.place[equation]] <= limit)

    def floor(self, groups: list[list[int]]) -> np.ndarray:
        if not self.rows.weak:
            return np.full(len(groups), (30 * self.precision) ** 2)
        return super().floor(groups) * self.noise_share[[self.place[e] for [e] in groups]]

    def tolerance(self, groups: list[list[int]]) -> np.ndarray:
        rows = self.rows
        deviation = rows.survey.deviation[: len(rows.noise)]
        share = np.median(np.minimum(rows.noise / np.where(deviation > 0, deviation, 1), 0.1)) ** 2
        return super().tolerance(groups) + BIAS * share


def _fit_misfit(
    power: np.ndarray, in_x: np.ndarray, in_f: np.ndarray, count: np.ndarray
) -> np.ndarray:
    """(2, equations): the most likely a, b >= 0 in `power = count + a * in_x + b * in_f`."""
    shapes = np.stack([in_x, in_f])
    count = np.maximum(count, 1e-300)
    misfit = np.maximum(power.sum(1) - count.sum(1), 0) / shapes.sum(2) / 2
    for _ in range(20):
        expected = count + (misfit[..., None] * shapes).sum(0)
        slope = shapes / expected
        misfit *= (slope * count * (power / expected)).sum(2) / (slope * count).sum(2)
    return misfit


def _without_bias(gram: np.ndarray, noise: np.ndarray, precision: float) -> np.ndarray:
    """The Gram matrices of the method of moments, given the part of `gram` that is due to noise.

    Taking the noise out of the normal equations makes them unbiased. Their misfit, weighted by
    their own covariance, then stands in for the part of the residual that the columns span.
    """
    norms = np.sqrt(np.einsum("...ii->...i", gram)[..., 1:, None])
    norms[norms == 0] = 1
    covariance = (gram + INFLATION * noise)[..., 1:, 1:] / norms / norms.mT
    covariance += np.eye(covariance.shape[-1]) * (1e-12 + 100 * precision)
    normal = np.concatenate([gram[..., 1:, :1], (gram - noise)[..., 1:, :]], axis=-1) / norms
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), normal)
    unbiased = whitened.mT @ whitened
    spanned = np.minimum(unbiased[..., 0, 0], unbiased[..., 1, 1])
    unbiased[..., 1, 1] += np.maximum(gram[..., 0, 0] - spanned, 0)
    return unbiased[..., 1:, 1:]
