"""The right-hand side of a `Program`, with its derivatives."""

import numpy as np

from torchisindy.dynamics.compiling import kernel
from torchisindy.dynamics.program import NUMBER, OPERATIONS

ADD, SUB, MUL, DIV, POW, SIN, COS, EXP, LOG, SQRT, ABS, TANH, SIGN = range(len(OPERATIONS))


@kernel
def _apply(code: int, a: float, b: float) -> tuple[float, float, float]:
    """An operation's value, and its derivatives by `a` and by `b`."""
    if code == ADD:
        return a + b, 1.0, 1.0
    if code == SUB:
        return a - b, 1.0, -1.0
    if code == MUL:
        return a * b, b, a
    if code == DIV:
        return a / b, 1 / b, -a / (b * b)
    if code == POW:
        return a**b, b * a ** (b - 1), a**b * np.log(a) if a > 0 else 0.0
    if code == SIN:
        return np.sin(a), np.cos(a), 0.0
    if code == COS:
        return np.cos(a), -np.sin(a), 0.0
    if code == EXP:
        return np.exp(a), np.exp(a), 0.0
    if code == LOG:
        return np.log(a), 1 / a, 0.0
    if code == SQRT:
        return np.sqrt(a), 0.5 / np.sqrt(a) if a > 0 else 0.0, 0.0
    if code == ABS:
        return abs(a), np.sign(a), 0.0
    if code == TANH:
        return np.tanh(a), 1 - np.tanh(a) ** 2, 0.0
    return np.sign(a), 0.0, 0.0


@kernel
def evaluate(
    operations: np.ndarray,
    terms: np.ndarray,
    registers: np.ndarray,
    coefficients: np.ndarray,
    z: np.ndarray,
    out: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Put f(x) in `out[:, 0]`, for the states x = `z[:, 0]` and the controls in their registers.

    If `slopes` (states, registers) has rows, its first columns become the Jacobian J. If `z` is
    [x, dx/dx0, dx/dc], for a start x0 and the coefficients c, then `out` follows the variational
    equations: [f, J @ dx/dx0, J @ dx/dc + df/dc]. The last block may be left out.
    """
    n, width = z.shape
    for i in range(n):
        registers[i] = z[i, 0]
    for p in range(out.size):
        out.flat[p] = 0.0
    count = len(terms)
    while count and terms[count - 1, 0] == NUMBER:
        count -= 1
        registers[terms[count, 1]] = coefficients[count]
    for o in range(len(operations)):
        a, b = registers[operations[o, 1]], registers[operations[o, 2]]
        registers[operations[o, 3]] = _apply(operations[o, 0], a, b)[0]
    for t in range(count):
        value = 1.0
        for d in range(terms[t, 1]):
            value *= registers[terms[t, 2 + d]]
        out[terms[t, 0], 0] += coefficients[t] * value
        if width > 1 + n:
            out[terms[t, 0], 1 + n + t] = value
    if not len(slopes):
        return

    for i in range(n):
        for r in range(len(registers)):
            slopes[i, r] = 0.0
    for t in range(count):
        if coefficients[t] == 0:
            continue
        for skipped in range(terms[t, 1]):
            slope = coefficients[t]
            for d in range(terms[t, 1]):
                slope *= 1.0 if d == skipped else registers[terms[t, 2 + d]]
            slopes[terms[t, 0], terms[t, 2 + skipped]] += slope
    for o in range(len(operations) - 1, -1, -1):  # The chain rule, in reverse.
        first, second, result = operations[o, 1], operations[o, 2], operations[o, 3]
        _, by_first, by_second = _apply(operations[o, 0], registers[first], registers[second])
        for i in range(n):
            if slopes[i, result] and abs(by_first) + abs(by_second) < np.inf:
                slopes[i, first] += slopes[i, result] * by_first
                slopes[i, second] += slopes[i, result] * by_second
    if width == 1:
        return
    for i in range(n):
        for t in range(count, len(terms) if width > 1 + n else 0):
            out[i, 1 + n + t] = slopes[i, terms[t, 1]]
        for j in range(n):
            if slopes[i, j]:
                for k in range(1, width):
                    out[i, k] += slopes[i, j] * z[j, k]
