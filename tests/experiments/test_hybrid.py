import pytest

from experiments import hybrid
from tests.records import assert_recovers


@pytest.mark.slow
def test_hybrid_finds_the_missing_friction_and_the_strength_of_gravity():
    model = hybrid.run(seed=0)
    assert_recovers(model.correction, {"y0": hybrid.FRICTION}, rel=0.03)
    assert model.gravity.item() == pytest.approx(hybrid.GRAVITY, rel=0.005)
