import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from sklearn.linear_model import Lasso

from tests.records import fit
from torchisindy.search.lasso import solve_lasso

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)


@st.composite
def problems(draw, rows=(30, 80)):
    """Standardised, correlated columns, a target, and a weight that leaves something non-zero."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = draw(st.integers(*rows)), draw(st.integers(1, 20))
    x = rng.normal(size=shape) + draw(st.floats(0, 3)) * rng.normal(size=(shape[0], 1))
    x = (x - x.mean(0)) / x.std(0)
    y = x @ (rng.normal(size=shape[1]) * (rng.random(shape[1]) < 0.4)) + rng.normal(size=shape[0])
    return x, y, draw(st.floats(0.005, 0.9)) * np.abs(x.T @ y).max() / len(x)


def solve(x, y, beta, start=None):
    start = np.zeros(x.shape[1]) if start is None else start
    return solve_lasso(x.T @ x / len(x), x.T @ y / len(x), beta * np.ones(x.shape[1]), start)


def reference(x, y, beta):
    return Lasso(beta, tol=1e-13, max_iter=1_000_000).fit(x, y)


@seeded
@given(problems())
def test_solution_matches_scikit_learn_with_the_same_zeros(problem):
    expected, found = reference(*problem).coef_, solve(*problem)
    assert expected.any()
    assert found == pytest.approx(expected, abs=1e-7)
    assert ((found == 0) == (expected == 0)).all()


@seeded
@given(problems())
def test_start_does_not_change_the_solution(problem):
    start = np.random.default_rng(0).normal(size=problem[0].shape[1])
    assert solve(*problem, start) == pytest.approx(solve(*problem), abs=1e-9)


@seeded
@given(problems(rows=(4, 12)))
def test_solution_is_optimal_with_duplicates_and_more_columns_than_rows(problem):
    x, y, beta = problem
    x = np.hstack([x, -x[:, :2]])
    assume(x.shape[1] >= len(x))
    b = solve(x, y, beta)
    correlation = x.T @ (y - x @ b) / len(x)
    assert b.any()
    assert np.abs(correlation).max() <= beta * (1 + 1e-6)
    assert correlation[b != 0] == pytest.approx(beta * np.sign(b[b != 0]))


def test_unpenalised_column_gets_its_least_squares_coefficient():
    gram, cross = np.array([[1, 0.5], [0.5, 1]]), np.array([-2.0, 1.0])
    assert solve_lasso(gram, cross, np.array([0, 10]), np.zeros(2)) == pytest.approx([-2, 0])


@settings(seeded, max_examples=25)
@given(problems(), st.floats(-3, 3))
def test_beta_weighs_standardised_columns_beside_a_free_intercept(problem, power):
    x, y, beta = problem
    scale = np.geomspace(1, 10**power, x.shape[1])
    expected = reference(x, y + 5, beta)
    [found] = fit((x + 2) * scale, y=y + 5, beta=beta, max_degree=1).equations()
    weights = np.array([found.get((i,), 0) for i in range(x.shape[1])]) * scale
    assert weights.any()
    assert weights == pytest.approx(expected.coef_, abs=1e-6)
    assert found[()] + 2 * weights.sum() == pytest.approx(expected.intercept_)
