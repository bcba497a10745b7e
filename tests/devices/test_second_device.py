"""On a device whose tensors truly are not the host's, so that a missing move fails."""

import json
from contextlib import chdir

import pytest
from torch.utils import backend_registration

from tests.devices import cases
from tests.training.support import output, python

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this torch cannot make a device in Python")
    with chdir(folder := tmp_path_factory.mktemp("device")):
        output(python("-m", cases.__name__))
    return json.loads((folder / "outcomes.json").read_text())


@pytest.mark.parametrize("name", cases.CASES)
def test_on_the_second_device(name, outcomes):
    assert outcomes[name] is None, outcomes[name]
