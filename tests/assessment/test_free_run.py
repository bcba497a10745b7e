"""The report's free run."""

import numpy as np
import pytest

import torchisindy as ti
from tests.records import fit


@pytest.mark.parametrize(("growth", "given_up"), [(0.01, False), (0.6, True)])
def test_a_run_that_whirls_ever_faster_is_given_up(growth, given_up):
    spiral = {"x0": f"{growth}*x0 - x0^2*x1 - x1^3", "x1": f"{growth}*x1 + x0^3 + x0*x1^2"}
    fixed = ti.ISINDy.from_equations(spiral).coefficients()
    t = np.linspace(0, 10, 100)
    report = fit(np.c_[np.cos(t), np.sin(t)], t, fixed=fixed, beta=1e3, exclude=["1"]).report
    assert any("diverges" in warning for warning in report.warnings) == given_up
