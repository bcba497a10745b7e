import numpy as np
import pytest

from experiments.systems import noisy
from tests.records import fit
from torchisindy.assessment.wording import STOP_REASONS
from torchisindy.discovery import shrinkage

SHRUNK = STOP_REASONS["shrunk"]


@pytest.fixture(scope="module")
def sensors():
    """Twelve noisy views of one drifting level: many weak terms, and no sparse law."""
    rng = np.random.default_rng(0)
    level = np.sin(np.arange(2400) / 15) + 0.5 * np.sin(np.arange(2400) / 37)
    return level[:, None] + 0.15 * rng.normal(size=(2400, 12))


@pytest.mark.slow
def test_lawless_map_is_shrunk_and_then_forecasts_better(sensors, monkeypatch):
    past, future = sensors[:400], sensors[400:]

    def error(model):
        return np.linalg.norm(model.predict(future[:-1]) - future[2:])

    shrunk = fit(past, lags=2)
    assert SHRUNK in shrunk.report.stop_reasons.values()
    monkeypatch.setattr(shrinkage, "applies", lambda *_: False)
    assert error(shrunk) < error(fit(past, lags=2)) < np.linalg.norm(future[1:-1] - future[2:])


@pytest.mark.slow
def test_shrinking_respects_include_exclude_and_fixed(sensors):
    wishes = {"include": ["x1^2"], "exclude": ["x2", "1"], "fixed": {"x0": {"x3": 0.25}}}
    model = fit(sensors[:400], lags=2, **wishes)
    assert model.report.stop_reasons["x0"] == SHRUNK
    assert model.coefficients()["x0"]["x3"] == 0.25
    for equation in model.coefficients().values():
        assert "x1^2" in equation and not equation.keys() & {"x2", "1"}


def test_law_under_heavy_noise_is_not_shrunk(henon):
    assert set(fit(noisy(henon, 0.1)).report.stop_reasons.values()) == {"the survivors repeated"}
