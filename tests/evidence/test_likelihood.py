"""The filter, against finite differences and against a linear model solved by hand."""

from dataclasses import replace

import numpy as np
import pytest

import torchisindy as ti
from torchisindy.data.observations import observe
from torchisindy.data.record import make_record
from torchisindy.evidence.residuals import independent_share
from torchisindy.evidence.trajectory.fit import Estimate
from torchisindy.evidence.trajectory.likelihood import Likelihood
from torchisindy.evidence.trajectory.noise import Noise


def posed(model, x, process, discrete=False):
    data = observe(make_record(x, 0.3, discrete=discrete))
    noise = Noise(np.full(x.shape[1], 1e-14), np.ones(x.shape), process)
    return Likelihood(data, model.vocabulary, {}), Estimate(model.equations(), data.starts, noise)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("process", [0, 0.5])
def test_derivatives_of_the_predictions_are_those_of_finite_differences(process, discrete):
    written = {"x0": "0.7*sin(x1) - 0.2*x0^2", "x1": "0.5*x0/(2 + x1) + 0.1"}
    x = np.random.default_rng(0).uniform(0, 1, (8, 2))
    x[3, 0] = x[5, 1] = np.nan
    likelihood, estimate = posed(ti.ISINDy.from_equations(written), x, process, discrete)
    first, step = likelihood.filter(estimate), 1e-6
    moves = [replace(estimate, starts=estimate.starts + step * unit) for unit in np.eye(2)]
    for e, equation in enumerate(estimate.equations):
        for term, c in equation.items():
            equations = [
                *estimate.equations[:e],
                equation | {term: c + step},
                *estimate.equations[e + 1 :],
            ]
            moves.append(replace(estimate, equations=equations))
    slopes = [(first.errors - likelihood.filter(move, first).errors) / step for move in moves]
    assert first.rows == pytest.approx(np.stack(slopes, -1), abs=2e-3)


def test_errors_of_a_linear_map_have_the_gaussian_likelihood():
    y, lags = np.random.default_rng(0).normal(size=(6, 1)), np.subtract.outer(range(6), range(6))
    likelihood, estimate = posed(ti.ISINDy.from_equations({"x0": "0.8*x0"}), y, 2.0, discrete=True)
    filtered = likelihood.filter(
        replace(estimate, noise=replace(estimate.noise, variance=np.ones(1)))
    )
    mixing = np.tril(0.8**lags)
    covariance, miss = 2 * mixing @ mixing.T + np.eye(6), y[:, 0] - y[0] * mixing[:, 0]
    assert filtered.squares.sum() == pytest.approx(miss @ np.linalg.solve(covariance, miss))
    assert np.log(filtered.variances).sum() == pytest.approx(np.linalg.slogdet(covariance)[1])


def test_smooth_or_ringing_errors_count_for_few_samples():
    white = np.random.default_rng(0).normal(size=2000)
    errors = np.column_stack([white, white[:200].repeat(10), np.sin(np.arange(2000.0))])
    shares = independent_share(errors, np.ones(errors.shape, bool))
    assert shares == pytest.approx([1, 0.1, 0], abs=0.04)
