"""Three ways to the paper's Lasso map of a record, measured alike."""

import time
import warnings
from dataclasses import dataclass

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso
from sklearn.preprocessing import PolynomialFeatures

import torchisindy as ti

# A timing is the best of this many, or of as many as begin within that time.
REPEATS, REPEAT_SECONDS = 5, 1.5


@dataclass
class Solution:
    residual: np.ndarray
    """Each sample but the first, less its prediction from the one before."""
    terms: int
    """Over all equations, without constants."""
    seconds: float

    @property
    def error(self) -> float:
        """The paper's modelling error: squares summed over variables, and averaged over time."""
        return float(np.square(self.residual).sum(1).mean())


def iterative(x, beta, max_degree=5, expand=True, repeats=1) -> Solution:
    """The paper's algorithm."""
    model, seconds = _timed(
        lambda: ti.fit(x, beta=beta, max_degree=max_degree, expand=expand), repeats
    )
    return Solution(x[1:] - model.predict(x[:-1]), count_terms(model), seconds)


def whole_dictionary(x, beta, max_degree=5, repeats=1) -> Solution:
    """Conventional SINDy's answer, from our working-set solver, which builds few of the columns."""
    return iterative(x, beta, max_degree, expand=False, repeats=repeats)


def scikit_learn(x, beta, max_degree=5, repeats=1, dtype="float64", **settings) -> Solution:
    """Conventional SINDy as it is usually run: build every column, and hand them to a Lasso."""

    def solve():
        monomials = PolynomialFeatures(max_degree, include_bias=False, order="F")
        columns = monomials.fit_transform(x[:-1].astype(dtype))
        columns -= columns.mean(0)
        columns /= columns.std(0)
        lasso = Lasso(beta, fit_intercept=False, copy_X=False, random_state=0, **settings)
        return lasso.fit(columns, targets.astype(dtype)), columns

    targets = x[1:] - x[1:].mean(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The error shows how close it came.
        (lasso, columns), seconds = _timed(solve, repeats)
    residual = targets - lasso.predict(columns).reshape(targets.shape)
    return Solution(residual, int(np.count_nonzero(lasso.coef_)), seconds)


def count_terms(model: ti.ISINDy) -> int:
    return sum(len(terms.keys() - {"1"}) for terms in model.coefficients().values())


def _timed(work, repeats):
    times = []
    while len(times) < repeats and sum(times) < REPEAT_SECONDS:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return result, min(times)
