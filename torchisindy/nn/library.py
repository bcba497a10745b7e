"""The layer that evaluates terms."""

from collections.abc import Iterable, Sequence
from itertools import chain, islice
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchisindy.language.algebra import MAX_DEGREE
from torchisindy.language.terms import Term, monomials
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.nn.precision import widened
from torchisindy.nn.resize import make_room, replace
from torchisindy.tensors import mostly_zeros, to_numpy


class MonomialLibrary(nn.Module):
    """A layer that evaluates terms, from `(..., inputs)` to `(..., terms)`.

    A term is a product of factors, which are the inputs and then any functions of them. It is
    written as a tuple of their indices, so that `()` is the constant and `(0, 0, 1)` is
    `x0^2*x1`. The list of terms can change, and `load_state_dict` adopts the one that it loads.

    If functions have numbers to fit, they are those of the vocabulary plus `gains * shifts`, where
    `shifts` is a parameter. A penalty on it thus holds a number still, and cannot shrink it.

    Args:
        inputs: The number of inputs, or a model's `vocabulary`, which brings its functions too.
        terms: The terms to evaluate, in order. By default they are the constant and each factor.

    Attributes:
        exponents: An int8 buffer of shape `(terms, factors)`, with each factor's power in each
            term.

    Raises:
        ValueError: A term has more than 127 factors, or an index that is no factor's.
    """

    exponents: Tensor
    index: Tensor
    gains: Tensor
    shifts: nn.Parameter

    def __init__(self, inputs: int | Vocabulary, terms: Iterable[Term] | None = None) -> None:
        super().__init__()
        if not isinstance(inputs, Vocabulary):
            inputs = Vocabulary([f"x{i}" for i in range(inputs)])
        self.register_buffer("exponents", torch.empty(0, dtype=torch.int8))
        self.adopt(inputs)
        self.register_buffer("index", torch.empty(0, dtype=torch.long), persistent=False)
        self.set_terms(monomials(range(len(inputs)), 1) if terms is None else terms)
        # The public spelling of this hook needs torch 2.5.
        self._register_load_state_dict_pre_hook(_adopt_terms, with_module=True)

    @property
    def terms(self) -> list[Term]:
        """The terms in the order of the output's columns, each a sorted tuple of factor indices."""
        return list(self._terms)

    @property
    def current(self) -> Vocabulary:
        """The vocabulary, with the numbers as they have been trained."""
        vocabulary = self.vocabulary
        if not vocabulary.numbers or not self.shifts.any():
            return vocabulary
        return vocabulary.with_numbers(vocabulary.numbers + to_numpy(self.gains * self.shifts))

    @torch.no_grad()
    def adopt(self, vocabulary: Vocabulary, gains: Sequence[float] | None = None) -> None:
        """Take another vocabulary, start from its numbers, and reset `shifts` to zero.

        If its factors differ in more than their numbers, call `set_terms` next.

        Args:
            vocabulary: The inputs, and the functions of them.
            gains: How far each number moves for a shift of 1. By default it is the number's own
                size, or 1 for a number that is zero.
        """
        self.vocabulary = vocabulary
        if vocabulary.numbers:
            if not hasattr(self, "shifts"):
                self.shifts = nn.Parameter(torch.zeros(0, device=self.exponents.device))
                self.register_buffer("gains", self.shifts.detach().clone())
            gains = [abs(n) or 1.0 for n in vocabulary.numbers] if gains is None else gains
            replace(self, "gains", self.shifts.new_tensor(gains))
            replace(self, "shifts", torch.zeros_like(self.gains))
        elif hasattr(self, "shifts"):
            del self.shifts, self.gains

    def set_terms(self, terms: Iterable[Term]) -> None:
        """Evaluate other terms from now on.

        Args:
            terms: The terms in the order of the output's columns, each a tuple of factor indices.

        Raises:
            ValueError: A term has more than 127 factors, or an index that is no factor's.
        """
        terms = [tuple(sorted(term)) for term in terms]
        n_factors = len(self.vocabulary)
        degrees = np.fromiter(map(len, terms), int, len(terms))
        factors = np.fromiter(chain.from_iterable(terms), int)
        columns = np.arange(len(terms)).repeat(degrees)
        invalid = (factors < 0) | (factors >= n_factors) | (degrees[columns] > MAX_DEGREE)
        if invalid.any():
            raise ValueError(
                f"`terms` must each hold up to {MAX_DEGREE} factor indices from 0 to "
                f"{n_factors - 1}, but one is {terms[columns[invalid][0]]}"
            )
        exponents = mostly_zeros((len(terms), n_factors), torch.int8, torch.device("cpu")).numpy()
        np.add.at(exponents, (columns, factors), 1)
        self._terms = terms
        self.exponents = torch.as_tensor(exponents, device=self.exponents.device)
        self._used, self._used_numbers, self.index = self._recipe(degrees, factors)
        self._own = self.exponents, self.index

    def _recipe(
        self, degrees: np.ndarray, factors: np.ndarray
    ) -> tuple[Vocabulary, list[int], Tensor]:
        """Return what evaluates terms of these `degrees`, whose `factors` follow one another.

        That is the vocabulary of the functions in use, the places of their numbers, and an index
        (degree, terms) into its factors, followed by a row of ones. A function that no term uses
        is left out: outside its domain it would put NaN into the gradient, even at a zero weight.
        """
        vocabulary = self.vocabulary
        n_inputs = len(vocabulary.inputs)
        used = np.union1d(np.arange(n_inputs), factors)
        numbers = np.flatnonzero(np.isin(vocabulary.owners, used)).tolist()
        if len(used) < len(vocabulary):
            functions = [vocabulary.functions[f - n_inputs] for f in used[n_inputs:]]
            vocabulary = Vocabulary(vocabulary.inputs, functions)
        index = np.full((len(degrees), degrees.max(initial=1)), len(used))
        index[np.arange(index.shape[1]) < degrees[:, None]] = np.searchsorted(used, factors)
        return vocabulary, numbers, torch.as_tensor(index.T.copy(), device=self.exponents.device)

    def _apply(self, *args: Any, **options: Any) -> Self:
        super()._apply(*args, **options)
        self._own = self.exponents, self.index  # A move to another device replaces both.
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_used_numbers" not in state:  # The first release had no numbers in functions.
            self._used_numbers = []
        self._own = self.exponents, self.index

    def forward(self, x: Tensor) -> Tensor:
        """Evaluate every term, differentiably. Call it as `library(x)`.

        Args:
            x: A tensor of shape `(..., inputs)`.

        Returns:
            A tensor of shape `(..., terms)`, in the dtype of `x` but at least float32.

        Raises:
            ValueError: `x` has the wrong number of columns.
        """
        used, used_numbers, index = self._used, self._used_numbers, self.index
        if self.exponents is not self._own[0] and index is self._own[1]:
            # `functional_call` has put in another model's `exponents`, and no state holds `index`.
            used, used_numbers, index = self._recipe(*_factors_of(self.exponents))
        width = len(used.inputs)
        if x.ndim == 0 or x.shape[-1] != width:
            raise ValueError(f"`x` must have shape (..., {width}), not {tuple(x.shape)}")
        # With factors along the first axis, each gather copies whole rows. Products of gathered
        # rows also have the right derivatives at zero, which `x ** exponents` has not.
        x = widened(x).movedim(-1, 0)
        numbers = None
        ones = x.new_ones((1, *x.shape[1:]))
        if self.vocabulary.numbers:
            numbers = x.new_tensor(self.vocabulary.numbers) + (self.gains * self.shifts).to(x)
            ones = ones + 0 * numbers.sum()  # DDP wants a gradient, also for a number not in use.
            numbers = numbers[used_numbers]
        factors = torch.cat([used.evaluate(x, 0, numbers), ones])
        first, *others = index.unbind()
        products = factors.index_select(0, first)
        for rows in others:
            products = products * factors.index_select(0, rows)
        return products.movedim(0, -1)

    def extra_repr(self) -> str:
        """Give the numbers of factors and terms, for `repr`."""
        return f"factors={len(self.vocabulary)}, terms={len(self._terms)}"


def _factors_of(exponents: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return the degree of each term, and the factors of one term after another."""
    powers = exponents.cpu().numpy()
    terms, factors = powers.nonzero()
    return powers.sum(1, dtype=int), factors.repeat(powers[terms, factors])


def _adopt_terms(
    library: MonomialLibrary, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *_: Any
) -> None:
    for name in ("gains", "shifts"):
        if prefix + name in state and library.vocabulary.numbers:
            make_room(library, name, state[prefix + name])
    exponents = state.get(prefix + "exponents")
    if exponents is None or exponents.shape[1:] != (len(library.vocabulary),):
        return  # torch reports the mismatch.
    degrees, factors = _factors_of(exponents)
    remaining = iter(factors.tolist())
    terms = [tuple(islice(remaining, degree)) for degree in degrees.tolist()]
    if metadata.get("assign_to_params_buffers"):  # `index` is not loaded, so it must follow.
        library.exponents = exponents
    library.set_terms(terms)
