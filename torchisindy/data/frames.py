"""Regression rows as matrices. Maps, derivatives and the weak form differ only in these.

Within a segment of samples `x`, every kind of row asks that

    left @ x = right @ f(views @ x)

where `f` is the model, evaluated at the segment's *points*. Time is counted in typical steps.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchisindy.data.noise import VELOCITY_DEGREE
from torchisindy.data.stencils import differentiator, integrator
from torchisindy.tensors import product


@dataclass
class Frame:
    """The matrices of a batch of segments. A leading axis of 1 serves them all."""

    left: Tensor
    """(segments, rows, samples)."""
    right: Tensor
    """(segments, rows, points)."""
    views: Tensor | None = None
    """(segments, blocks, points, samples): each block of model inputs. None for `x` itself."""
    integral: Tensor | None = None
    """(segments, samples, points): from `f` to `x`, up to the initial values. Weak form only."""
    band: Tensor | None = None
    """(segments, modes, samples): orthonormal modes for the rows and the initial values."""

    @cached_property
    def gain(self) -> Tensor:
        """Return (segments, rows): the variance that unit white noise in `f` gives a row."""
        return self.right.square().sum(-1)

    @cached_property
    def mean(self) -> Tensor:
        """Return (segments, 1, points): the matrix that averages over each segment's own points."""
        is_own = (self.right != 0).any(1, keepdim=True).to(self.right)
        return is_own / is_own.sum(-1, keepdim=True)

    def to(self, like: Tensor) -> "Frame":
        return Frame(**{name: part.to(like) for name, part in self._parts().items()})

    def _parts(self) -> dict[str, Tensor]:
        return {f.name: part for f in fields(self) if (part := getattr(self, f.name)) is not None}

    @staticmethod
    def merge(frames: list["Frame"], places: list[np.ndarray]) -> "Frame":
        """One frame with each of `frames` at its `places`, padded with zeros."""
        merged = {}
        for name in frames[0]._parts():
            parts = [getattr(frame, name).numpy() for frame in frames]
            shape = np.max([part.shape[1:] for part in parts], axis=0)
            merged[name] = np.zeros((sum(map(len, places)), *shape))
            for part, place in zip(parts, places, strict=True):
                corner = merged[name][(slice(None), *map(slice, part.shape[1:]))]
                corner[place] = part
        return Frame(**{name: torch.from_numpy(part) for name, part in merged.items()})


def apply(matrix: Tensor, values: Tensor) -> Tensor:
    """Each segment's `matrix` (segments, out, in) applied to `values` (..., segments, in)."""
    if len(matrix) == 1:
        return product(values.flatten(0, -2), matrix[0].T).unflatten(0, values.shape[:-1])
    return torch.einsum("soi,...si->...so", matrix, values)


def _frame(**parts: np.ndarray | None) -> Frame:
    return Frame(**{k: torch.from_numpy(v.copy()) for k, v in parts.items() if v is not None})


class Form(Protocol):
    @property
    def overlap(self) -> int:
        """Samples that consecutive segments share, so that no row is lost between them."""

    def frame(self, t: np.ndarray) -> Frame:
        """The matrices for segments sampled at `t` (segments, samples)."""


@dataclass(frozen=True)
class Shifts:
    """One row a sample: it follows from the `lags` before it, or with none, stands alone."""

    lags: int

    @property
    def overlap(self) -> int:
        return self.lags

    def frame(self, t: np.ndarray) -> Frame:
        points = t.shape[1] - self.lags
        shifts = np.stack([np.eye(points, t.shape[1], self.lags - k) for k in range(self.lags + 1)])
        views = shifts[None, 1:] if self.lags else None
        return _frame(left=shifts[:1], right=np.eye(points)[None], views=views)


@dataclass(frozen=True)
class Derivatives:
    """One row a sample: its derivative, by central differences. The paper's rows for a flow."""

    order: int
    reach = 3
    """Seven samples give a sixth-order rule, and fit in the shortest stretch of a flow."""

    @property
    def overlap(self) -> int:
        return 2 * self.reach

    def frame(self, t: np.ndarray) -> Frame:
        rules = [differentiator(t, k, self.reach, self.overlap) for k in range(self.order + 1)]
        inner = np.stack(rules, axis=1)[:, :, self.reach : -self.reach]
        return _frame(left=inner[:, -1], right=np.eye(inner.shape[2])[None], views=inner[:, :-1])


@dataclass(frozen=True)
class Weak:
    """The equation integrated over a segment, and projected on its slowest cosines.

    No derivative of the data is taken, and the initial values drop out, since the modes are
    orthogonal to them. Rows are rotated so that both `left` and `right` have orthogonal rows:
    white noise in `x`, or in `f`, then stays uncorrelated between rows.
    """

    order: int
    rows: int
    reach: int = VELOCITY_DEGREE // 2
    """How far each way the velocities of a second-order model are smoothed."""
    overlap = 0

    def frame(self, t: np.ndarray) -> Frame:
        count, length = t.shape
        rows = min(self.rows, length - self.order)
        cosines = np.cos(np.outer(np.arange(length) + 0.5, np.arange(1, rows + 1)) * np.pi / length)
        initial = (t - t[:, :1])[..., None] ** np.arange(self.order)
        modes = np.concatenate([initial, np.broadcast_to(cosines, (count, length, rows))], axis=2)
        band = np.linalg.qr(modes).Q.mT
        integral = np.linalg.matrix_power(integrator(t), self.order)
        left = band[:, self.order :]
        right = left @ integral
        rotation = np.linalg.eigh(right @ right.mT).eigenvectors[..., ::-1].mT
        views = None
        if self.order == 2:
            velocity = differentiator(t, 1, self.reach, VELOCITY_DEGREE)
            views = np.stack([np.broadcast_to(np.eye(length), velocity.shape), velocity], axis=1)
        return _frame(
            left=rotation @ left, right=rotation @ right, views=views, integral=integral, band=band
        )
