"""PySINDy 2.1.0, as the benchmarks call it."""

import re
import warnings
from contextlib import redirect_stdout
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


def implicit_fits(runs, dt, degree=5):
    """SINDy-PI on one variable, as explicit sides: each left side, five weights and two smoothers.

    Its library holds the powers of x, and those times the rate.
    """
    for rate in (ps.FiniteDifference(order=4), ps.SmoothedFiniteDifference()):
        rates = np.vstack([rate(x, dt) for x in runs])
        powers = np.vander(np.vstack(runs).ravel(), degree + 1, increasing=True)
        library = np.hstack([powers, powers * rates])
        norms = np.linalg.norm(library, axis=0)
        for weight in np.geomspace(1e-8, 1e-2, 5):
            with redirect_stdout(None):
                found = ps.SINDyPI(weight, tol=1e-8).fit(library / norms, library / norms).coef_
            for relation in np.eye(len(norms)) - np.nan_to_num(found):
                relation = np.where(np.abs(relation) > 1e-4, relation / norms, 0)
                above, below = (
                    "+".join(f"{c}*x0^{k}" for k, c in enumerate(half) if c) or "0"
                    for half in np.split(relation, 2)
                )
                if below != "0":
                    yield f"-({above})/({below})"


def conserving_fits(runs, dt):
    """ConstrainedSR3 under a conserved sum, at degree 2: eight thresholds and two smoothers."""
    count, rates = runs[0].shape[1], [ps.FiniteDifference(), ps.SmoothedFiniteDifference()]
    terms = (count + 1) * (count + 2) // 2
    sums = {"constraint_lhs": np.tile(np.eye(terms), count), "constraint_rhs": np.zeros(terms)}
    for threshold, rate in product(np.geomspace(0.01, 0.3, 8), rates):
        library, optimizer = (
            ps.PolynomialLibrary(2),
            ps.ConstrainedSR3(threshold**2 / 2, max_iter=1000, equality_constraints=True, **sums),
        )
        yield _coefficients(
            library, ps.SINDy(optimizer, library, rate).fit(runs, t=dt).coefficients()
        )


def trapping_fit(x, dt):
    """TrappingSR3 with no sparsity, for 200 iterations."""
    library = ps.PolynomialLibrary(2, include_bias=False)
    optimizer = ps.TrappingSR3(
        _n_tgts=x.shape[1], reg_weight_lam=0, eta=1.0, max_iter=200, gamma=-0.01
    )
    return _coefficients(library, ps.SINDy(optimizer, library).fit(x, t=dt).coefficients())


def weak_pde_fits(u, dt, dx, windows=500, degree=2, derivatives=4):
    """The weak form of one field (times, *space), whose axes of space have the one step `dx`.

    Gives one whole fit, and a function that makes more from the same rows at other thresholds.
    """
    np.random.seed(0)
    axes = [*(np.arange(count) * dx for count in u.shape[1:]), np.arange(len(u)) * dt]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    functions = ps.PolynomialLibrary(degree, include_bias=False)
    library = ps.WeakPDELibrary(
        functions, derivative_order=derivatives, spatiotemporal_grid=grid, K=windows
    )
    roles = {"ax_spatial": list(range(u.ndim - 1)), "ax_time": u.ndim - 1, "ax_coord": u.ndim}
    field = ps.AxesArray(np.moveaxis(u, 0, -1)[..., None], roles)
    columns = np.asarray(library.fit_transform([field])[0])
    target = np.asarray(library.convert_u_dot_integral(field))

    def spelled(name):
        name = re.sub(r"_\d+", lambda axes: axes[0].replace("1", "x").replace("2", "y"), name)
        return re.sub(r"(?<!^)u", "*u", name)

    names = list(map(spelled, library.get_feature_names(["u"])))

    def solve(share):
        optimizer = ps.STLSQ(share * np.linalg.norm(target), alpha=0, normalize_columns=True)
        [row] = optimizer.fit(columns, target).coef_
        return {"u": {name: c for name, c in zip(names, row, strict=True) if c}}

    return solve(0.1), lambda: [solve(share) for share in np.geomspace(0.01, 1, 24)]
