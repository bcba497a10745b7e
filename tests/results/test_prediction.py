import numpy as np
import pandas as pd
import pytest
import torch

from torchisindy.model import ISINDy

FORCED = ISINDy.from_equations({"a": "b*u", "b": "a - b"}, controls=["u"])
TABLE = pd.DataFrame({"note": ["p", "q"], "u": [2, 3], "b": [5.0, 7.0], "a": [1.0, 0.0]})
EXPECTED = [[10, -4], [21, -7]]


@pytest.mark.parametrize(
    "arguments",
    [
        (TABLE,),
        (TABLE[["b", "a"]], TABLE["u"]),
        ([[1, 5], [0, 7]], {"u": [2, 3]}),
        (np.array([[0, 7, 3], [1, 5, 2]])[::-1],),
        (torch.tensor([[1.0, 5], [0, 7]], requires_grad=True), [2, 3]),
    ],
)
def test_any_kind_of_table_gives_the_same_array(arguments):
    result = FORCED.predict(*arguments)
    assert isinstance(result, np.ndarray)
    assert result.tolist() == EXPECTED


def test_a_model_without_names_takes_columns_by_position():
    model = ISINDy.from_equations({"x0": "x1", "x1": "x0"})
    assert model.predict(TABLE[["b", "a"]]).tolist() == [[1, 5], [0, 7]]


@pytest.mark.parametrize("chunk", [1, 50, 10**6])
def test_with_lags_row_i_predicts_sample_i_plus_lags(chunk, monkeypatch):
    monkeypatch.setattr("torchisindy.data.chunks.CHUNK_VALUES", chunk)
    model = ISINDy.from_equations({"x": "x - 0.5*x_lag2 + u"}, discrete=True, controls=["u"])
    x, u = np.random.default_rng(0).normal(size=(2, 20))
    np.testing.assert_allclose(model.predict(x, u)[:, 0], x[2:] - 0.5 * x[:-2] + u[2:])


def test_one_variable_may_come_as_a_flat_array():
    model = ISINDy.from_equations({"x": "x + 2*x_lag1"}, discrete=True)
    assert model.predict([1, 2, 3]).tolist() == [[4], [7]]
    assert model.predict([1, 2]).tolist() == [[4]]
    with pytest.raises(ValueError, match="at least 2 samples"):
        model.predict([1])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((TABLE[["a", "u"]],), "no column for b"),
        ((np.zeros((4, 2)),), "`u` is needed"),
        ((np.zeros((4, 5)), np.zeros(4)), r"shape \(\.\.\., 2\), for a, b"),
        ((np.zeros((4, 2)), np.zeros(3)), "a row for each sample"),
        (([["p", "q"]], [1]), "array of numbers"),
        ((np.zeros((4, 3), complex),), "must be real"),
    ],
)
def test_bad_input_names_the_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        FORCED.predict(*arguments)
