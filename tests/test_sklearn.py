import importlib
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

from torchisindy.sklearn import ISINDyRegressor

pytestmark = pytest.mark.filterwarnings("ignore::torchisindy.FitWarning")

X = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)), columns=["a", "b", "c"])
Y = 2 * X.a - X.b * X.c**2


@pytest.mark.slow
@parametrize_with_checks([ISINDyRegressor()])
def test_estimator_passes_scikit_learns_checks(estimator, check):
    check(estimator)


def test_terms_are_spelled_with_the_column_names():
    regressor = ISINDyRegressor().fit(X, Y)
    assert regressor.model_.coefficients() == {"y0": pytest.approx({"a": 2, "b*c^2": -1})}
    np.testing.assert_allclose(regressor.predict(X), Y, atol=1e-9)


def test_parameters_reach_the_fit():
    search = GridSearchCV(ISINDyRegressor(), {"max_degree": [1, 2, 3]}, cv=2).fit(X, Y)
    assert search.best_params_ == {"max_degree": 3}


def test_missing_scikit_learn_names_the_extra(monkeypatch):
    monkeypatch.delitem(sys.modules, "torchisindy.sklearn")
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    with pytest.raises(ImportError, match="`sklearn` extra"):
        importlib.import_module("torchisindy.sklearn")
