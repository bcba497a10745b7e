"""A scikit-learn regressor. It needs the `sklearn` extra."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

from numpy.typing import ArrayLike, NDArray

from torchisindy.api import fit
from torchisindy.errors import require
from torchisindy.search.rules import TermNames

if TYPE_CHECKING:
    from sklearn import base
    from sklearn.utils import validation
else:
    base = require("sklearn.base", "sklearn")
    validation = require("sklearn.utils.validation", "sklearn")


class ISINDyRegressor(base.MultiOutputMixin, base.RegressorMixin, base.BaseEstimator):
    """Sparse polynomial regression by `ti.fit(X, y=y)`, whose keywords these parameters are.

    Terms use a DataFrame's column names, else `x0`, `x1`, ... The equations are `y0`, `y1`, ...

    Attributes:
        model_: The fitted `ISINDy`, with its `coefficients()` and its `report`.
    """

    def __init__(
        self,
        *,
        max_degree: int = 5,
        beta: float | None = None,
        expand: bool = True,
        functions: Sequence[str] = (),
        include: TermNames = None,
        exclude: TermNames = None,
        fixed: Mapping[str, Mapping[str, float]] | None = None,
        constraints: Sequence[str] = (),
    ) -> None:
        self.max_degree = max_degree
        self.beta = beta
        self.expand = expand
        self.functions = functions
        self.include = include
        self.exclude = exclude
        self.fixed = fixed
        self.constraints = constraints

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        inputs, targets = validation.validate_data(
            self, X, y, multi_output=True, y_numeric=True, ensure_min_samples=2
        )
        names: Any = getattr(self, "feature_names_in_", None)
        self.model_ = fit(inputs, y=targets, names=names, **self.get_params())
        self._target_shape = targets.shape[1:]
        return self

    def predict(self, X: ArrayLike) -> NDArray:
        validation.check_is_fitted(self)
        inputs = validation.validate_data(self, X, reset=False)
        return self.model_.predict(inputs).reshape(len(inputs), *self._target_shape)
