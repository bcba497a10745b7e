"""One adaptive integrator for stiff and non-stiff flows: extrapolation of the midpoint rule.

A step H is crossed in m substeps of h = H / m, by the linearly implicit midpoint rule of Bader and
Deuflhard (1983), with M = (I - h J)^-1:

    d = M h f(y),  y += d;    then m - 1 times:  d += 2 M (h f(y) - d),  y += d
    y += M (h f(y) - d)

Its error is a series in h^2, so the results for growing m are extrapolated to h = 0 until two
agree. With J = 0 this is the explicit method of Gragg, Bulirsch and Stoer, which serves until
stability limits the step.
"""

from typing import NamedTuple

import numpy as np

from torchisindy.dynamics.compiling import kernel
from torchisindy.dynamics.field import evaluate
from torchisindy.dynamics.program import LOST, NEAR_ZERO, Program

# The substeps m of each pass, without the Jacobian and with it. Six passes reach order 12.
SUBSTEPS = np.array([[2, 4, 6, 8, 10, 12], [2, 6, 10, 14, 22, 34]])
PASSES = SUBSTEPS.shape[1]
# Stiffness is looked for after this many attempts within one interval. It shows as a step longer
# than this many of the fastest time constant.
REVIEW, STIFF = 8, 3.0
# Beyond this many states, inverting matrices costs more than short steps do.
MOST_IMPLICIT = 200

STEP, IMPLICIT, EVALUATIONS = range(3)


class Workspace(NamedTuple):
    """What `advance` keeps between intervals, for `z` of one shape."""

    memory: np.ndarray
    """The next step, whether it is implicit, and the evaluations that are left."""
    table: np.ndarray
    slopes: np.ndarray
    matrices: np.ndarray

    @classmethod
    def of(cls, states: int, width: int, registers: int, evaluations: float) -> "Workspace":
        square = states if width > 1 or states <= MOST_IMPLICIT else 0
        return cls(
            np.array([np.inf, 0, evaluations]),
            np.zeros((PASSES + 5, states, width)),
            np.zeros((square, registers)),
            np.zeros((3, square, square)),
        )


@kernel
def set_controls(program: Program, first: int, polynomials: np.ndarray, s: float) -> None:
    """`polynomials` (controls, powers) are in the share `s` of an interval that has passed."""
    registers = program.registers
    for i in range(len(polynomials)):
        value = 0.0
        for power in range(polynomials.shape[1] - 1, -1, -1):
            value = value * s + polynomials[i, power]
        registers[first + i] = value
    for i in range(len(program.impulses)):
        registers[first + program.impulses[i]] = 0.0


@kernel
def jump(
    program: Program,
    coefficients: np.ndarray,
    z: np.ndarray,
    controls: np.ndarray,
    workspace: Workspace,
) -> None:
    """Move `z` by f(x, amounts) - f(x, 0), for the amounts of the impulses among the `controls`."""
    (operations, terms, registers, impulses), (_, table, slopes, _) = program, workspace
    n, width = z.shape
    is_given = False
    for i in range(len(impulses)):
        is_given |= controls[impulses[i], 0] != 0
    if not is_given:
        return
    along = slopes if width > 1 else slopes[:0]
    set_controls(program, n, controls, 1.0)
    evaluate(operations, terms, registers, coefficients, z, table[0], along)
    for i in range(len(impulses)):
        registers[n + impulses[i]] = controls[impulses[i], 0]
    evaluate(operations, terms, registers, coefficients, z, table[1], along)
    for i in range(n):
        for k in range(width):
            z[i, k] += table[1, i, k] - table[0, i, k]


@kernel
def _invert(matrices: np.ndarray, h: float) -> None:
    """Make `matrices[1]` the inverse of `I - h * matrices[0]`, by Gauss-Jordan elimination."""
    inverse, work, n = matrices[1], matrices[2], matrices.shape[1]
    for i in range(n):
        for j in range(n):
            inverse[i, j] = i == j
            work[i, j] = (i == j) - h * matrices[0, i, j]
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            pivot = i if abs(work[i, k]) > abs(work[pivot, k]) else pivot
        size = work[pivot, k]
        for j in range(n):
            a, b = work[pivot, j] / size, inverse[pivot, j] / size
            work[pivot, j], inverse[pivot, j] = work[k, j], inverse[k, j]
            work[k, j], inverse[k, j] = a, b
        for i in range(n):
            share = work[i, k]
            if i != k and share != 0:
                for j in range(n):
                    work[i, j] -= share * work[k, j]
                    inverse[i, j] -= share * inverse[k, j]


@kernel
def _multiply(left: np.ndarray, right: np.ndarray, product: np.ndarray) -> None:
    for i in range(len(left)):
        for k in range(right.shape[1]):
            total = 0.0
            for j in range(len(right)):
                total += left[i, j] * right[j, k]
            product[i, k] = total


@kernel
def _fastest_rate(slopes: np.ndarray, scale: np.ndarray, matrices: np.ndarray) -> float:
    """About the Jacobian's spectral radius, by the power method."""
    n, growth = len(scale), 1.0
    vector, image = matrices[1, 0], matrices[2, 0]
    for i in range(n):
        vector[i] = scale[i] * np.cos(i + 1.0)
    for round_ in range(6):
        size = 1e-300
        for i in range(n):
            image[i] = 0.0
            for j in range(n):
                image[i] += slopes[i, j] * vector[j]
            size = max(size, abs(image[i]) / scale[i])
        for i in range(n):
            vector[i] = image[i] / size
        growth *= size**0.25 if round_ >= 2 else 1.0
    return growth


@kernel
def advance(
    program: Program,
    coefficients: np.ndarray,
    z: np.ndarray,
    duration: float,
    controls: np.ndarray,
    scale: np.ndarray,
    tolerance: float,
    workspace: Workspace,
) -> bool:
    """Move `z`, as in `evaluate`, across one interval. False if it diverges or stands still."""
    (operations, terms, registers, _), (memory, table, slopes, matrices) = program, workspace
    (n, width), t, attempts = z.shape, 0.0, 0
    first_rate, rate, y, d = table[PASSES], table[PASSES + 1], table[PASSES + 2], table[PASSES + 3]
    along = slopes if width > 1 else slopes[:0]
    solved, entries = table[PASSES + 4], range(n * width)
    while t < duration:
        last = 1.05 * memory[STEP] >= duration - t
        step = duration - t if last else memory[STEP]
        attempts += 1
        if memory[EVALUATIONS] < 0 or step <= 1e-14 * t + 1e-60 * duration:
            return False
        review = attempts % REVIEW == 0 and 0 < len(slopes) <= MOST_IMPLICIT
        set_controls(program, n, controls, t / duration)
        wanted = slopes if review or memory[IMPLICIT] else along
        evaluate(operations, terms, registers, coefficients, z, first_rate, wanted)
        if review or memory[IMPLICIT]:
            memory[IMPLICIT] = step * _fastest_rate(slopes, scale, matrices) > STIFF / (
                1 + 2 * memory[IMPLICIT]
            )
            for i in range(n):
                for j in range(n):
                    matrices[0, i, j] = slopes[i, j]
        implicit, error, done = int(memory[IMPLICIT]), np.inf, 0

        while done < PASSES and error > 1:
            m = SUBSTEPS[implicit, done]
            h = step / m
            memory[EVALUATIONS] -= m * (1 + implicit)  # An implicit one costs about double.
            if implicit:
                _invert(matrices, h)
            for s in range(m + 1):
                if s:
                    set_controls(program, n, controls, (t + s * h) / duration)
                    evaluate(operations, terms, registers, coefficients, y, rate, along)
                for p in entries:
                    rate.flat[p] = h * rate.flat[p] - d.flat[p] if s else h * first_rate.flat[p]
                if implicit:
                    _multiply(matrices[1], rate, solved)
                change = solved if implicit else rate
                for p in entries:
                    d.flat[p] = d.flat[p] + 2 * change.flat[p] if 0 < s < m else change.flat[p]
                    y.flat[p] = (y.flat[p] if s else z.flat[p]) + d.flat[p]

            # Aitken and Neville's scheme leaves the best estimate in `table[0]`.
            for j in range(done, -1, -1):
                weight = 0.0 if j == done else 1 / ((m / SUBSTEPS[implicit, j]) ** 2 - 1)
                coarse, fine = table[j].flat, (y if j == done else table[j + 1]).flat
                for p in entries:
                    coarse[p] = fine[p] + (weight * (fine[p] - coarse[p]) if weight else 0)
            if done:
                error = 0.0
                for i in range(n):
                    size = max(
                        abs(z[i, 0]), min(abs(table[0, i, 0]), 1e3 * scale[i]), NEAR_ZERO * scale[i]
                    )
                    miss = abs(table[0, i, 0] - table[1, i, 0]) / (tolerance * size)
                    error = max(error, miss if miss == miss else np.inf)
            done += 1
            if done > 1 and error == np.inf:
                break

        factor = min(max(0.9 * (error + 1e-30) ** (-1 / (2 * done - 1)), 0.1), 4.0)
        if error > 1:
            memory[STEP] = step * factor
            continue
        longer = step * (max(factor, 2.0) if done < PASSES - 1 else factor)
        memory[STEP] = max(longer, memory[STEP]) if last else longer
        t = duration if last else t + step
        for i in range(n):
            if not abs(table[0, i, 0]) < LOST * scale[i]:
                return False
            for k in range(width):
                z[i, k] = table[0, i, k]
    jump(program, coefficients, z, controls, workspace)
    return True


@kernel
def iterate(
    program: Program,
    coefficients: np.ndarray,
    z: np.ndarray,
    variables: int,
    controls: np.ndarray,
    workspace: Workspace,
) -> bool:
    """One step of a map, whose states are its `variables` and then their lags."""
    (operations, terms, registers, _), (_, table, slopes, _) = program, workspace
    (n, width), out, finite = z.shape, table[0], True
    set_controls(program, n, controls, 0.0)
    evaluate(
        operations, terms, registers, coefficients, z, out, slopes if width > 1 else slopes[:0]
    )
    for i in range(n - 1, -1, -1):
        for k in range(width):
            z[i, k] = out[i, k] if i < variables else z[i - variables, k]
        finite &= np.isfinite(z[i, 0])
    return finite
