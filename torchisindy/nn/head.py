"""The layer that weighs terms, with a dictionary for each equation."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchisindy.nn.precision import widened, without_autocast
from torchisindy.nn.resize import make_room, replace

# A matrix product does about this many multiplications in the time that gathering does one.
DENSE_ADVANTAGE = 32


class Slot(NamedTuple):
    """How a term's coefficient follows from its weight: `base + gain * weight`.

    A gain of 0 fixes the coefficient. The weight acts on the term minus `centre`, and the
    equation's constant absorbs the difference.
    """

    gain: float = 1.0
    base: float = 0.0
    centre: float = 0.0


class SparseLinear(nn.Module):
    """From `(..., terms)` to `(..., equations)`, where each equation uses only its own terms.

    The one parameter is `weight`, of shape (equations, terms). The buffers have shape (equations,
    slots): `slots` holds a term's index, and `gain`, `base` and `centre` hold its `Slot`. Term 0
    must be the constant. It is always in slot 0, and pads the end of short dictionaries. At first
    every equation has every term, with a weight of zero.
    """

    slots: Tensor
    gain: Tensor
    base: Tensor
    centre: Tensor

    def __init__(self, n_terms: int, n_equations: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(n_equations, n_terms))
        self.register_buffer("slots", torch.arange(n_terms).repeat(n_equations, 1))
        self.register_buffer("gain", torch.ones(n_equations, n_terms))
        self.register_buffer("base", torch.zeros(n_equations, n_terms))
        self.register_buffer("centre", torch.zeros(n_equations, n_terms))
        self.register_load_state_dict_pre_hook(_adopt_shapes)

    @property
    def occupied(self) -> Tensor:
        """Which slots hold a term of their equation's dictionary, and are not padding."""
        return (self.slots != 0) | (self.gain != 0) | (self.base != 0)

    @property
    def mask(self) -> Tensor:
        """Which entries of `weight` are in their equation's dictionary."""
        mask = torch.zeros_like(self.weight, dtype=torch.bool).scatter_(1, self.slots, True)
        mask[:, 0] = self.occupied[:, 0]
        return mask

    def coefficients(self) -> Tensor:
        """The coefficient in each slot, of shape (equations, slots)."""
        moved = self.gain * widened(self.weight.gather(1, self.slots))
        shift = (self.centre * moved).sum(1, keepdim=True)
        return self.base + torch.cat([moved[:, :1] - shift, moved[:, 1:]], 1)

    def forward(self, features: Tensor) -> Tensor:
        n_terms = self.weight.shape[1]
        if features.ndim == 0 or features.shape[-1] != n_terms:
            raise ValueError(
                f"`features` must have shape (..., {n_terms}), not {tuple(features.shape)}"
            )
        with without_autocast(features):
            return self.bind()(widened(features))

    def bind(self) -> Callable[[Tensor], Tensor]:
        """The layer at its present weights, without the work that each call would repeat."""
        (n_equations, n_terms), n_slots = self.weight.shape, self.slots.shape[1]
        coefficients = self.coefficients()
        if n_terms > DENSE_ADVANTAGE * n_slots:
            return partial(_gathered_sums, self.slots, coefficients)
        matrix = coefficients.new_zeros(n_equations, n_terms)
        return partial(_dense_sums, matrix.scatter_add(1, self.slots, coefficients).T)

    @torch.no_grad()
    def set_dictionaries(
        self, n_terms: int, dictionaries: Sequence[Mapping[int, tuple[float, Slot]]]
    ) -> None:
        """Resize in place, given each equation's coefficient and `Slot` by term index.

        An equation whose constant is absent or fixed cannot absorb a shift, so it is not centred.
        """
        shape = (len(dictionaries), 1 + max(len(d) - (0 in d) for d in dictionaries))
        slots, table = np.zeros(shape, np.int64), np.zeros((*shape, 4))
        for equation, dictionary in enumerate(dictionaries):
            entries = {0: (0.0, Slot(gain=0.0)), **dictionary}
            slots[equation, : len(entries)] = list(entries)
            table[equation, : len(entries)] = [(c, *slot) for c, slot in entries.values()]
        wanted, gain, base, centre = np.moveaxis(table, -1, 0)
        free = gain != 0
        base = np.where(free, base, wanted)
        centre = np.where(free & free[:, :1] & (slots != 0), centre, 0.0)
        moved = np.where(free, wanted - base, 0.0)
        moved[:, 0] += np.where(centre != 0, centre * moved, 0.0).sum(1)
        weights = moved / np.where(free, gain, 1.0)

        tensor = self.weight.new_tensor
        replace(self, "slots", self.slots.new_tensor(slots))
        for name, values in [("gain", gain), ("base", base), ("centre", centre)]:
            replace(self, name, tensor(values))
        weight = self.weight.new_zeros(len(dictionaries), n_terms)
        replace(self, "weight", weight.scatter_add_(1, self.slots, tensor(weights)))
        # The constant is a difference of large numbers. Take its rounding error out.
        error = self.coefficients()[:, 0] - tensor(wanted[:, 0])
        self.base[:, 0] -= error.nan_to_num(0.0, 0.0, 0.0)

    def extra_repr(self) -> str:
        n_equations, n_terms = self.weight.shape
        return f"terms={n_terms}, equations={n_equations}, slots={self.slots.shape[1]}"


def _dense_sums(matrix: Tensor, features: Tensor) -> Tensor:
    return features @ matrix.to(features.dtype)


def _gathered_sums(slots: Tensor, coefficients: Tensor, features: Tensor) -> Tensor:
    *batch, n_terms = features.shape
    gathered = features.reshape(-1, n_terms).T.index_select(0, slots.flatten())
    sums = coefficients.to(features.dtype)[:, None] @ gathered.unflatten(0, slots.shape)
    return sums[:, 0].T.contiguous().view(*batch, len(slots))


def _adopt_shapes(head: SparseLinear, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for name in ("weight", "slots", "gain", "base", "centre"):
        if prefix + name in state:
            make_room(head, name, state[prefix + name])
