"""Joint weights, against the same built from the noise's own response."""

import torch

from experiments.systems import LORENZ, noisy
from torchisindy import ISINDy
from torchisindy.data.record import make_record
from torchisindy.evidence.joint import Joint
from torchisindy.problem import pose


def test_shared_frame_gives_the_covariance_of_the_mixed_noise():
    rows = pose(make_record(noisy(LORENZ.record(600), 0.05), 0.01)).rows
    joint = Joint(rows, ISINDy.from_equations(LORENZ.equations).equations(), range(3))
    [batch] = rows
    assert len(batch.frame.left) == 1
    slopes, deviation = joint._linearise(batch, batch.x)[1], batch.variance.sqrt()
    mixing = joint._mixing(batch, slopes, deviation)
    torch.testing.assert_close(joint._covariance(batch, slopes, deviation), mixing @ mixing.mT)
