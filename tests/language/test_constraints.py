import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from torchisindy.evidence.feasible import Feasible
from torchisindy.language.constraints import Condition, Constraints, read_constraints
from torchisindy.language.signature import Signature
from torchisindy.language.vocabulary import Vocabulary

NAMES = ("x", "y z")


def read(text, kind="flow"):
    vocabulary = Vocabulary(NAMES, ["sin(x-`y z`)"])
    return read_constraints([text], Signature(kind, NAMES), vocabulary, {})


def test_both_sides_may_hold_weighted_coefficients_and_numbers():
    [row] = read("2*x:x^2 - 1e-3 >= -`y z`:x*sin(x-`y z`) + 0.5 * x:1").conditions
    assert row == ({(0, (0, 0)): -2, (1, (0, 2)): -1, (0, ()): 0.5}, -1e-3, False)


def test_the_prime_of_a_map_is_its_change():
    assert read("x' + 2*`y z`' = 0", "map").balances[0].total == {(0,): 1, (1,): 2}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x:x", "needs one of"),
        ("x:x < 0", "needs one of"),
        ("0 <= x:x <= 1", "needs one of"),
        ("q:x = 0", "no equation 'q'"),
        ("x:q = 0", "no variable named 'q'"),
        ("x = 0", "neither a number"),
        ("x' <= 0", "whole equations"),
        ("x' + x:x = 0", "whole equations"),
        ("x:x = 1e999", "finite"),
        ("bounded", "no `functions`"),
    ],
)
def test_a_bad_constraint_is_named_with_its_cause(text, cause):
    with pytest.raises(ValueError, match=f"cannot use the constraint .*{cause}"):
        read(text)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(0, 10**6))
def test_constrained_least_squares_agrees_with_slsqp(seed):
    rng, columns = np.random.default_rng(seed), [(0, (j,)) for j in range(6)]
    inside, table, root = rng.normal(size=6), rng.integers(-1, 2, (5, 6)), rng.normal(size=(9, 6))
    bounds, hessian, slope = table @ inside + [0, 0, 1, 0.1, 0.5], root.T @ root, 9 * root[0]
    rows = [
        Condition({c: float(w) for c, w in zip(columns, row, strict=True) if w}, bound, i < 2)
        for i, (row, bound) in enumerate(zip(table, bounds, strict=True))
    ]
    found, _ = Feasible(Constraints(1, {}, [], rows), columns).minimise(hessian, slope, np.zeros(6))

    def loss(c):
        return c @ hessian @ c / 2 - slope @ c

    sides = [
        {"type": "eq", "fun": lambda c: (bounds - table @ c)[:2]},
        {"type": "ineq", "fun": lambda c: (bounds - table @ c)[2:]},
    ]
    assert loss(found) <= minimize(loss, inside, method="SLSQP", constraints=sides).fun + 1e-4
    np.testing.assert_allclose((table @ found)[:2], bounds[:2], atol=1e-12)
    assert (table @ found <= bounds + 1e-12).all()
