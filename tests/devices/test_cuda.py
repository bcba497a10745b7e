"""These have never run: the project's machines have no GPU."""

import pytest
import torch

from experiments.systems import LORENZ
from tests.devices.cases import PATHS, arguments
from tests.records import assert_recovers, fit
from tests.training.support import CUBIC, Mine, grow, train

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.mark.parametrize("path", PATHS)
def test_fit_gives_the_model_of_the_cpu(path):
    model = fit(**arguments(path), device="cuda")
    assert model.head.weight.is_cuda
    assert_recovers(model, fit(**arguments(path)).coefficients())


def test_record_may_be_a_cuda_tensor(noisy_lorenz):
    assert_recovers(fit(torch.tensor(noisy_lorenz, device="cuda"), 0.01), LORENZ.equations)


@pytest.mark.parametrize("horizon", [None, 2])
def test_train_is_exact(horizon, noisy_lorenz):
    model = train(noisy_lorenz, 0.01, horizon=horizon, accelerator="cuda")
    assert_recovers(model, LORENZ.equations)


@pytest.mark.parametrize("precision", ["32-true", "16-mixed"])
def test_users_module_is_exact(precision):
    module = Mine()
    grow(module, accelerator="cuda", devices=1, precision=precision)
    assert_recovers(module.dynamics, CUBIC)
