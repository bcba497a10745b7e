"""Fields as evidence: the weak form of a PDE.

- The grid is cut into tiles of up to two million points, clear of wide holes. Terms are chosen on
  about two tiles, and the last stages see all.
- On each axis, the test functions are the smoothest orthonormal sums of narrow bumps. An axis of
  under nine points is read as one polynomial.
- A row counts as far as the fields stand above their noise in it. The noise is taken to be at least
  0.1% of a deviation.
- Powers of a noisy field are Hermite polynomials, which have no bias. A set of terms is refused if
  some combination of them is mostly noise.
"""
