import numpy as np
import pytest
import torch

from experiments.systems import LORENZ
from torchisindy.data import rows as limits
from torchisindy.data.frames import apply
from torchisindy.data.record import make_record
from torchisindy.data.spans import Spans
from torchisindy.evidence.rows import in_row_units
from torchisindy.problem import pose


def test_cut_pieces_overlap_and_cover_their_span():
    pieces = Spans(np.array([0, 1]), np.array([5, 0]), np.array([10, 2])).cut(5, overlap=1)
    assert pieces.run.tolist() == [0, 0, 0, 1]
    assert pieces.start.tolist() == [5, 9, 13, 0]
    assert pieces.length.tolist() == [5, 5, 2, 2]


@pytest.mark.parametrize("lags", [1, 3])
def test_each_step_of_a_map_is_a_row_exactly_once(logistic, lags):
    runs = [logistic[:101], logistic[200:250]]
    rows = pose(make_record(runs, lags=lags)).rows
    [batch] = rows
    targets = batch.target[0][batch.valid].numpy() * rows.output_scale
    assert targets == pytest.approx(np.concatenate([run[lags:, 0] for run in runs]))
    assert rows.counts().tolist() == batch.valid.sum(1).tolist()


@pytest.mark.parametrize("beta", [None, 0.1], ids=["weak", "derivatives"])
def test_true_equations_satisfy_the_rows_of_a_record_with_holes(lorenz, beta):
    x = lorenz[:1500].copy()
    x[50::170] = np.nan
    rows = pose(make_record([x[:1000], x[1000:]], 0.01), beta=beta).rows
    parse = rows.vocabulary.parse
    truth = [{parse(t): c for t, c in e.items()} for e in LORENZ.equations.values()]
    [batch] = rows
    rates = in_row_units(rows, truth, range(3))(rows.factors_near(batch, batch.x))
    residual = batch.target - apply(batch.frame.right, rates)
    assert residual.norm() < 1e-4 * batch.target.norm()
    assert rows.counts().tolist() == batch.valid.sum(1).tolist()


def test_processes_share_the_segments_between_them(noisy_lorenz):
    rows = pose(make_record(noisy_lorenz, 0.01)).rows
    [whole] = rows
    shares = [next(iter(rows.share(rank, 3, limits.alone))) for rank in range(3)]
    assert sorted(np.concatenate([share.number for share in shares])) == list(whole.number)
    for share in shares:
        torch.testing.assert_close(share.target, whole.target[:, share.number])


def test_thinned_rows_span_the_whole_record(noisy_lorenz, monkeypatch):
    monkeypatch.setattr(limits, "CACHED_SAMPLES", 1000)
    rows = pose(make_record(noisy_lorenz, 0.01)).rows
    thinned = rows.thinned()
    assert thinned.cached and not rows.cached
    assert thinned.numbers[[0, -1]].tolist() == rows.numbers[[0, -1]].tolist()
