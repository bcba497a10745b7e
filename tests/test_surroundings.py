"""A fit in a fresh process: with no compiled code, with no room for it, and before a fork."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from torchisindy.dynamics import compiling

FIT = """
import multiprocessing, warnings
import numpy as np, torch, torchisindy as ti

def report():
    t = np.arange(2000) * 0.02
    x = np.exp(-0.05 * t)[:, None] * np.c_[np.cos(t), np.sin(t)]
    return str(ti.fit(x + np.random.default_rng(0).normal(0, 0.003, x.shape), t).report)
"""


def run(code, **environment):
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert not done.returncode, done.stderr
    return done.stdout


@pytest.mark.slow
def test_a_first_fit_compiles_nothing_and_reports_the_same(tmp_path):
    patient = "from torchisindy.dynamics.compiling import Patience; Patience.seconds = {}\n"
    first = run(patient.format(60) + FIT + "print(report())", NUMBA_CACHE_DIR=str(tmp_path))
    assert not list(tmp_path.rglob("*.nbc"))
    assert first == run(patient.format(0) + FIT + "print(report())")


def test_a_kernel_that_python_cannot_finish_starts_again_from_its_arguments(monkeypatch):
    def double(values):
        for i in range(len(values)):
            values[i] *= 2
        values[0] += 1 / len(values[:0])

    monkeypatch.setattr(compiling.Patience, "seconds", 60.0)
    monkeypatch.setattr(compiling, "allocating_kernel", numba.njit(error_model="numpy"))
    values = np.ones(3)
    compiling.patient_kernel(double)(values)
    assert values.tolist() == [np.inf, 2, 2]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it needs fork, and limits on files")
def test_a_cache_that_cannot_be_saved_is_no_error(tmp_path):
    code = """
import resource, numpy as np
from torchisindy.dynamics.compiling import Patience
from torchisindy.search.kernels import invert_lower
Patience.seconds = 0
resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
print(invert_lower(np.full((1, 1, 1), 4.0)).item())
"""
    assert run(code, NUMBA_CACHE_DIR=str(tmp_path)) == "0.25\n"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it needs fork, and limits on files")
def test_a_fork_after_a_fit_does_not_hang():
    code = """
torch.set_num_threads(2)
first = report()
torch.ones(10**6).sum()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(report).get(120)[:12] == first[:12])
"""
    assert run(FIT + code, OMP_NUM_THREADS="2") == "True\n"
