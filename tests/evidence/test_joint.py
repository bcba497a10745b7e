"""Joint weights, against the same built from the noise's own response."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments.systems import LORENZ, noisy
from torchisindy import ISINDy
from torchisindy.data.record import make_record
from torchisindy.evidence import triangular
from torchisindy.evidence.joint import Joint
from torchisindy.evidence.propagation import covariance_of_rows, mixing_of_noise
from torchisindy.problem import pose


def lorenz_batch():
    rows = pose(make_record(noisy(LORENZ.record(600), 0.05), 0.01)).rows
    joint = Joint(rows, ISINDy.from_equations(LORENZ.equations).equations(), range(3))
    [batch] = rows
    assert len(batch.frame.left) == 1
    return joint, batch


def test_shared_frame_gives_the_covariance_of_the_mixed_noise():
    joint, batch = lorenz_batch()
    slopes = joint._slopes(batch, batch.x)
    mixing = mixing_of_noise(batch.frame, slopes, batch.variance.sqrt())
    covariance = covariance_of_rows(batch.frame, slopes, batch.variance)
    torch.testing.assert_close(covariance, mixing @ mixing.mT, atol=1e-15, rtol=1e-9)


def test_two_points_to_a_row_give_nearly_the_same_covariance():
    joint, batch = lorenz_batch()
    assert joint.stride > 1
    slopes = joint._slopes(batch, joint._smooth(batch, batch.x))
    whole, thinned = (
        covariance_of_rows(batch.frame, slopes, batch.variance, k) for k in (1, joint.stride)
    )
    ratios = torch.linalg.eigvals(torch.linalg.solve(whole, thinned)).real
    assert (ratios - 1).abs().mean() < 0.01


def test_slopes_pass_through_functions_and_controls():
    t = np.arange(200) * 0.05
    x, u = np.column_stack([np.sin(t), np.cos(2 * t)]), np.cos(t)
    rows = pose(make_record(x, 0.05, u=u), functions=["sin(x0)"]).rows
    joint = Joint(rows, [{(0, 1, 3): 2.0, (2,): 1.0}, {(1, 1, 2): -1.0}], range(2))
    [batch] = rows
    slopes = joint._slopes(batch, batch.x)
    for v, nudge in enumerate(1e-6 * torch.eye(2, dtype=torch.float64)[..., None, None]):
        above, below = (joint.model(rows.factors(batch.x + h, batch.u)) for h in (nudge, -nudge))
        torch.testing.assert_close(slopes[:, v], (above - below) / 2e-6, atol=1e-7, rtol=1e-6)


@settings(deadline=None)
@given(st.integers(2, 40), st.integers(1, 7), st.integers(0, 6), st.booleans())
def test_interleaved_systems_are_solved_as_lapack_solves_them(count, n, zeros, transposed):
    rng = np.random.default_rng(count)
    mixing = torch.from_numpy(rng.normal(size=(count, n, n + 3)))
    columns = torch.from_numpy(rng.normal(size=(count, n, 2)))
    columns[:, :zeros, 0] = 0
    ours, theirs = (triangular.cholesky(mixing @ mixing.mT, many)[0] for many in (True, False))
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*(triangular.solve(r, columns, transposed) for r in (ours, theirs)))


@pytest.mark.parametrize("are_many", [True, False])
def test_matrices_that_are_not_positive_definite_are_marked(are_many):
    diagonals = torch.tensor([[1.0, 2.0], [-1.0, 2.0], [0.0, 1.0], [1.0, 0.0], [np.nan, 1.0]])
    failed = triangular.cholesky(torch.diag_embed(diagonals), are_many)[1]
    assert failed.tolist() == [False, True, True, True, True]
