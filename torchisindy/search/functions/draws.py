"""First guesses at the numbers in a function, from the part that each plays and from the data.

Every guess scales with the variables, so the search does not depend on their units.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from torchisindy.language.expressions import (
    ARRAYS,
    SUM,
    Call,
    Chain,
    Expression,
    Name,
    Negation,
    Power,
)
from torchisindy.language.numbers import has_pole, named, number_name, rewritten, unknowns

# The guesses for each number. With one, they are about a factor of two apart.
DRAWS = 40
# One for each number makes an even sequence in any dimension (Richtmyer, 1951).
PRIMES = np.array([2, 3, 5, 7, 11, 13, 17, 19])
EXPONENTS = np.array([-6.5, -3.9, -2.5, -1.5, -0.5, 0.5, 1.3, 1.8, 2.5, 3.5, 4.9, 7.5])
# A scale runs from where the argument stays within the first, to where it swings by the second.
ARGUMENTS = 0.2, 20.0
# A denominator keeps from zero by between these powers of ten of its range.
CLEARANCES = -4.0, 1.0
# The peaks that are taken from each spectrum, its padding, and the most bins that it may have.
PEAKS, PADDING, MOST_BINS = 3, 8, 2**17
# Beyond this size, the square of a function overflows in float32.
LARGEST = 1e15

Role = Literal["phase", "level", "signed", "positive"]
"""Of a part: inside a sine, inside a function that turns at zero, a denominator, or a base."""

_ROLES: dict[str, Role] = {"sin": "phase", "cos": "phase", "log": "positive", "sqrt": "positive"}


def draws(
    template: Expression, values: Mapping[str, np.ndarray], signals: Sequence[np.ndarray]
) -> np.ndarray:
    """Return guesses (draws, numbers) for a function of variables with these `values`.

    A frequency is drawn from the peaks in the spectra of `signals`, which have the same samples.
    """
    count = len(unknowns(template))
    steps = np.sqrt(np.resize(PRIMES, count) + 20 * (np.arange(count) // len(PRIMES)))
    shares = np.outer(np.arange(1, 1 + DRAWS * min(count, 3)), steps) % 1
    drawing = _Drawing(dict(values), signals, shares)
    with np.errstate(all="ignore"):
        drawing.visit(named(template), 1.0, "level")
    return np.hstack([drawing.values[number_name(k)] for k in range(count)])


def usable(
    template: Expression,
    numbers: np.ndarray,
    values: Mapping[str, np.ndarray],
    hull: Mapping[str, np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of `numbers` that put no pole in the `hull`, and the function under each.

    The function is taken at the `values`, and scaled so that it peaks at 1.
    """
    drawn = {number_name(k): column[:, None] for k, column in enumerate(numbers.T)}
    formula = named(template)
    found = formula.evaluate({**values, **drawn}, ARRAYS)
    sizes = np.abs(found).max(1)
    fine = ~has_pole(formula, {**hull, **drawn}) & (sizes > 1 / LARGEST) & (sizes < LARGEST)
    return numbers[fine], found[fine] / sizes[fine, None]


def guarded(template: Expression, values: Mapping[str, np.ndarray], most: float) -> Expression:
    """Return the template with `abs` around the base of a fitted power that dips below zero.

    It may dip by `most` times its largest value.
    """

    def guard(node: Expression) -> Expression:
        if isinstance(node, Power) and unknowns(node.exponent):
            with np.errstate(all="ignore"):
                base = node.base.evaluate(values, ARRAYS)
            if -most * np.max(base) < np.min(base) < 0:
                return Power(Call("abs", node.base), node.exponent)
        return node

    return rewritten(template, guard)


class _Drawing:
    """Gives each number its guesses (draws, 1), once the parts that it meets have values."""

    def __init__(
        self, values: dict[str, Any], signals: Sequence[np.ndarray], shares: np.ndarray
    ) -> None:
        self.values, self.signals = values, signals
        self.open = {number_name(k): column[:, None] for k, column in enumerate(shares.T)}

    def visit(self, node: Expression, size: Any, role: Role) -> Any:
        """Return the values of `node`, with numbers that make it about so large."""
        if not node.names.isdisjoint(self.open):
            match node:
                case Name():
                    self._give(node, size * 10 ** (2 * self._share(node) - 1))
                case Call("abs", operand) if role == "positive":
                    self.visit(operand, size, role)
                case Negation(operand):
                    self.visit(operand, size, role)
                case Call(function, argument):
                    self.visit(argument, 1.0, _ROLES.get(function, "level"))
                case Power(base, exponent):
                    if self._is_bare(exponent):
                        place = (self._share(exponent) * len(EXPONENTS)).astype(int)
                        self._give(exponent, EXPONENTS[place])
                    self.visit(exponent, 1.0, "level")
                    self.visit(base, 1.0, "positive" if exponent.names else role)
                case Chain(first, rest) if node.binding == SUM:
                    self._sum([("+", first), *rest], size, role)
                case Chain(first, rest):
                    self._product([("*", first), *rest], size, role)
        return node.evaluate(self.values, ARRAYS)

    def _sum(self, summands: list[tuple[str, Expression]], size: Any, role: Role) -> None:
        rest: Any = np.zeros((1, 1))
        for symbol, part in sorted(summands, key=lambda pair: self._rank(pair[1])):
            sign = float(symbol + "1")
            known = _size(rest)
            if self._is_bare(part):
                self._give(part, sign * _offset(rest, self._share(part), role))
            rest = rest + sign * self.visit(part, np.where(known > 0, known, size), role)

    def _product(self, factors: list[tuple[str, Expression]], size: Any, role: Role) -> None:
        rest: Any = np.ones((1, 1))
        for symbol, part in sorted(factors, key=lambda pair: self._rank(pair[1])):
            power = 1 if symbol == "*" else -1
            if self._is_bare(part):
                self._give(part, self._scale(rest / size, self._share(part), role) ** power)
            rest = rest * self.visit(part, 1.0, role if power > 0 else "signed") ** power

    def _scale(self, rest: np.ndarray, share: np.ndarray, role: Role) -> np.ndarray:
        largest = np.abs(rest).max(1, keepdims=True)
        swing = rest.std(1, keepdims=True)
        low = ARGUMENTS[0] / largest
        high = ARGUMENTS[1] / np.where(swing > 0, swing, largest)
        if role == "positive":
            return low * (ARGUMENTS[1] / _size(rest) / low) ** share
        half, share = np.divmod(2 * share, 1)
        if role != "phase" or not len(peaks := _peaks(rest[0], self.signals)):
            return (1 - 2 * half) * low * (high / low) ** share
        # A drive far from time zero has its phase in the last digits of its frequency.
        place, jitter = np.divmod(share * len(peaks), 1)
        tuned = peaks[place.astype(int)] + (jitter - 0.5) / np.ptp(rest[0])
        return np.where(half + (jitter < 0.5), tuned, low * (high / low) ** share)

    def _rank(self, part: Expression) -> int:
        """Parts with no numbers come first, and bare numbers last."""
        return (not part.names.isdisjoint(self.open)) + self._is_bare(part)

    def _is_bare(self, part: Expression) -> bool:
        part = part.operand if isinstance(part, Negation) else part
        return isinstance(part, Name) and part.name in self.open

    def _share(self, bare: Expression) -> np.ndarray:
        [name] = bare.names
        return self.open.pop(name)

    def _give(self, bare: Expression, value: np.ndarray) -> None:
        [name] = bare.names
        self.values[name] = -value if isinstance(bare, Negation) else value


def _size(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(values).mean(1, keepdims=True))


def _offset(rest: np.ndarray, share: np.ndarray, role: Role) -> np.ndarray:
    """Return numbers that may be added to `rest`, in a sum that plays this role."""
    low, high = rest.min(1, keepdims=True), rest.max(1, keepdims=True)
    if role == "phase":
        return np.pi * (share - 0.5)
    if role == "level":
        return -low - share * (high - low)
    above, share = np.divmod(share * (4 / 3 if role == "signed" else 1), 1)
    reach = np.where(high > low, high - low, 1 + np.abs(high))
    clearance = reach * 10 ** np.interp(share, (0, 1), CLEARANCES)
    return np.where(above, -high - clearance, clearance - low)


def _peaks(along: np.ndarray, signals: Sequence[np.ndarray]) -> np.ndarray:
    """Return the angular frequencies at which the `signals` peak, as functions of `along`."""
    from scipy.signal import find_peaks

    if len(gaps := np.diff(np.unique(along))) < 2 or not np.isfinite(gaps).all():
        return np.empty(0)
    step = max(float(np.median(gaps)), gaps.sum() / MOST_BINS)
    bins = np.rint((along - along.min()) / step).astype(int)
    found = []
    length = 2 ** int(np.log2(2 * PADDING * (bins.max() + 1)))
    for signal in signals:
        power = np.abs(np.fft.rfft(np.bincount(bins, signal - signal.mean()), length))
        places = find_peaks(power)[0]
        found += places[np.argsort(-power[places])[:PEAKS]].tolist()
    return 2 * np.pi * np.unique(found) / (length * step)
