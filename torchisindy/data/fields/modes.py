"""The matrices of one axis of a tile: test functions for the weak form, and smoothed derivatives.

Test functions are sums of narrow bumps `(1 - s^2)^p`, so they vanish at the ends and need no
boundary condition. Of all such sums they are the smoothest orthonormal ones, like the modes of a
clamped beam. Noise then leaves their rows, and those of their derivatives, nearly uncorrelated.
An axis that is too short for a bump is read as one polynomial.
"""

from functools import cache

import numpy as np
from numpy.polynomial import Polynomial, legendre

from torchisindy.data.fields.noise import correlation
from torchisindy.data.fields.record import FEWEST_POINTS
from torchisindy.data.noise import VELOCITY_DEGREE
from torchisindy.data.stencils import differentiator

# A bump's power p, and its half-width: in points at least, and in half-periods of the last mode.
POWER, NARROWEST, HALF_PERIODS = 10, 8, 1.2
# The bumps that start within a half-width. With fewer, their sums would ripple.
OVERLAP = 5
# Each sampled kernel is corrected to differentiate polynomials of this degree exactly.
EXACT_DEGREE = 8
# A smoother passes this multiple of the signal's bandwidth.
PASSED = 2.0


class Modes:
    """The test functions of one axis."""

    def __init__(
        self, x: np.ndarray, band: float, count: int, highest: int, centred: bool = False
    ) -> None:
        """Make up to `count` on the points `x`, for this `band` and this `highest` derivative.

        If they are `centred`, only the first sees a constant.
        """
        self.x = x
        self.band = band
        build = _of_bumps if len(x) >= FEWEST_POINTS else _of_one_polynomial
        self.rows = build(x, count, max(highest, 1))
        """(orders, modes, points): from samples to the weighted sums of that derivative."""
        if centred:
            sums = self.rows[0].sum(1, keepdims=True)
            self.rows = np.linalg.qr(np.c_[sums, np.eye(len(sums))[:, 1:]])[0].T @ self.rows
        taper = np.hanning(len(x) + 2)[1:-1] if len(x) >= FEWEST_POINTS else np.ones(len(x))
        self.tapered = self.rows[0] * taper
        """(modes, points): these show a spectrum, into which a field's ends do not leak."""
        self.inner = cache(self._inner)
        self.tapered_gain = cache(self._tapered_gain)
        self.smoother = cache(self._smoother)
        self.passed = cache(self._passed)

    def _inner(self, blur: float) -> np.ndarray:
        """Return (orders, orders, modes): the covariance of each mode's rows, under such noise."""
        blurred = self.rows @ correlation(len(self.x), blur) if blur else self.rows
        return np.einsum("amp,bmp->abm", self.rows, blurred)

    def _tapered_gain(self, blur: float) -> np.ndarray:
        """Return the variance (modes,) of the `tapered` rows, under such noise."""
        return (self.tapered * (self.tapered @ correlation(len(self.x), blur))).sum(1)

    def _smoother(self, order: int) -> np.ndarray:
        """Return (points, points): that derivative of a local polynomial."""
        return smoother(self.x, order, self.band)

    def _passed(self, order: int, blur: float) -> float:
        """Return the factor by which that smoother multiplies the variance of such noise."""
        matrix = self.smoother(order)[:: len(self.x) // 16 + 1]
        blurred = matrix @ correlation(len(self.x), blur) if blur else matrix
        return float(np.median((matrix * blurred).sum(1)))


def _of_bumps(x: np.ndarray, count: int, highest: int) -> np.ndarray:
    half = max(min(max(HALF_PERIODS * len(x) / count, NARROWEST), len(x) / 3.5), 4)
    rows = _smoothest(_kernels(len(x), min(round(half), (len(x) - 1) // 2), highest), count)
    rows /= (np.ptp(x) / (len(x) - 1)) ** np.arange(len(rows))[:, None, None]
    if _is_even(x):
        return rows
    # A spline takes each term to even points, after its powers are taken.
    from scipy.interpolate import make_interp_spline

    return rows @ make_interp_spline(x, np.eye(len(x)), 5)(np.linspace(x[0], x[-1], len(x)))


def _of_one_polynomial(x: np.ndarray, count: int, highest: int) -> np.ndarray:
    """Integrate the polynomial through all points, and its derivatives, against a few weights."""
    half = np.ptp(x) / 2
    degree = len(x) - 1
    to_series = np.linalg.inv(legendre.legvander((x - x[0]) / half - 1, degree))
    s, weights = legendre.leggauss(2 * len(x))
    tests = legendre.legvander(s, (degree - 1) // 2).T * weights * (1 - s**2) ** min(highest, 2)
    kernels = [
        tests @ legendre.legval(s, legendre.legder(to_series, order)).T / half**order
        for order in range(1 + highest)
    ]
    return _smoothest(np.array(kernels), count)


def _smoothest(kernels: np.ndarray, count: int) -> np.ndarray:
    """Return the smoothest orthonormal sums of the `kernels` (orders, kernels, points)."""
    sizes, axes = np.linalg.eigh(kernels[0] @ kernels[0].T)
    is_real = sizes > 1e-10 * sizes[-1]
    whiten = (axes[:, is_real] / np.sqrt(sizes[is_real])).T
    steepest = whiten @ kernels[min(len(kernels), kernels.shape[2]) - 1]
    by_roughness = np.linalg.eigh(steepest @ steepest.T)[1].T
    return by_roughness[: min(count, max(2 * len(whiten) // 3, 1))] @ whiten @ kernels


def smoother(x: np.ndarray, order: int, band: float) -> np.ndarray:
    """Return (points, points): a derivative of a local polynomial (Savitzky and Golay, 1964)."""
    if order >= len(x):
        return np.zeros((len(x), len(x)))
    reach = ((VELOCITY_DEGREE + 1) / (PASSED * max(band, 1e-3)) + 4.6) / 3.2  # Schafer, 2011.
    reach = max(min(int(reach), len(x) // 8, 32), VELOCITY_DEGREE // 2)
    if not _is_even(x) or len(x) < 2 * reach + 1:
        return differentiator(x[None], order, reach, VELOCITY_DEGREE)[0]
    # On an even axis, all rows but those near the ends are alike.
    [rules] = differentiator(x[None, : 2 * reach + 1], order, reach, VELOCITY_DEGREE)
    points = np.arange(len(x))
    matrix = np.zeros((len(x), len(x)))
    first = (points - reach).clip(0, len(x) - len(rules))
    matrix[points[:, None], first[:, None] + np.arange(len(rules))] = rules[points - first]
    return matrix


def _kernels(points: int, half: int, highest: int) -> np.ndarray:
    """(orders, bumps, points), for a step of 1.

    By parts, `b * f^(d)` has the integral of `(-1)^d b^(d) * f`.
    """
    spacing = max(half // OVERLAP, 1)
    s = np.linspace(-1, 1, 2 * half + 1)
    firsts = np.arange((points - 1 - 2 * half) % spacing // 2, points - 2 * half, spacing)
    bump = Polynomial([1, 0, -1]) ** min(POWER, half + 2)
    degree = min(EXACT_DEGREE, 2 * half - 2)
    tests = legendre.legvander(s, degree)
    shapes = tests * (1 - s[:, None] ** 2) ** 2  # The correction is itself smooth.
    kernels = np.zeros((1 + highest, len(firsts), points))
    for order, kernel in enumerate(kernels):
        rough = (-1) ** order * bump.deriv(order)(s)
        slopes = legendre.legval(s, legendre.legder(np.eye(degree + 1), order))
        exact = rough + shapes @ np.linalg.solve(tests.T @ shapes, slopes @ bump(s) - rough @ tests)
        np.put_along_axis(kernel, firsts[:, None] + np.arange(len(s)), exact / half**order, axis=1)
    return kernels


def _is_even(x: np.ndarray) -> bool:
    return bool(np.ptp(np.diff(x)) <= 1e-9 * np.ptp(x))
