"""Making records, fitting them, and comparing the result with the truth."""

import warnings

import numpy as np
import pytest

import torchisindy as ti
from experiments.systems import nudged

LOGISTIC = {"x0": {"x0": 3.9, "x0^2": -3.9}}
HENON = {"x0": {"1": 1.0, "x1": 1.0, "x0^2": -1.4}, "x1": {"x0": 0.3}}


def iterate(step, x0, samples=1000):
    path = [nudged(x0)]
    for _ in range(samples - 1):
        path.append(step(*path[-1]))
    return np.array(path, float)


def fit(*args, **options):
    """`ti.fit`, with its doubts left in the report. Any other warning is an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", ti.FitWarning)
        return ti.fit(*args, **options)


def terms(coefficients):
    return {name: set(equation) for name, equation in coefficients.items()}


def assert_recovers(model, truth, rel=0.01):
    """Precisely the true terms, and each coefficient to within `rel`."""
    found = model.coefficients()
    assert terms(found) == terms(truth)
    for name, equation in truth.items():
        assert found[name] == pytest.approx(equation, rel=rel, abs=0)
