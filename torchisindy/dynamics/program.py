"""Equations as tables of numbers, which one compiled kernel can run whatever the model is."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchisindy.language.expressions import ARRAYS, FLOATS, FUNCTIONS, Expression
from torchisindy.language.signature import Signature
from torchisindy.language.terms import Equation, Term, columns_of
from torchisindy.language.vocabulary import Vocabulary

OPERATIONS = ("add", "sub", "mul", "truediv", "pow", *FUNCTIONS)
# In place of an equation, it marks a number inside a function.
NUMBER = 2**32 - 1
# A soft `sign` turns within this share of its argument's typical size.
SOFTNESS = 3e-3
# A state has diverged at the first multiple of its typical size, and counts as at least the second.
LOST, NEAR_ZERO = 1e30, 1e-2
# A derivative that decays below this becomes zero. Subnormal numbers are very slow.
VANISHED = 1e-150


class Program(NamedTuple):
    """A register machine. The model's inputs are the first registers."""

    operations: np.ndarray
    """(operations, 4): an index into `OPERATIONS`, its two operands, and its result's register."""
    terms: np.ndarray
    """(terms, 2 + degree): a term's equation and degree, then the registers of its factors.

    Last may come `NUMBER` and a register, for each number that is fitted like a coefficient.
    Unsigned indices spare a kernel the check for negative ones.
    """
    registers: np.ndarray
    """Scratch space, with the constants filled in."""
    impulses: np.ndarray = np.empty(0, np.int64)
    """The controls that are amounts, which arrive at the end of an interval."""

    @classmethod
    def of(
        cls,
        vocabulary: Vocabulary,
        columns: Sequence[tuple[int, Term]],
        typical: np.ndarray | None,
        numbers: int,
        softness: float,
    ) -> "Program":
        """For these terms, each in the equation of that number, and so many free `numbers`.

        Given `typical` inputs (inputs, samples), each `sign` becomes a steep `tanh`. A flow that
        jumps, as under dry friction, is slow to integrate, and its derivatives miss the jump.
        """
        tape = _Tape(len(vocabulary.inputs))
        inputs = {name: _Register(tape, i) for i, name in enumerate(vocabulary.inputs)}
        backend = dict(FLOATS)
        backend.update({name: partial(tape.record, name) for name in FUNCTIONS})
        free = [_Register(tape, tape.place(0.0)) for _ in range(numbers)]
        place = {}
        values = inputs | vocabulary.named_numbers(free or None)
        for f in sorted({f for _, term in columns for f in term}):
            if typical is not None and f >= len(inputs):
                sizes = _sizes_in_signs(
                    vocabulary.factors[f], dict(zip(inputs, typical, strict=True))
                )
                backend["sign"] = partial(tape.soft_sign, (softness * each for each in sizes))
            place[f] = tape.place(vocabulary.formula(f).evaluate(values, backend))
        degree = max((len(term) for _, term in columns), default=0)
        terms = np.zeros((len(columns) + numbers, 2 + degree), np.uint32)
        for row, register in zip(terms[len(columns) :], free, strict=True):
            row[:2] = NUMBER, register.index
        for row, (e, term) in zip(terms, columns, strict=False):
            row[: 2 + len(term)] = e, len(term), *map(place.__getitem__, term)
        return cls(np.array(tape.operations, np.int64).reshape(-1, 4), terms, np.array(tape.values))


def compiled(
    signature: Signature,
    vocabulary: Vocabulary,
    equations: Sequence[Equation],
    typical: np.ndarray | None = None,
    numbers: Sequence[float] = (),
    softness: float = SOFTNESS,
) -> tuple[Program, np.ndarray]:
    """The program of `equations`, and their coefficients in its order, then any free `numbers`."""
    columns = columns_of(equations)
    values = np.array([*(equations[e][term] for e, term in columns), *numbers], float)
    program = Program.of(vocabulary, columns, typical, len(numbers), softness)
    return program._replace(impulses=signature.impulse_places()), values


def _sizes_in_signs(factor: Expression, values: dict[str, np.ndarray]) -> list[float]:
    """The root mean square of each argument of `sign`, in the order of evaluation."""
    sizes = []

    def sign(argument: np.ndarray) -> np.ndarray:
        sizes.append(float(np.sqrt(np.mean(np.square(argument)))))
        return np.sign(argument)

    factor.evaluate(values, {**ARRAYS, "sign": sign})
    return sizes


class _Tape:
    """Records the arithmetic that is done on its registers."""

    def __init__(self, inputs: int) -> None:
        self.values = [0.0] * inputs
        self.operations: list[tuple[int, int, int, int]] = []

    def place(self, operand: "_Register | float") -> int:
        if isinstance(operand, _Register):
            return operand.index
        self.values.append(float(operand))
        return len(self.values) - 1

    def record(self, name: str, *operands: "_Register | float") -> "_Register":
        places = [self.place(operand) for operand in operands]
        result = self.place(0.0)
        self.operations.append((OPERATIONS.index(name), places[0], places[-1], result))
        return _Register(self, result)

    def soft_sign(self, widths: Iterator[float], operand: "_Register") -> "_Register":
        if not 0 < (width := next(widths)) < np.inf:
            return self.record("sign", operand)
        return self.record("tanh", self.record("truediv", operand, width))


def _operator(name: str, reflected: bool = False) -> Any:
    def apply(register: "_Register", other: "_Register | float") -> "_Register":
        return register.tape.record(name, *((other, register) if reflected else (register, other)))

    return apply


class _Register:
    def __init__(self, tape: _Tape, index: int) -> None:
        self.tape, self.index = tape, index

    __add__, __sub__, __mul__, __truediv__, __pow__ = map(_operator, OPERATIONS[:5])
    __radd__, __rsub__, __rmul__, __rtruediv__, __rpow__ = (
        _operator(name, reflected=True) for name in OPERATIONS[:5]
    )

    def __neg__(self) -> "_Register":
        return self.tape.record("mul", self, -1.0)
