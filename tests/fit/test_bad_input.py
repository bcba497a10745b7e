import numpy as np
import pandas as pd
import pytest

from tests.records import HENON, fit, terms
from torchisindy.data.files.table import Table

X = np.random.default_rng(0).normal(size=(500, 3))
T = np.arange(500.0)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])


def changed(array, place, value):
    array = array.copy()
    array[place] = value
    return array


SHAPES = [
    ({"x": None}, r"`x` must have shape \(samples, variables\), not \(\)"),
    ({"x": []}, r"`x` must have shape .* not \(0,\)"),
    ({"x": np.ones((0, 5, 3))}, r"`x` must have shape .* not \(0, 5, 3\)"),
    ({"x": np.ones((2, 2, 50, 3))}, r"`x` must have shape .* not \(2, 2, 50, 3\)"),
    ({"x": [[1, 2], [3]]}, "`x` must be a table of numbers"),
    ({"x": list(X)}, "500 arrays of 3 values, which could be samples or runs"),
    ({"x": [X, X[:, :2]]}, "run 1 of `x` has 2 columns but run 0 has 3 columns"),
    ({"x": [FRAME, FRAME.rename(columns={"c": "d"})]}, r"run 1 of `x` has the columns .*'d'"),
    ({"x": X.T, "t": 0.1}, r"too few samples.*\(3, 500\).*transposed"),
    ({"x": X.T, "t": T}, "`t` has 500 values but `x` has 3 samples: is `x` transposed"),
    ({"t": X}, r"`t` must be a step or one time a sample, but has shape \(500, 3\)"),
    ({"u": {"f": X}}, "entries of `u` must be columns of one length"),
]
LENGTHS = [
    ({"t": T[1:]}, "`t` has 499 values but `x` has 500 samples"),
    ({"u": T[1:]}, "`u` has 499 values but `x` has 500 samples"),
    ({"y": X[1:]}, "`y` has 499 values but `x` has 500 samples"),
    ({"x": [X, X[1:]], "t": [T, T]}, "`t` has 500 values but `x` has 499 samples in run 1"),
    ({"x": [X, X], "t": [1, 1, 1]}, "`t` has 3 runs but `x` has 2"),
    ({"x": [X, X], "u": T}, "`u` has 1 run but `x` has 2"),
    ({"x": X[:5]}, "too few samples: a map needs 6 in a row.* has 5"),
    ({"x": X[:6], "t": 1}, "too few samples: a flow needs 7 in a row.* has 6"),
    ({"lags": 499}, "too few samples: a map needs 504"),
    ({"x": changed(X, np.s_[:, 1], np.nan), "lags": 2}, "x1 is missing in 500 of 500"),
]
VALUES = [
    ({"x": changed(X, (17, 1), np.inf)}, "x1 is infinite at sample 17"),
    ({"x": [X, changed(X, (17, 1), -np.inf)]}, "x1 is infinite at sample 17 of run 1"),
    ({"u": changed(T, 3, np.inf)}, "u0 is infinite at sample 3"),
    ({"y": changed(T, 3, np.inf)}, "y0 is infinite at sample 3"),
    ({"x": changed(X, (4, 2), 1e300)}, r"x2 is 1e\+300 at sample 4.*rescale"),
    ({"x": X * 1e-200}, "x0 is about .* too small.*rescale"),
    ({"x": X + 0j}, "`x` must hold real numbers, not complex128"),
    ({"x": "run.csv"}, "`x` must hold the numbers themselves, not the text 'run.csv'"),
    ({"x": FRAME.assign(note="ok")}, "`x` must be a table of numbers.*'ok'"),
    ({"x": FRAME.assign(when=pd.Timestamp(0))}, "'when' of `x` holds times: pass it as `t`"),
    ({"u": np.sin}, "`u` must hold samples.*not a function"),
]
TIMES = [
    ({"t": T[::-1]}, "`t` must increase, but sample 1 has 498.0 after 499.0"),
    ({"t": changed(T, 8, 7)}, "`t` must increase, but sample 8 has 7.0 after 7.0"),
    ({"t": changed(T, 8, np.nan)}, "`t` is not finite at sample 8"),
    ({"t": changed(T, 499, np.inf)}, "`t` is not finite at sample 499"),
    *[({"t": step}, "`t` must be positive and finite") for step in (0, -0.1, np.nan, np.inf)],
    ({"t": True}, "`t` must hold real numbers, not bool"),
    ({"x": Table(np.ones((9, 2)), None, None, "")}, "table.x, table.t"),
    ({"t": "a"}, "`t` must hold the numbers themselves"),
    ({"x": FRAME, "t": "clock"}, "`t` names 'clock'"),
    ({"x": [X, X], "t": [1, 2], "discrete": True}, "a map has one step.* from 1 to 2"),
]
NAMES = [
    ({"names": ["a", "b", "a"]}, "'a' is a duplicate"),
    ({"x": FRAME, "u": {"b": T}}, "'b' is a duplicate"),
    ({"names": ["a", "a_lag1", "b"], "lags": 2}, "'a_lag1' is a duplicate"),
    ({"y": FRAME[["a", "a"]]}, "'a' is a duplicate"),
    *[({"names": names}, "`names` must list .* 3 in all") for names in (["a"], "abc", {*"abc"}, 3)],
]
OPTIONS = [
    *[({"max_degree": d}, "`max_degree` must be a whole number") for d in (0, 2.5, True, 1000)],
    *[({"beta": beta}, "`beta` must be None, or") for beta in (-1, np.nan, np.inf, "1", True)],
    ({"order": 3, "t": 1}, "`order` must be a whole number from 1 to 2, not 3"),
    ({"order": 2}, "`order=2` is for flows"),
    ({"lags": 0}, "`lags` must be a whole number"),
    ({"lags": 2, "t": 1}, "`lags` is for maps"),
    ({"bootstrap": -1}, "`bootstrap` must be a whole number"),
    ({"x": X.reshape(30, 50), "expand": False}, "3,478,761 terms, too big for memory"),
    ({"x": np.tile(X, 12), "expand": False, "beta": 1, "max_degree": 6}, "too big for memory"),
    ({"functions": ["sine"]}, "`functions` has 'sine'"),
    ({"functions": [np.sin]}, "`functions` must list strings"),
    ({"x": changed(X**2, (9, 1), -1), "functions": "log"}, r"log\(x1\) .* at sample 9"),
    ({"x": [X**2, -(X**2)], "functions": "sqrt"}, r"sqrt\(x0\) .* sample 0.*in run 1"),
    ({"t": 1, "order": 2, "functions": "log(x0_dot)"}, r"log\(x0_dot\) has no finite value"),
    ({"include": ["z"]}, "no variable named 'z'"),
    ({"include": 3}, "`include` must list strings, but has 3"),
    ({"exclude": {"z": ["x0"]}}, "`exclude` names the equation 'z', which is none of x0, x1, x2"),
    ({"include": "x1", "exclude": {"x2": "x1"}}, "x1 is both required in and excluded from x2"),
    ({"fixed": {"x0": {"1": 1}}, "exclude": "1"}, "1 is both required in and excluded from x0"),
    ({"fixed": {"x0": 1.0}}, "`fixed` must be shaped like"),
    ({"fixed": {"x0": {"x1": np.nan}}}, "`fixed` needs a finite number for x1 in x0"),
    ({"fixed": {"x0": {"x0*x1": 1, "x1*x0": 2}}}, r"`fixed` gives x0\*x1 in x0 twice"),
    ({"device": "nowhere"}, "`device` 'nowhere' cannot be used"),
]


@pytest.mark.parametrize(
    ("arguments", "message"), [*SHAPES, *LENGTHS, *VALUES, *TIMES, *NAMES, *OPTIONS]
)
def test_bad_input_is_refused_by_its_cause_before_any_search(arguments, message, monkeypatch):
    monkeypatch.setattr(
        "torchisindy.discovery.plan.discover", lambda *_: pytest.fail("the search began")
    )
    with pytest.raises(ValueError, match=message):
        fit(**{"x": X, **arguments})


@pytest.mark.parametrize("scale", [1e-40, 1e40])
def test_extreme_units_give_the_terms_or_an_error_but_no_numpy_warning(henon, scale):
    try:
        assert terms(fit(henon * scale).coefficients()) == terms(HENON)
    except ValueError as error:
        assert "rescale" in str(error)
