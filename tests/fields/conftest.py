import numpy as np
import pytest
from scipy import fft

from experiments.fields import frames, random_field, waves


@pytest.fixture(scope="session")
def burgers():
    """`u_t = 0.1*u_xx - u*u_x`, at steps of 0.05 and 0.1."""
    k, start = waves(128, 12.8), random_field([128], 3)
    path = frames(
        start, -0.1 * k**2, lambda v: -0.5j * k * fft.fft(fft.ifft(v).real ** 2), 0.05, 80
    )
    u = np.array(list(path)).real
    u.flags.writeable = False
    return u
