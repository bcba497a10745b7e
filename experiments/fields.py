"""PDEs: `fit_pde` beside PySINDy's weak form, and on large grids.

TORCHISINDY_DATA=FOLDER python -m experiments.fields [large] [published]
"""

import os
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from scipy import fft
from scipy.io import loadmat

import torchisindy as ti
from experiments.running import chosen_parts, one_thread, publish
from experiments.systems import coefficient_error, exact_equations

# The files of Rudy, Brunton, Proctor and Kutz (2017): the array, its steps, and its law.
PUBLISHED = {
    "burgers": ("usol", 0.1, 0.0625, {"u_xx": 0.1, "u*u_x": -1}),
    "kdv": ("usol", 0.1, 60 / 512, {"u_xxx": -1, "u*u_x": -6}),
    "kuramoto_sivishinky": ("uu", 0.4, np.pi / 32, {"u_xx": -1, "u_xxxx": -1, "u*u_x": -1}),
}
LEVELS, SEEDS = (0.01, 0.1, 0.5, 1.0), 3
GINZBURG_LANDAU = {
    "u": {"u": 1, "u_xx": 0.1, "u_yy": 0.1, "u^3": -1, "u^2*v": 1, "u*v^2": -1, "v^3": 1},
    "v": {"v": 1, "v_xx": 0.1, "v_yy": 0.1, "u^3": -1, "u^2*v": -1, "u*v^2": -1, "v^3": -1},
}


def waves(points, length):
    return 2 * np.pi * fft.fftfreq(points, length / points)


def random_field(shape, modes, seed=0):
    """Periodic, smooth, and of unit deviation."""
    squares = sum(k**2 for k in np.meshgrid(*(waves(n, 2 * np.pi) for n in shape), indexing="ij"))
    white = fft.fftn(np.random.default_rng(seed).normal(size=shape))
    field = fft.ifftn(white * np.exp(-squares / modes**2) * (squares > 0)).real
    return field / field.std()


def frames(start, linear, rest, dt, count, substeps=4):
    """Periodic fields that obey `v' = linear * v + rest(v)` in Fourier space, by Lawson's RK4."""
    v, h = fft.fftn(start), dt / substeps
    half = np.exp(linear * h / 2)
    for _ in range(count):
        yield fft.ifftn(v)
        for _ in range(substeps):
            a = rest(v)
            b = rest(half * (v + h / 2 * a))
            c = rest(half * v + h / 2 * b)
            d = rest(half**2 * v + h * half * c)
            v = half**2 * (v + h / 6 * a) + h / 3 * half * (b + c) + h / 6 * d


def ginzburg_landau(points, count, length=40.0):
    """The two parts of a complex field in a plane, at a step of 0.1."""
    k, shape = waves(points, length), (points, points)
    start = 0.6 * (random_field(shape, length / 4) + 1j * random_field(shape, length / 4, 1))

    def cubic(v):
        return -(1 + 1j) * fft.fft2(np.abs(a := fft.ifft2(v)) ** 2 * a)

    fields = np.empty((2, count, *shape), np.float32)
    for i, a in enumerate(frames(start, 1 - 0.1 * (k[:, None] ** 2 + k**2), cubic, 0.1, count, 2)):
        fields[:, i] = a.real, a.imag
    return dict(zip("uv", fields, strict=True))


def with_noise(field, level, seed=0):
    return field + level * field.std() * np.random.default_rng(seed).standard_normal(field.shape)


def timed(function, *arguments):
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments), time.perf_counter() - start


def in_a_plane():
    """Allen and Cahn's equation on ten million points, ten times as many as is usual in a plane."""
    k, start = waves(256, 40.0), 0.3 * random_field((256, 256), 10)

    def cubic(v):
        return -fft.fft2(fft.ifft2(v).real ** 3)

    path = frames(start, 1 - 0.1 * (k[:, None] ** 2 + k**2), cubic, 0.04, 150, 1)
    law = {"u": 1, "u_xx": 0.1, "u_yy": 0.1, "u^3": -1}
    return np.array([frame.real for frame in path]), 0.04, 40 / 256, law


def compare(name):
    from experiments import peer

    if name in PUBLISHED:
        key, dt, dx, law = PUBLISHED[name]
        clean = loadmat(Path(os.environ["TORCHISINDY_DATA"]) / f"{name}.mat")[key].real.T
        settings = (500, 2, 4)
    else:
        clean, dt, dx, law = in_a_plane()
        settings = (500, 3, 2)
    space = dict.fromkeys("xy"[: clean.ndim - 1], dx)

    def judged(found):
        return not exact_equations(found, {"u": law}), coefficient_error(found, {"u": law})

    outcomes = np.empty((2, len(LEVELS), SEEDS, 3))
    for level, seed in np.ndindex(len(LEVELS), SEEDS):
        u = with_noise(clean, LEVELS[level], seed)
        ours, seconds = timed(ti.fit_pde, u, dt, space)
        (_, others), their_seconds = timed(peer.weak_pde_fits, u, dt, dx, *settings)
        outcomes[0, level, seed] = *judged(ours.coefficients()), seconds
        outcomes[1, level, seed] = *min(map(judged, timed(others)[0])), their_seconds
    seconds = np.median(outcomes[..., 2], (1, 2))
    return [
        [
            name,
            method,
            *(f"{SEEDS - each[:, 0].sum():.0f}, {np.median(each[:, 1]):.0e}" for each in own),
            f"{time_of:.2f} s",
            f"{seconds[1] / time_of:.1f}",
        ]
        for method, own, time_of in zip(["torchisindy", "PySINDy"], outcomes, seconds, strict=True)
    ]


def published():
    one_thread()
    header = [
        f"exact of {SEEDS}, error",
        "",
        *(f"{level:.0%}" for level in LEVELS),
        "time",
        "speed",
    ]
    publish("fields", header, [row for name in [*PUBLISHED, "plane"] for row in compare(name)])


def large_fit(count):
    fields = ginzburg_landau(256, count)
    for seed, field in enumerate(fields.values()):
        for i, frame in enumerate(field):
            frame[:] = with_noise(frame, 0.01, [seed, i])
    model, seconds = timed(ti.fit_pde, fields, 0.1, {"x": 40 / 256, "y": 40 / 256})
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    exact = exact_equations(model.coefficients(), GINZBURG_LANDAU)
    return [f"{count:,}", f"{seconds:.1f} s", f"{peak:,.0f} MB", f"{exact} of 2"]


def large():
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = list(pool.map(large_fit, (20, 200, 2000)))
    publish("large_fields", ["frames", "time", "peak memory, with the fields", "exact"], rows)


if __name__ == "__main__":
    # A new process inherits the peak of its parent's memory, so that is measured first.
    parts = {"large": large, "published": published}
    for part in chosen_parts(__doc__, list(parts)):
        parts[part]()
