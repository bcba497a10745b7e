import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from experiments.paper import traffic
from experiments.paper.__main__ import main
from experiments.paper.study import Study


@pytest.mark.slow
def test_quick_run_repeats_the_experiments_that_need_no_data(tmp_path, capsys):
    main(["--quick", "--output", str(tmp_path)])
    logistic, lorenz, stages, sizes = (
        pd.read_csv(tmp_path / f"{name}.csv", index_col=0)
        for name in ("logistic", "lorenz", "stages", "dictionary_sizes")
    )
    assert logistic.found["default"] == "`x[k+1] = 3.9*x - 3.9*x^2`"
    assert list(lorenz.loc["flow, default"][:3]) == ["`x, y`", "`x, y, x*z`", "`z, x*y`"]
    assert lorenz["one-step RMS error of z"].max() < 0.1
    assert stages.stages[0.01] > 2 * stages.stages[1.0]
    assert (sizes.paper == sizes["degree 5"])[:-1].all()
    assert len(list(tmp_path.glob("*.png"))) == 3
    assert "Skipped the traffic experiments" in capsys.readouterr().out


@pytest.mark.slow
def test_traffic_fits_agree_with_the_reference_and_with_scikit_learn(tmp_path):
    path = Path(os.environ.get("TORCHISINDY_DATA", "")) / "traffic_test.csv"
    if not path.is_file():
        pytest.skip("needs traffic_test.csv in the folder named by TORCHISINDY_DATA")
    main(["--quick", "--timed-only", "--traffic", str(path), "--output", str(tmp_path)])
    traffic.agreement(Study(tmp_path, quick=True), traffic.load(path))
    found = pd.read_csv(tmp_path / "traffic_agreement.csv")
    np.testing.assert_allclose(found["error"], found["reference error"], rtol=0.002)
    np.testing.assert_allclose(found["terms"], found["reference terms"], rtol=0.02)
    sweep = pd.read_csv(tmp_path / "traffic_against_beta.csv")
    np.testing.assert_allclose(sweep["error, expand=False"], sweep["error, scikit-learn"], 0.002)


def test_traffic_is_read_from_the_published_mat_layout(tmp_path):
    volumes = np.random.default_rng(0).random((840, 36))
    others = {"tra_Y_tr": np.ones((36, 1261)), "tra_adj_mat": np.eye(36)}
    savemat(tmp_path / "traffic_dataset.mat", {"tra_Y_te": volumes.T, **others})
    np.testing.assert_array_equal(traffic.load(tmp_path / "traffic_dataset.mat"), volumes)
