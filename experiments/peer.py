"""PySINDy 2.1.0, as the benchmarks call it."""

import warnings
from itertools import product

import numpy as np
import pysindy as ps

THRESHOLDS = np.geomspace(1e-4, 10, 32)
SHARES = np.geomspace(1e-4, 1, 16)


def _coefficients(library, matrix):
    names = [name.replace(" ", "*") for name in library.get_feature_names()]
    return {
        f"x{e}": {name: c for name, c in zip(names, row, strict=True) if c}
        for e, row in enumerate(matrix)
    }


def _weak_library(samples, dt, degree):
    np.random.seed(0)  # PySINDy places its windows with the global generator.
    return ps.WeakPDELibrary(
        function_library=ps.PolynomialLibrary(degree, include_bias=False),
        spatiotemporal_grid=np.arange(samples) * dt,
        include_bias=True,
        K=500,
        H_xt=20 * dt,
    )


def fit(x, dt, degree, threshold=0.1, weak=False):
    """One ordinary PySINDy fit, as coefficients by equation and term."""
    library = _weak_library(len(x), dt, degree) if weak else ps.PolynomialLibrary(degree)
    with warnings.catch_warnings(action="ignore"):
        model = ps.SINDy(ps.STLSQ(threshold), library).fit(x, t=dt)
    return _coefficients(library, model.coefficients())


def weak_fits(x, dt, degree=4):
    """Weak-form fits at many thresholds, on raw columns and on normalised ones.

    The ridge is off: at its default, it costs a third of the exact fits on clean data.
    """
    library = _weak_library(len(x), dt, degree)
    x = ps.AxesArray(x, {"ax_time": 0, "ax_coord": 1})
    with warnings.catch_warnings(action="ignore"):
        columns = np.asarray(library.fit_transform([x])[0])
        target = np.asarray(library.convert_u_dot_integral(x))
        size = np.linalg.norm(target, axis=0).min()
        optimizers = [ps.STLSQ(threshold, alpha=0) for threshold in THRESHOLDS]
        optimizers += [ps.STLSQ(size * share, alpha=0, normalize_columns=True) for share in SHARES]
        return [_coefficients(library, each.fit(columns, target).coef_) for each in optimizers]


def short_fits(x, dt):
    """Fits to a short record: degrees 1 to 3, four thresholds, and rates raw or smoothed."""
    rates = [ps.FiniteDifference(), ps.SmoothedFiniteDifference()]
    for degree, threshold, rate in product((1, 2, 3), (0.003, 0.03, 0.1, 0.3), rates):
        library = ps.PolynomialLibrary(degree)
        with warnings.catch_warnings(action="ignore"):
            model = ps.SINDy(ps.STLSQ(threshold), library, rate).fit(x, t=dt)
        yield _coefficients(library, model.coefficients())
