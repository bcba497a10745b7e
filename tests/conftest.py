"""Records that many tests share. They are read-only, since they last for the whole run.

A chaotic record differs wholly between two processors, so a test on one must hold for any
realisation. Take its tolerance from the statistic's spread over many, and never from one run.
`TORCHISINDY_NUDGE=k`, for k = 1, 2, 3, ..., gives other realisations: it moves the start of each
record by k parts in 1e15. `System.record`, `integrate` and `iterate` obey it. A chaotic record
that is made in another way must pass its start through `experiments.systems.nudged`.
"""

import gc
import os
from pathlib import Path

import pandas as pd
import pytest

from experiments.systems import LORENZ, noisy
from tests.records import iterate


def pytest_report_header():
    """Name the nudge, without which a failure could not be repeated."""
    nudge = os.environ.get("TORCHISINDY_NUDGE")
    return [f"TORCHISINDY_NUDGE={nudge}"] if nudge else []


def pytest_collection_finish():
    """Spare the garbage collector the objects that the imports made."""
    gc.freeze()


def _frozen(x):
    x.flags.writeable = False
    return x


@pytest.fixture(scope="session")
def lorenz():
    """5,000 clean samples at step 0.01."""
    return _frozen(LORENZ.record())


@pytest.fixture(scope="session")
def noisy_lorenz(lorenz):
    """The same with 0.5% noise."""
    return _frozen(noisy(lorenz, 0.005, seed=1))


@pytest.fixture(scope="session")
def logistic():
    return _frozen(iterate(lambda x: [3.9 * x * (1 - x)], [0.3]))


@pytest.fixture(scope="session")
def henon():
    return _frozen(iterate(lambda x, y: [1 - 1.4 * x**2 + y, 0.3 * x], [0.1, 0.1]))


@pytest.fixture(scope="session")
def measured():
    """Read a CSV of other people's measurements, which the project does not carry."""

    def measured(name):
        folder = os.environ.get("TORCHISINDY_DATA")
        if not folder or not (Path(folder) / name).is_file():
            pytest.skip(f"needs {name} in the folder that TORCHISINDY_DATA names")
        return pd.read_csv(Path(folder) / name)

    return measured
