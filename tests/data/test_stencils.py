import numpy as np
import pytest
from numpy.polynomial import Polynomial

from torchisindy.data import stencils
from torchisindy.data.frames import Derivatives, Shifts, Weak

EVEN = np.arange(40.0)
JITTERED = EVEN + np.random.default_rng(0).uniform(-0.1, 0.1, 40)
grids = pytest.mark.parametrize("t", [EVEN, JITTERED], ids=["even", "jittered"])


def polynomial(degree):
    return Polynomial(np.random.default_rng(degree).uniform(1, 2, degree + 1), domain=[0, 39])


def test_quadrature_of_even_samples_is_exact_to_degree_six_and_to_seven_away_from_the_ends():
    def errors(f):
        return np.abs(np.diff(stencils.integrator(EVEN[None])[0] @ f(EVEN) - f.integ()(EVEN)))

    assert errors(polynomial(6)).max() < 1e-12
    assert errors(polynomial(7))[1:-1].max() < 1e-12 < errors(polynomial(8))[1:-1].min()


def test_quadrature_of_uneven_samples_is_exact_for_quintics():
    f = polynomial(5)
    integral = stencils.integrator(JITTERED[None])[0] @ f(JITTERED)
    assert integral == pytest.approx(f.integ(lbnd=JITTERED[0])(JITTERED), abs=1e-10)


def test_clustered_samples_lower_the_degree_rather_than_amplify_noise():
    t = np.array([0, 1e-4, 2e-4, 3e-4, 1, 2, 2.0001, 2.0002, 3, 4, 4.0001, 5])
    rule = stencils.integrator(t[None])[0]
    assert np.abs(np.diff(rule, axis=0)).sum(1).max() < 2 * stencils.MAX_GAIN
    assert rule @ t == pytest.approx(t**2 / 2)


@grids
@pytest.mark.parametrize("order", [0, 1, 2, 3])
@pytest.mark.parametrize("reach", [3, 8])
def test_differentiation_is_exact_up_to_its_degree_at_the_ends_too(t, order, reach):
    f = polynomial(6)
    rule = stencils.differentiator(t[None], order, reach, 6)[0]
    assert rule @ f(t) == pytest.approx(f.deriv(order)(t), abs=1e-9)


@grids
def test_roughness_removes_a_smooth_signal_and_keeps_the_noise(t):
    weights = stencils.roughness_weights(t)
    assert stencils.roughness(polynomial(5)(t), weights) == pytest.approx(0, abs=1e-12)
    noise = np.random.default_rng(0).normal(0, 3, (2000, 40))
    assert stencils.roughness(noise, weights).std() == pytest.approx(3, rel=0.02)


@grids
@pytest.mark.parametrize("order", [1, 2])
def test_weak_rows_hold_for_a_solution_whatever_its_initial_values(t, order):
    frame, x = Weak(order, rows=12).frame(t[None]), polynomial(5)
    left, right = frame.left[0].numpy() @ x(t), frame.right[0].numpy() @ x.deriv(order)(t)
    assert left.shape == (12,) and np.abs(left).max() > 1
    assert left == pytest.approx(right, abs=1e-9)


@grids
def test_white_noise_stays_uncorrelated_between_weak_rows(t):
    frame = Weak(1, rows=12).frame(t[None])
    left, right = frame.left[0].numpy(), frame.right[0].numpy()
    assert left @ left.T == pytest.approx(np.eye(12))
    assert right @ right.T == pytest.approx(np.diag((right**2).sum(1)), abs=1e-9)


@grids
def test_plain_rows_pair_a_derivative_with_the_states_at_its_sample(t):
    frame, x = Derivatives(order=2).frame(t[None]), polynomial(6)
    inner = t[3:-3]
    assert frame.left[0].numpy() @ x(t) == pytest.approx(x.deriv(2)(inner))
    assert frame.views[0].numpy() @ x(t) == pytest.approx(np.array([x(inner), x.deriv()(inner)]))


def test_rows_of_a_map_pair_a_sample_with_its_lags_newest_first():
    frame, x = Shifts(lags=2).frame(EVEN[None, :5]), EVEN[:5]
    assert (frame.left[0].numpy() @ x).tolist() == [2, 3, 4]
    assert (frame.views[0].numpy() @ x).tolist() == [[1, 2, 3], [0, 1, 2]]
