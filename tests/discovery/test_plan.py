"""Many methods propose, one objective judges, and the report describes what won."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import lfilter

from experiments.systems import noisy
from tests.fixtures.problems import PREY_LAW, _flow
from tests.records import assert_recovers, fit
from torchisindy.data.record import make_record
from torchisindy.discovery import plan
from torchisindy.discovery.pool import Pool
from torchisindy.objectives.objective import Candidate, Faithfulness, Objective
from torchisindy.problem import pose


class Rough(Objective):
    faithfulness = Faithfulness.ROWS_OF_A_FLOW


class Faithful(Objective):
    faithfulness = Faithfulness.WHITE_NOISE


def scored(kind, score):
    objective = kind(None)
    objective.score = (score,)
    return Candidate(objective)


def test_scores_are_compared_only_under_the_most_faithful_objective():
    candidates = [scored(Rough, -100), scored(Faithful, 7), scored(Faithful, 5), scored(Rough, 0)]
    assert Pool(tuple(candidates)).best is candidates[2]


def test_adding_candidates_leaves_the_earlier_pool_as_it_was():
    pool = Pool((scored(Faithful, 5),))
    wider = pool.with_candidates([scored(Faithful, 1)])
    assert (pool.best.objective.score, wider.best.objective.score) == ((5,), (1,))


@pytest.mark.parametrize(("variables", "asked"), [(3, True), (30, False)])
def test_a_proposer_is_asked_only_if_the_budget_affords_its_work(variables, asked):
    x = np.random.default_rng(0).normal(size=(100, variables))
    problem = pose(make_record(x, None, None, None, None, False, 1, 1))
    offer = scored(Faithful, 0)
    proposer = SimpleNamespace(
        WORK="trajectory", applies=lambda *_: True, propose=lambda *_: [offer]
    )
    pool = plan.discover(problem, Pool((scored(Rough, 0),)), [proposer])
    assert (pool.best is offer) == asked


def test_writing_a_report_changes_nothing(noisy_lorenz):
    problem = pose(make_record(noisy_lorenz[:300], 0.01, None, None, None, False, 1, 1))
    pool = plan.discover(problem, Pool.starting_at(problem.search()), plan.PROPOSERS)
    before = repr(pool.best.search)
    assert plan.report(problem, pool) == plan.report(problem, pool)
    assert repr(pool.best.search) == before


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.001, 0.05])
@pytest.mark.parametrize("samples", [200, 500, 1000])
def test_one_more_sample_gives_the_same_kind_of_answer(samples, noise):
    prey = _flow(lambda x, y: [x - x * y, x * y - 0.5 * y], (2, 1), samples, 0.05)
    x = noisy(prey, noise)
    models = fit(x[:-1], 0.05), fit(x, 0.05)
    assert len({"trajectory" in model.report.summary for model in models}) == 1
    for model in models:
        assert_recovers(model, PREY_LAW, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("u_lags", [1, 2])
def test_exact_machine_is_found_with_or_without_spare_input_lags(u_lags):
    rng = np.random.default_rng(0)
    u = rng.normal(size=400)
    model = fit(noisy(lfilter([0, 0.5], [1, -1.5, 0.7], u), 0.05), u=u, lags=2, u_lags=u_lags)
    assert_recovers(model, {"x0": {"x0": 1.5, "x0_lag1": -0.7, "u0": 0.5}}, rel=0.03)
    assert model.report.summary.endswith("by its trajectory")
    assert model.report.warnings == []
