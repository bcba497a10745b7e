"""The report's free run."""

import numpy as np
import pytest

import torchisindy as ti
from torchisindy.assessment.endurance import endure
from torchisindy.data.observations import joined
from torchisindy.language.system import System
from torchisindy.results.report import Report


@pytest.mark.parametrize(("growth", "given_up"), [(0.01, False), (0.6, True)])
def test_a_run_that_whirls_ever_faster_is_given_up(growth, given_up):
    spiral = {"x": f"{growth}*x - x^2*y - y^3", "y": f"{growth}*y + x^3 + x*y^2"}
    model, t = ti.ISINDy.from_equations(spiral), np.linspace(0, 10, 100)
    data = joined(model.signature, [(t, np.c_[np.cos(t), np.sin(t)], np.empty((100, 0)))])
    system = System(model.signature, model.vocabulary, model.equations())
    endure(report := Report(), system, data, data.starts)
    assert any("diverges" in warning for warning in report.warnings) == given_up
