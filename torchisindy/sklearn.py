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
    """Sparse polynomial regression by `ti.fit(X, y=y)`, as a scikit-learn estimator.

    Terms use a DataFrame's column names, else `x0`, `x1`, ..., as in `x0^2*x1`. The equations are
    `y0`, `y1`, ... The parameters are keywords of `ti.fit`, and are checked only by `fit`.

    Args:
        max_degree: The highest total degree of a term.
        beta: The Lasso's weight in the paper's plain algorithm. None chooses terms from the data.
        expand: Whether the dictionary grows in stages. False fits the whole of it at once.
        functions: More factors. A bare name such as `"sin"` stands for that function of every
            input, and an expression such as `"1/x0"` for itself. A `?` is a number to fit.
        include: Terms that must stay, as a list for all equations or a dict of lists by equation.
        exclude: Terms that may not enter, given likewise.
        fixed: Known coefficients by equation and term, such as `{"y0": {"x0": 1.0}}`.
        constraints: Linear conditions on coefficients, such as `"y0:x0 + y0:x1 = 1"`.

    Attributes:
        model_: The fitted `ISINDy`, with its `coefficients()` and its `report`.
        n_features_in_: The number of columns that `fit` saw.
        feature_names_in_: Their names, if they were all strings in a DataFrame.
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
        """Find the sparse equations that give `y` from `X`.

        Args:
            X: The inputs, as an array or DataFrame of shape `(samples, features)`.
            y: The targets, of shape `(samples,)` or `(samples, targets)`.

        Returns:
            The estimator itself, with the result in `model_`.

        Raises:
            ValueError: The data are not finite numbers, have too few samples or differ in length,
                or a parameter of the estimator is not valid.

        Warns:
            FitWarning: The result deserves doubt, for the reason that the message gives.
        """
        inputs, targets = validation.validate_data(
            self, X, y, multi_output=True, y_numeric=True, ensure_min_samples=2
        )
        names: Any = getattr(self, "feature_names_in_", None)
        self.model_ = fit(inputs, y=targets, names=names, **self.get_params())
        self._target_shape = targets.shape[1:]
        return self

    def predict(self, X: ArrayLike) -> NDArray:
        """Evaluate the fitted equations.

        Args:
            X: The inputs, of shape `(samples, features)`, with the columns that `fit` saw.

        Returns:
            A float64 array of shape `(samples,)` or `(samples, targets)`, as `y` was in `fit`.

        Raises:
            NotFittedError: `fit` has not been called.
            ValueError: `X` is not finite, or has other columns than `fit` saw.
        """
        validation.check_is_fitted(self)
        inputs = validation.validate_data(self, X, reset=False)
        return self.model_.predict(inputs).reshape(len(inputs), *self._target_shape)
