import numpy as np
import pytest

from experiments import latent, recovery
from experiments.ablations import ABLATIONS
from experiments.systems import chaotic_systems, noisy

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def coullet():
    system = chaotic_systems()["Coullet"]
    return recovery.Case(noisy(system.record(2000), 0.05), system.dt, system.equations)


@pytest.mark.filterwarnings("ignore::torchisindy.FitWarning")
@pytest.mark.parametrize("ingredient", ABLATIONS)
def test_each_ablation_runs_and_leaves_fit_as_it_was(coullet, ingredient):
    before = recovery.by_fit(coullet)
    assert np.isfinite(recovery.by_fit(coullet, without=ingredient).error)
    assert before.exact
    assert recovery.by_fit(coullet) == before


@pytest.mark.filterwarnings("ignore::torchisindy.FitWarning")
def test_a_term_whose_parents_died_needs_the_look_ahead(coullet):
    [name] = [name for name in ABLATIONS if "look-ahead" in name]
    assert recovery.by_fit(coullet, without="nothing more").exact
    assert not recovery.by_fit(coullet, without=name).exact


@pytest.mark.filterwarnings("ignore::torchisindy.FitWarning")
def test_the_autoencoder_grows_cubic_latent_equations(monkeypatch):
    for name, steps in [("STEPS", 500), ("STAGE_STEPS", 100), ("RAMP_STEPS", 300)]:
        monkeypatch.setattr(latent, name, steps)
    found, *_ = latent.run(latent.grown, seed=0)
    assert any("^3" in term or "^2*" in term for terms in found.values() for term in terms)
