"""Every figure in a report is of the model returned, by the objective that chose it."""

import numpy as np
import pytest

from experiments.systems import noisy
from tests.fixtures.problems import _flow
from tests.records import assert_recovers, fit

VAN_DER_POL = {"x0": {"x1": 1}, "x1": {"x0": -1, "x1": 1, "x0^2*x1": -1}}


@pytest.fixture(scope="module")
def coarse():
    """An exact fit of seven samples to a period, at which regression rows are far off."""
    starts = np.random.default_rng(0).uniform(-2, 2, (8, 2))
    runs = [_flow(lambda x, v: [v, (1 - x * x) * v - x], x0, 250, 0.09)[::10] for x0 in starts]
    model = fit([noisy(x, 0.005, k) for k, x in enumerate(runs)], 0.9, bootstrap=20)
    assert_recovers(model, VAN_DER_POL, rel=0.02)
    return model.report


@pytest.mark.slow
def test_true_terms_are_included_in_resamples(coarse):
    assert min(coarse.inclusion[e][term] for e in VAN_DER_POL for term in VAN_DER_POL[e]) > 0.8


def test_errors_are_those_of_the_simulation(coarse):
    assert max(coarse.rollout_error.values()) < 0.1
    assert min(coarse.r_squared.values()) > 0.99


def test_sampling_that_a_simulation_bridges_is_no_reason_to_warn(coarse):
    assert coarse.warnings == []
