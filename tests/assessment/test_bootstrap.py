import numpy as np
import pytest

from experiments.systems import LORENZ
from tests.records import fit


@pytest.fixture(scope="module")
def marginal():
    """A regression with one certain term, and one at the edge of detection."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 2))
    return {"x": x, "y": x[:, 0] + 0.25 * x[:, 1] + rng.normal(size=500)}


def test_inclusion_comes_only_on_request_and_changes_no_coefficient(marginal):
    plain, resampled = fit(**marginal), fit(**marginal, bootstrap=5)
    assert not plain.report.inclusion and resampled.report.inclusion
    assert plain.coefficients() == resampled.coefficients()


@pytest.mark.slow
def test_true_terms_of_lorenz_are_always_chosen_and_no_others_often(noisy_lorenz):
    inclusion = fit(noisy_lorenz, 0.01, bootstrap=20).report.inclusion
    for name, truth in LORENZ.equations.items():
        assert {term for term, share in inclusion[name].items() if share > 0.2} == set(truth)
        assert all(inclusion[name][term] == 1 for term in truth)


@pytest.mark.parametrize("beta", [None, 0.18])
def test_marginal_term_is_chosen_only_some_of_the_time(marginal, beta):
    inclusion = fit(**marginal, beta=beta, bootstrap=50).report.inclusion["y0"]
    assert inclusion["x0"] == 1
    assert 0.05 < inclusion["x1"] < 0.95


def test_seed_alone_decides_the_resamples(marginal):
    first, again, other = (
        fit(**marginal, bootstrap=50, seed=seed).report.inclusion for seed in (1, 1, 2)
    )
    assert first == again != other


def test_record_too_short_for_blocks_is_refused(henon):
    with pytest.raises(ValueError, match="too few samples for `bootstrap`: it needs 4 blocks"):
        fit(henon[:7], bootstrap=5)


def test_negative_seed_is_refused(henon):
    with pytest.raises(ValueError, match="`seed` must be a whole number"):
        fit(henon, bootstrap=5, seed=-1)
