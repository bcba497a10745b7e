"""The layer that weighs terms, with a dictionary for each equation."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor, nn

from torchisindy.language.terms import CONSTANT, Term
from torchisindy.nn.precision import widened, without_autocast
from torchisindy.nn.resize import make_room, replace
from torchisindy.tensors import mostly_zeros

# A matrix product does about this many multiplications in the time that gathering does one.
DENSE_ADVANTAGE = 32


class Slot(NamedTuple):
    """How a term's coefficient follows from its weight: `base + gain * weight`.

    A gain of 0 fixes the coefficient. The weight acts on the term minus its `projection` on other
    terms of its equation, whose coefficients absorb the difference. On the constant alone, that
    centres the term.
    """

    gain: float = 1.0
    base: float = 0.0
    projection: Mapping[Term, float] = {}


class SparseLinear(nn.Module):
    """A layer from `(..., terms)` to `(..., equations)`, where each equation has its own terms.

    The terms that an equation may use are its dictionary. At first every equation has every term,
    with a weight of zero. Term 0 must be the constant. `load_state_dict` adopts the shapes that it
    loads.

    Each term of a dictionary has a slot. In the buffers, of shape `(equations, slots)`, `slots`
    holds the term's index, and `gain` and `base` its `Slot`. The constant is always in slot 0, and
    pads the end of short dictionaries. The terms that others are projected on come first, and
    `projection` has the shape `(equations, those slots, slots)`.

    Args:
        n_terms: The number of terms, which are the columns of the input.
        n_equations: The number of equations, which are the columns of the output.

    Attributes:
        weight: The one parameter, of shape `(equations, terms)`. It holds the coefficients at
            first, but is in scaled units once `ExpandPrune` trains it.
    """

    slots: Tensor
    gain: Tensor
    base: Tensor
    projection: Tensor

    def __init__(self, n_terms: int, n_equations: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(n_equations, n_terms))
        self.register_buffer("slots", torch.arange(n_terms).repeat(n_equations, 1))
        self.register_buffer("gain", torch.ones(n_equations, n_terms))
        self.register_buffer("base", torch.zeros(n_equations, n_terms))
        self.register_buffer("projection", torch.zeros(n_equations, 0, n_terms))
        # The public spelling of this hook needs torch 2.5.
        self._register_load_state_dict_pre_hook(_adopt_shapes, with_module=True)
        _OWNERS[id(self.weight)] = self

    def __setstate__(self, state: dict[str, Any]) -> None:
        _upgrade(state["_buffers"], "")
        super().__setstate__(state)
        _OWNERS[id(self.weight)] = self

    @property
    def is_wide(self) -> bool:
        """Whether so few entries of `weight` are live that it pays to work on those alone."""
        return self.weight.shape[1] > DENSE_ADVANTAGE * self.slots.shape[1]

    @property
    def occupied(self) -> Tensor:
        """A boolean `(equations, slots)`, true where a slot holds a term and is not padding."""
        return (self.slots != 0) | (self.gain != 0) | (self.base != 0)

    @property
    def mask(self) -> Tensor:
        """A boolean `(equations, terms)`, true where a term is in its equation's dictionary."""
        mask = torch.zeros_like(self.weight, dtype=torch.bool).scatter_(1, self.slots, True)
        mask[:, 0] = self.occupied[:, 0]
        return mask

    def coefficients(self) -> Tensor:
        """Compute the coefficients from the weights, differentiably.

        Returns:
            A tensor of shape `(equations, slots)`. The buffer `slots` says which term each entry
            belongs to.
        """
        moved = self.gain * widened(self.weight.gather(1, self.slots))
        if anchors := self.projection.shape[1]:
            shift = (self.projection * moved[:, None]).sum(2)
            moved = torch.cat([moved[:, :anchors] - shift, moved[:, anchors:]], 1)
        return self.base + moved

    def forward(self, features: Tensor) -> Tensor:
        """Sum each equation's terms, times their coefficients. Call it as `head(features)`.

        Args:
            features: The values of the terms, of shape `(..., terms)`.

        Returns:
            A tensor of shape `(..., equations)`, in the dtype of `features` but at least float32,
            also under autocast.

        Raises:
            ValueError: `features` has the wrong number of columns.
        """
        n_terms = self.weight.shape[1]
        if features.ndim == 0 or features.shape[-1] != n_terms:
            raise ValueError(
                f"`features` must have shape (..., {n_terms}), not {tuple(features.shape)}"
            )
        with without_autocast(features):
            features = widened(features)
            coefficients = self.coefficients()
            if self.is_wide:
                return _gathered_sums(self.slots, coefficients, features)
            matrix = coefficients.new_zeros(self.weight.shape).scatter_add(
                1, self.slots, coefficients
            )
            return features @ matrix.T.to(features.dtype)

    @torch.no_grad()
    def set_dictionaries(
        self, terms: Sequence[Term], dictionaries: Sequence[Mapping[Term, tuple[float, Slot]]]
    ) -> None:
        """Resize the layer in place, so that it holds other dictionaries and coefficients.

        `weight` stays the same object, but an optimizer's state for it is stale.

        Args:
            terms: The terms in the order of the input's columns, starting with the constant `()`.
            dictionaries: For each equation, a dict from term to its coefficient and its `Slot`.
                A term may be projected only on free terms of its equation, and on none that comes
                later.
        """
        slots, (wanted, gain, base), projection = _tables(terms, dictionaries)
        free = gain != 0
        anchors = projection.shape[1]
        base = np.where(free, base, wanted)
        moved = wanted - base
        for slot in reversed(range(anchors)):
            moved[:, slot] += (projection[:, slot] * moved).sum(1)
        weights = moved / np.where(free, gain, 1.0)

        _OWNERS[id(self.weight)] = self  # Loading with `assign=True` may have replaced it.
        tensor = self.weight.new_tensor
        replace(self, "slots", self.slots.new_tensor(slots))
        for name, values in [("gain", gain), ("base", base), ("projection", projection)]:
            replace(self, name, tensor(values))
        shape = len(dictionaries), len(terms)
        weight = mostly_zeros(shape, self.weight.dtype, self.weight.device)
        replace(self, "weight", weight.scatter_add_(1, self.slots, tensor(weights)))
        if anchors:  # The constant is a difference of large numbers. Take its rounding error out.
            error = self.coefficients()[:, 0] - tensor(wanted[:, 0])
            self.base[:, 0] -= error.nan_to_num(0.0, 0.0, 0.0)

    @torch.no_grad()
    def set_entries(self, n_terms: int, rows: np.ndarray, columns: np.ndarray) -> None:
        """Resize the layer in place, so that its weights are its coefficients, and all zero.

        It is far quicker than `set_dictionaries`.

        Args:
            n_terms: The number of the input's columns.
            rows: The equation of each live entry of `weight`, in rising order.
            columns: The term of each.
        """
        varying = rows[columns != 0]
        places = np.zeros_like(rows)
        places[columns != 0] = 1 + np.arange(len(varying)) - np.searchsorted(varying, varying)
        slots = np.zeros((len(self.weight), 1 + places.max(initial=0)), int)
        slots[rows, places] = columns
        gain = np.zeros(slots.shape)
        gain[rows, places] = 1
        replace(self, "slots", self.slots.new_tensor(slots))
        replace(self, "gain", self.weight.new_tensor(gain))
        replace(self, "base", torch.zeros_like(self.gain))
        replace(self, "projection", self.gain.new_zeros(len(slots), 0, slots.shape[1]))
        replace(self, "weight", self.weight.new_zeros(len(slots), n_terms))

    def extra_repr(self) -> str:
        """Give the numbers of terms, equations and slots, for `repr`."""
        n_equations, n_terms = self.weight.shape
        return f"terms={n_terms}, equations={n_equations}, slots={self.slots.shape[1]}"


_OWNERS: WeakValueDictionary[int, SparseLinear] = WeakValueDictionary()
"""Each head by the identity of its weight, since an optimizer is given the weight alone."""


def live_entries(parameter: Tensor) -> Tensor | None:
    """Return the `slots` of the wide head whose weight this is, or None for any other parameter."""
    head = _OWNERS.get(id(parameter))
    return head.slots if head is not None and head.weight is parameter and head.is_wide else None


def _gathered_sums(slots: Tensor, coefficients: Tensor, features: Tensor) -> Tensor:
    *batch, n_terms = features.shape
    gathered = features.reshape(-1, n_terms).T.index_select(0, slots.flatten())
    sums = coefficients.to(features.dtype)[:, None] @ gathered.unflatten(0, slots.shape)
    return sums[:, 0].T.contiguous().view(*batch, len(slots))


def _tables(
    terms: Sequence[Term], dictionaries: Sequence[Mapping[Term, tuple[float, Slot]]]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `slots`, then the coefficient, gain and base in each, then the `projection`."""
    column = {term: i for i, term in enumerate(terms)}
    anchors = [{t for _, slot in each.values() for t in slot.projection} for each in dictionaries]
    count = len(dictionaries)
    width = 1 + max(len(d) - (CONSTANT in d) for d in dictionaries)
    slots = np.zeros((count, width), np.int64)
    table = np.zeros((count, width, 3))
    depth = max((len({CONSTANT, *first}) for first in anchors if first), default=0)
    projection = np.zeros((count, depth, width))
    for e, (dictionary, first) in enumerate(zip(dictionaries, anchors, strict=True)):
        leading = {term: entry for term, entry in dictionary.items() if term in first}
        entries = {CONSTANT: (0.0, Slot(gain=0.0)), **leading, **dictionary}
        slots[e, : len(entries)] = [column[term] for term in entries]
        table[e, : len(entries)] = [(c, slot.gain, slot.base) for c, slot in entries.values()]
        place = {term: i for i, term in enumerate(entries)}
        for i, (_, slot) in enumerate(entries.values()):
            for anchor, share in slot.projection.items():
                projection[e, place[anchor], i] = share
    return slots, np.moveaxis(table, -1, 0), projection


def _upgrade(tensors: dict[str, Any], prefix: str) -> None:
    """Format 1 could project on the constant only, by a buffer `centre`."""
    if prefix + "centre" in tensors:
        tensors[prefix + "projection"] = tensors.pop(prefix + "centre")[:, None]


def _adopt_shapes(head: SparseLinear, state: dict[str, Any], prefix: str, *_: Any) -> None:
    _upgrade(state, prefix)
    for name in ("weight", "slots", "gain", "base", "projection"):
        if prefix + name in state:
            make_room(head, name, state[prefix + name])
