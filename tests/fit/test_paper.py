"""`beta=` is the paper's Algorithm 1, checked against a naive one around scikit-learn."""

import numpy as np
import pytest
from sklearn.linear_model import Lasso

from experiments.systems import LORENZ, noisy
from tests.records import assert_recovers, fit
from torchisindy.language.terms import in_order, monomials, multiply


def lasso(x, y, dictionary, beta):
    """MATLAB's Lasso: columns standardised by their population deviation, and a free intercept."""
    dictionary = [term for term in dictionary if term]
    columns = np.column_stack([x[:, list(term)].prod(1) for term in dictionary])
    mean, deviation = columns.mean(0), columns.std(0)
    solver = Lasso(beta, tol=1e-12, max_iter=1_000_000, precompute=True)
    weights = solver.fit((columns - mean) / deviation, y).coef_ / deviation
    found = {term: c for term, c in zip(dictionary, weights, strict=True) if c}
    return {(): y.mean() - mean @ weights, **found}


def algorithm_1(x, y, beta, max_degree):
    unity = list(monomials(range(x.shape[1]), 1))
    survivors = unity
    for _ in range(max_degree - 1):
        dictionary = in_order(multiply(term, *factor) for term in survivors for factor in unity)
        equation = lasso(x, y, dictionary, beta)
        if in_order(equation) == survivors:
            break
        survivors = in_order(equation)
    return equation


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    x = rng.normal(0.3, [1, 2, 0.5, 1], (400, 4))
    a, b, c, d = x.T
    y = np.c_[1 + a - a * b + 0.3 * a**2 * b * d, 3 * c + c**3 - 0.02 * b**5]
    return x, y + 0.1 * rng.normal(size=y.shape)


@pytest.mark.parametrize("max_degree", [2, 3, 5])
@pytest.mark.parametrize("beta", [0.3, 0.03, 0.003])
def test_regression_matches_the_naive_algorithm(table, beta, max_degree):
    x, y = table
    found = fit(x, y=y, beta=beta, max_degree=max_degree).equations()
    for equation, target in zip(found, y.T, strict=True):
        expected = algorithm_1(x, target, beta, max_degree)
        assert max(map(len, expected)) > 1
        assert equation == pytest.approx(expected, abs=1e-6)


def test_map_matches_the_naive_algorithm(henon):
    x = noisy(henon, 0.05)
    expected = [algorithm_1(x[:-1], target, 0.01, 5) for target in x[1:].T]
    assert len(expected[0]) > 2
    assert fit(x, beta=0.01).equations() == [pytest.approx(e, abs=1e-6) for e in expected]


@pytest.mark.parametrize("beta", [0.3, 0.01])
def test_without_expanding_it_is_the_lasso_on_the_full_dictionary(table, beta):
    x, y = table
    model = fit(x, y=y, beta=beta, expand=False)
    expected = [lasso(x, target, monomials(range(4), 5), beta) for target in y.T]
    assert (1, 1, 1, 1, 1) in expected[1]
    assert model.equations() == [pytest.approx(e, abs=1e-6) for e in expected]
    assert [stage.dictionary for stage in model.report.stages] == [2 * 126]


def test_zero_beta_is_least_squares(table):
    x, y = table
    dictionary = list(monomials(range(4), 2))
    columns = np.column_stack([x[:, list(term)].prod(1) for term in dictionary])
    expected = np.linalg.lstsq(columns, y)[0].T
    found = fit(x, y=y, beta=0, max_degree=2).equations()
    assert np.array([[e[t] for t in dictionary] for e in found]) == pytest.approx(expected)


def test_huge_beta_leaves_the_mean(henon):
    means = henon[1:].mean(0)
    assert_recovers(fit(henon, beta=1e9), {"x0": {"1": means[0]}, "x1": {"1": means[1]}}, 1e-9)


def test_search_stops_when_the_survivors_repeat(henon):
    report = fit(henon, beta=0.01, max_degree=20).report
    assert set(report.stop_reasons.values()) == {"the survivors repeated"}
    assert len(report.stages) < 5


def test_flow_is_fitted_to_its_derivatives(lorenz):
    rates = np.array([LORENZ.rate(0, x) for x in lorenz[::50]])
    model = fit(lorenz, 0.01, beta=1e-4, max_degree=2)
    # The rates are about 60. Over 30 records the worst error lay between 0.014 and 0.023.
    assert model.predict(lorenz[::50]) == pytest.approx(rates, abs=0.04)
