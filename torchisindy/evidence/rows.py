"""Evidence from regression rows, weighted by the errors expected in them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torchisindy.data.frames import apply
from torchisindy.data.rows import Batch, Rows
from torchisindy.evidence.children import Children, Gradients
from torchisindy.evidence.moments import Dictionaries, Moments
from torchisindy.evidence.products import Block, Monomials, Polynomials
from torchisindy.language.terms import Equation, Term
from torchisindy.tensors import every, indices, to_numpy
from torchisindy.threads import Item, Result, by_device, release_memory

# No model of the errors is good to better than this share of the residual. Without it, a long
# enough record would find a term for every imperfection.
TOLERANCE = 2e-4


def in_row_units(rows: Rows, equations: Sequence[Equation], which: Sequence[int]) -> Polynomials:
    scaled = [{term: c / rows.unit(e, term) for term, c in equations[e].items()} for e in which]
    return Polynomials(scaled)


@dataclass
class Chunk:
    """One batch as the current equations see it. Tensors cover the equations being searched."""

    batch: Batch
    factors: Tensor
    """(factors, segments, points). In float32 where noise dwarfs its rounding."""
    residual: Tensor
    """(equations, segments, rows)."""
    whitener: Tensor
    """One over each row's deviation. For coupled rows, the Cholesky factor of their covariance."""

    def values(self, terms: Monomials) -> Tensor:
        """Return the terms at the points, with shape (terms, segments, points)."""
        return terms(self.factors)

    def columns(self, terms: Monomials) -> Tensor:
        """Return the terms as rows (terms, segments, rows), in the dtype of the factors."""
        values = self.values(terms)
        return apply(self.batch.frame.right.to(values), values)


def _modes(band: Tensor, values: Tensor) -> Tensor:
    """From (..., segments * points) to the few modes that hold the signal."""
    return apply(band.to(values), values.unflatten(-1, (-1, band.shape[-1]))).flatten(-2)


class RowEvidence(ABC):
    """The part that does not depend on how rows are weighted."""

    coupled: bool
    weights: str

    def __init__(self, rows: Rows, equations: Sequence[Equation], searched: Sequence[int]) -> None:
        self.rows = rows
        self.equations = list(equations)
        self.searched = list(searched)
        self.place = {e: i for i, e in enumerate(searched)}
        self.outputs = indices([e - rows.first_equation for e in searched], rows.like)
        self.samples = min(rows.survey.stretches.samples, 20_000)
        self.precision = torch.finfo(rows.like.dtype).eps
        self.model = in_row_units(rows, equations, searched)
        self._chunks: list[Chunk] | None = None

    def is_at(self, rows: Rows, equations: Sequence[Equation], searched: Sequence[int]) -> bool:
        """Say whether it was made from just these arguments."""
        return self.rows is rows and (self.equations, self.searched) == ([*equations], [*searched])

    @property
    def name(self) -> str:
        return f"{self.weights} weights" + ("" if self.rows.cached else " on the whole record")

    @property
    def screens_pairs(self) -> bool:
        """For a flow. In a map, products would only stand in for the linear part that leads it."""
        return self.rows.weak

    @cached_property
    def stride(self) -> int:
        """The states are as smooth as the rows, so two points to a row sum their products well."""
        rows = self.rows
        if not rows.weak or rows.signature.controls:
            return 1
        return max(int(np.median(rows.segments.length)) // (2 * rows.max_rows), 1)

    @abstractmethod
    def weigh(self, batch: Batch) -> Chunk: ...

    @abstractmethod
    def whiten(self, chunk: Chunk, residual: Tensor) -> Tensor:
        """Rows of uncorrelated errors with unit variance."""

    @abstractmethod
    def weighted_residual(self, chunk: Chunk) -> Tensor:
        """The inverse covariance times the residual."""

    @abstractmethod
    def blocks(self, lists: list[Sequence[Term]]) -> list[Block]:
        """Return the equations' `lists` of terms, in the blocks that `gram` takes together."""

    @abstractmethod
    def gram(self, chunk: Chunk, blocks: list[Block], places: Tensor, share: np.ndarray) -> Tensor:
        """(parts, problems, 1 + columns, same), where `share` (parts, segments) marks segments."""

    def leads(self, equation: int) -> list[Term]:
        return []

    @abstractmethod
    def explained(self, equation: int) -> bool: ...

    def tolerance(self, groups: list[list[int]]) -> np.ndarray:
        return np.full(len(groups), TOLERANCE / len(groups[0]))

    def reduce(self, total: Tensor) -> Tensor:
        return self.rows.reduce(total)

    def chunks(self) -> Iterator[Chunk]:
        if self._chunks is None and self.rows.cached:
            self._release_memory()
            self._chunks = list(self._each(self.weigh, self.rows))
            self._release_memory()
        return iter(self._chunks) if self._chunks is not None else map(self.weigh, self.rows)

    def _release_memory(self) -> None:
        if self.rows.is_very_wide:  # What the last stage freed would otherwise double the peak.
            release_memory()

    def _each(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        return by_device(self.rows.like, work, items)

    def scores(self, parents: Dictionaries) -> Tensor:
        return self._children.scores([self.place[e] for e in parents], list(parents.values()))

    @cached_property
    def _children(self) -> Children:
        return Children(self._each(self._gradients, self.chunks()), self.rows.reduce)

    def _gradients(self, chunk: Chunk) -> Gradients:
        some = every(self.stride)
        frame = chunk.batch.frame
        factors = chunk.factors[some]
        gradient = apply(-frame.right[some].mT, self.weighted_residual(chunk))
        found = Gradients(factors.flatten(1).contiguous(), gradient.flatten(1))
        if frame.band is not None and len(factors) > 4 * frame.band.shape[1]:
            return found._replace(condensed=partial(_modes, frame.band[some]))
        return found

    def moments(self, dictionaries: Dictionaries, corrected: bool = True) -> Moments:
        return self.moments_of(dictionaries, np.ones((1, len(self.rows.segments))), corrected)[0]

    def moments_of(
        self, dictionaries: Dictionaries, parts: np.ndarray, corrected: bool = True
    ) -> list[Moments]:
        """The moments of each of the `parts` (parts, segments), which mark their segments."""
        groups = [list(dictionaries)] if self.coupled else [[e] for e in dictionaries]
        blocks = self.blocks(list(dictionaries.values()))
        places = [self.place[e] for e in dictionaries]
        grams = self.summed(blocks, places, parts)
        if corrected:
            self.correct(grams, blocks, places, parts)
        counts = self.total(parts[:, self.rows.numbers] @ self.rows.counts())

        output_scale = self.rows.output_scale[np.ravel(groups) - self.rows.first_equation]
        # A lone equation gets its target's units back, since `beta` is stated in them.
        scale = np.ones(1) if self.coupled else output_scale
        widths = np.array([sum(len(dictionaries[e]) for e in group) for group in groups])
        units = np.ones(grams.shape[1:3])
        is_real = np.arange(len(units[0]) - 1) < widths[:, None]
        with np.errstate(all="ignore"):
            units[:, 1:][is_real] = self._units(blocks, output_scale)
            units /= scale[:, None]
            squares = units[:, :, None] * units[:, None, :]
            grams /= squares
        if not (np.isfinite(grams).all() and np.isfinite(squares).all()):
            raise ValueError("the terms overflow on this data: lower `max_degree`, or rescale it")
        floor = self.floor(groups) * scale**2
        rows = np.outer(counts, [len(group) for group in groups])
        sums = zip(grams, rows, floor * rows, strict=True)
        tolerance = self.tolerance(groups)
        return Moments.of_parts(
            self.equations, groups, dictionaries, sums, tolerance, self.precision
        )

    def _units(self, blocks: list[Block], output_scale: np.ndarray) -> np.ndarray:
        """Return `Rows.unit` for the terms of all lists, given each list's `output_scale`."""
        units = []
        for block in blocks:
            sizes = block.monomials.at(self.rows.factor_scale)[block.table]
            units.append((output_scale[block.lists, None] / sizes)[block.is_real])
        return np.concatenate(units)

    def correct(  # noqa: B027
        self, grams: np.ndarray, blocks: list[Block], places: list[int], parts: np.ndarray
    ) -> None:
        """Remove, in place, any bias that noise in the terms puts into `grams`."""

    def summed(
        self,
        blocks: list[Block],
        places: list[int],
        parts: np.ndarray,
        change: Callable[[Chunk], Chunk] = lambda chunk: chunk,
    ) -> np.ndarray:
        """The Gram matrices of all chunks, each after a `change`."""
        index = indices(places, self.rows.like)

        def gram(chunk: Chunk) -> np.ndarray:
            share = parts[:, chunk.batch.number] > 0
            return to_numpy(self.gram(change(chunk), blocks, index, share))

        return self.sum_of(gram)

    def sum_of(self, part: Callable[[Chunk], np.ndarray]) -> np.ndarray:
        """Over all chunks and processes."""
        if self.rows.cached:
            each = self._each(part, self.chunks())
        else:
            each = self.rows.each(lambda batch: part(self.weigh(batch)))
        return self.total(sum(each, start=np.zeros(1)))

    def floor(self, groups: list[list[int]]) -> np.ndarray:
        """The least mean squared whitened residual that the noise, as estimated, allows."""
        return np.full(len(groups), max(0.85 - 3 / np.sqrt(self.samples), 0.1))

    def count(self) -> float:
        """Return the number of each equation's rows, in all processes."""
        return self.total(self.rows.counts().sum(keepdims=True).astype(float)).item()

    def total(self, local: np.ndarray) -> np.ndarray:
        """A host array summed over all processes."""
        return to_numpy(self.reduce(torch.from_numpy(local)))
