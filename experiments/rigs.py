"""Simulated fields: known laws, the ways in which laboratories measure them, and no law at all.

python -m experiments.rigs [sweep] [without_a_law]
"""

from collections import Counter
from collections.abc import Mapping
from functools import cache
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from scipy.integrate import solve_ivp
from scipy.ndimage import gaussian_filter
from scipy.special import erfc

import torchisindy as ti
from experiments.fields import frames, random_field, waves
from experiments.running import chosen_parts, one_thread, publish
from experiments.systems import exact_equations

LEVELS, SEEDS = (0, 1e-4, 0.01, 0.1), 5


class Rig(NamedTuple):
    """The arguments of `fit_pde`, and the law that it should find."""

    u: np.ndarray
    t: np.ndarray
    space: dict[str, np.ndarray]
    law: dict[str, dict[str, float]]
    options: Mapping[str, Any] = MappingProxyType({})

    def seen(self, level, seed=0, blur=0):
        """Return the rig with noise of this share of its deviation, blurred by so many points."""
        rng = np.random.default_rng(seed)
        noise = gaussian_filter(rng.normal(size=self.u.shape), blur)
        if np.iscomplexobj(self.u):
            noise = noise + 1j * gaussian_filter(rng.normal(size=self.u.shape), blur)
        return self._replace(u=self.u + level * self.u.std() * noise / noise.std())

    def fitted(self, **options):
        return ti.fit_pde(self.u, self.t, self.space, **{**self.options, **options})

    def every(self, frame=1, point=1):
        """Return the rig with fewer frames, and fewer points along each axis."""
        index = (slice(None, None, frame), *[slice(None, None, point)] * len(self.space))
        space = {name: x[::point] for name, x in self.space.items()}
        return self._replace(u=self.u[index], t=self.t[::frame], space=space)


def periodic(law, start, length, duration, linear, rest, count=101, substeps=8):
    """`linear(k)` is the spectrum's own rate, and `rest(u, u_x)` the remainder on the grid."""
    k, t = waves(len(start), length), np.linspace(0, duration, count)

    def in_spectrum(v):
        return fft.fft(rest(fft.ifft(v).real, fft.ifft(1j * k * v).real))

    u = np.array(list(frames(start, linear(k), in_spectrum, t[1], count, substeps))).real
    return Rig(u, t, {"x": np.arange(len(start)) * length / len(start)}, {"u": law})


def heated_rod(points=100, count=400, length=2.0, celsius=20.0):
    """One end is heated and cooled."""
    t, x = np.linspace(0, 30, count), np.linspace(0, length, points)
    parts = [(8, 0.8, 0), (5, 1.9, 1), (4, 0.35, 2)]
    u = sum(a * np.exp(1j * (w * t[:, None] + p) - np.sqrt(2j * w) * x).real for a, w, p in parts)
    return Rig(celsius + u, t, {"x": x}, {"u": {"u_xx": 0.5}})


def quenched_bar():
    """Its end is suddenly held at another temperature, in Kelvin."""
    t, x = np.linspace(0.2, 10, 150), np.linspace(0, 4, 60)
    u = 293 + 60 * erfc(x / np.sqrt(4 * 0.3 * t[:, None]))
    return Rig(u, t, {"x": x}, {"u": {"u_xx": 0.3}})


def two_modes():
    t, x = np.linspace(0, 3, 100), np.linspace(0, np.pi, 64)
    u = sum(a * np.exp(-0.2 * k**2 * t[:, None]) * np.sin(k * x) for a, k in [(1, 1), (0.8, 3)])
    return Rig(u, t, {"x": x}, {"u": {"u_xx": 0.2}})


def plume():
    t, x = np.linspace(0.5, 5, 100), np.linspace(-3, 9, 120)
    u = np.exp(-((x - t[:, None]) ** 2) / (1.2 * t[:, None])) / np.sqrt(t[:, None])
    return Rig(u, t, {"x": x}, {"u": {"u_x": -1, "u_xx": 0.3}})


def cooling_fin():
    """A driven rod that also loses heat to the room."""
    t, x = np.linspace(0, 30, 300), np.linspace(0, 3, 40)
    parts = [(8, 0.8, 0), (5, 1.9, 1), (4, 0.35, 2), (10, 0, 0)]
    u = sum(
        a * np.exp(1j * (w * t[:, None] + p) - np.sqrt(1j * w + 0.3) * x).real for a, w, p in parts
    )
    return Rig(20 + u, t, {"x": x}, {"u": {"1": 6, "u": -0.3, "u_xx": 1}})


def burgers(viscosity=0.1, points=128, duration=3.0, count=101):
    law, start = {"u_xx": viscosity, "u*u_x": -1}, 0.8 * random_field([points], 2, 1)
    rates = (lambda k: -viscosity * k**2), (lambda u, slope: -u * slope)
    return periodic(
        law, start, 2 * np.pi, duration, *rates, count, 16 * points * 100 // 128 // count
    )


def shock():
    """Its front is narrower than the grid."""
    return burgers(0.004, 2048, 1.5).every(point=8)


def standing_shock():
    """It is the example of Raissi, Perdikaris and Karniadakis (2019)."""
    viscosity, x = 0.01 / np.pi, np.arange(2048) / 1024 - 1
    rates = (lambda k: -viscosity * k**2), (lambda u, slope: -u * slope)
    law = {"u_xx": viscosity, "u*u_x": -1}
    return periodic(law, -np.sin(np.pi * x), 2, 1, *rates, 101, 40).every(point=8)


def breaking_wave():
    """Without viscosity, a ramp steepens to a jump, which then runs on."""
    t, x = np.linspace(0, 3, 200)[:, None], np.linspace(-0.5, 3.5, 256)
    rise, fall = x / (1 + t), (2 - x) / np.maximum(1 - t, 1e-9)
    u = np.where(t < 1, np.minimum(rise, fall), rise * (x < np.sqrt(2 + 2 * t))).clip(0)
    return Rig(u, t.ravel(), {"x": x}, {"u": {"u*u_x": -1}})


def korteweg_de_vries():
    x = np.arange(256) * 2 / 256
    law = {"u_xxx": -0.0025, "u*u_x": -1}
    rates = (lambda k: 0.0025j * k**3), (lambda u, slope: -u * slope)
    return periodic(law, np.cos(np.pi * x), 2, 1, *rates, 201, 20)


def kuramoto_sivashinsky():
    law = {"u_xx": -1, "u_xxxx": -1, "u*u_x": -1}
    rates = (lambda k: k**2 - k**4), (lambda u, slope: -u * slope)
    return periodic(law, random_field([128], 4), 50, 50, *rates, 201, 20)


def sharp_fronts():
    """Allen and Cahn's equation, with fronts about one point wide."""
    x = np.arange(2048) / 1024 - 1
    law = {"u": 5, "u_xx": 1e-4, "u^3": -5}
    rates = (lambda k: 5 - 1e-4 * k**2), (lambda u, _: -5 * u**3)
    return periodic(law, x**2 * np.cos(np.pi * x), 2, 1, *rates, 201, 2).every(point=4)


def fisher():
    x = np.arange(200) * 0.2
    start = 0.8 * np.exp(-((x - 12) ** 2)) + 0.3 * np.exp(-((x - 27) ** 2) / 4)
    rates = (lambda k: 1 - 0.3 * k**2), (lambda u, _: -(u**2))
    return periodic({"u": 1, "u_xx": 0.3, "u^2": -1}, start, 40, 8, *rates)


def porous_medium():
    """Barenblatt's solution has a corner at its front."""
    t, x = np.linspace(0.5, 2.5, 128)[:, None], np.linspace(-6, 6, 200)
    u = (t ** (-1 / 3) * (1 - x**2 / (12 * t ** (2 / 3)))).clip(0)
    return Rig(u, t.ravel(), {"x": x}, {"u": {"u_x^2": 2, "u*u_xx": 2}})


def plucked_string():
    t, x = np.linspace(0, 4, 200), np.linspace(0, np.pi, 60)
    u = sum(np.sin(k) / k**2 * np.cos(1.5 * k * t[:, None]) * np.sin(k * x) for k in range(1, 6))
    return Rig(u, t, {"x": x}, {"u": {"u_dot": 1}, "u_dot": {"u_xx": 2.25}}, {"order": 2})


def schroedinger():
    x, t = np.arange(256) * 16 / 256 - 8, np.linspace(0, 2, 201)

    def cubic(v):
        u = fft.ifft(v)
        return 1j * fft.fft(np.abs(u) ** 2 * u)

    u = np.array(list(frames(1.8 / np.cosh(x), -0.5j * waves(256, 16) ** 2, cubic, t[1], 201)))
    law = {
        "u_re": {"u_im_xx": -0.5, "u_re^2*u_im": -1, "u_im^3": -1},
        "u_im": {"u_re_xx": 0.5, "u_re*u_im^2": 1, "u_re^3": 1},
    }
    return Rig(u, t, {"x": x}, law)


def by_differences(rates, law, start, length, duration):
    """`rates(u, slope, curvature)` gets central differences, as a first solver would take them."""
    h, t = length / len(start), np.linspace(0, duration, 101)

    def on_grid(_, u):
        left, right = np.roll(u, 1), np.roll(u, -1)
        return rates(u, (right - left) / (2 * h), (left - 2 * u + right) / h**2)

    u = solve_ivp(on_grid, (0, duration), start, t_eval=t, rtol=1e-9, atol=1e-11).y.T
    return Rig(u, t, {"x": h * np.arange(len(start))}, {"u": law})


def burgers_by_differences():
    law, start = {"u_xx": 0.08, "u*u_x": -1}, 0.8 * random_field([100], 2, 2)
    return by_differences(lambda u, ux, uxx: 0.08 * uxx - u * ux, law, start, 2 * np.pi, 2)


def drift_by_differences():
    law, start = {"u_x": -1, "u_xx": 0.1}, random_field([64], 4, 2)
    return by_differences(lambda u, ux, uxx: 0.1 * uxx - ux, law, start, 2 * np.pi, 2)


def disc():
    """Diffusion from the middle of a plate, along its radius."""
    t, r = np.linspace(0, 4, 100), np.linspace(0.3, 6, 80)
    ages = [(1, t[:, None] + 0.4), (-0.7, t[:, None] + 2.5)]
    u = sum(c * np.exp(-(r**2) / (1.6 * age)) / age for c, age in ages)
    return Rig(u, t, {"r": r}, {"u": {"u_rr": 0.4, "u_r*(1/r)": 0.4}}, {"functions": ["1/r"]})


def in_a_well():
    """The density of particles that diffuse in a parabolic well."""
    t, x = np.linspace(0, 2, 100), np.linspace(-4, 4, 120)
    decay = np.exp(-t[:, None])
    variance = 0.5 - 0.4 * decay**2
    u = sum(a * np.exp(-((x - m * decay) ** 2) / (2 * variance)) for a, m in [(1, 2), (0.5, -1.5)])
    law = {"u": {"u": 1, "u_xx": 0.5, "u_x*x": 1}}
    return Rig(u / np.sqrt(variance), t, {"x": x}, law, {"functions": ["x"]})


def hot_plate():
    t, x = np.linspace(0.5, 3, 40), np.linspace(-4, 4, 40)
    age = t[:, None, None]
    spots = [(30, 1, 0.5), (20, -1.5, -1)]
    u = sum(a * np.exp(-((x[:, None] - p) ** 2 + (x - q) ** 2) / (1.2 * age)) for a, p, q in spots)
    return Rig(20 + u / age, t, {"x": x, "y": x}, {"u": {"u_xx": 0.3, "u_yy": 0.3}})


LAWS = {
    each.__name__: cache(each)
    for each in (
        *(heated_rod, quenched_bar, two_modes, plume, cooling_fin, hot_plate, plucked_string),
        *(
            burgers,
            shock,
            standing_shock,
            breaking_wave,
            korteweg_de_vries,
            kuramoto_sivashinsky,
            sharp_fronts,
            fisher,
        ),
        *(porous_medium, schroedinger, burgers_by_differences, drift_by_differences),
        *(disc, in_a_well),
    )
}


def smooth(rng, shape, width):
    """Return a stationary random field that is not periodic."""
    white = rng.normal(size=[n + 4 * int(w) for n, w in zip(shape, width, strict=True)])
    return gaussian_filter(white, width, mode="wrap", truncate=8)[tuple(map(slice, shape))]


LAWLESS = {
    "white noise": lambda rng: rng.normal(size=(100, 100)),
    "fine grain": lambda rng: smooth(rng, (100, 128), (2, 3)),
    "smooth": lambda rng: smooth(rng, (100, 128), (6, 8)),
    "very smooth": lambda rng: smooth(rng, (100, 100), (15, 20)),
    "smooth in a plane": lambda rng: smooth(rng, (30, 40, 40), (4, 4, 4)),
    "independent frames": lambda rng: smooth(rng, (80, 128), (0, 6)),
    "drifting frames": lambda rng: smooth(rng, (80, 128), (0, 6)).cumsum(0),
    "independent pixels": lambda rng: smooth(rng, (100, 64), (8, 0)),
    "few positions": lambda rng: smooth(rng, (300, 6), (10, 2)),
    "few frames": lambda rng: smooth(rng, (5, 128), (2, 8)),
}


def lawless(name, seed=0):
    u = LAWLESS[name](np.random.default_rng(seed))
    t, *space = (0.1 * np.arange(n) for n in u.shape)
    return Rig(u / u.std(), t, dict(zip("xy", space, strict=False)), {})


def sweep():
    rows = []
    for name, build in LAWS.items():
        rig, exact, wrong = build(), [], Counter()
        for level in LEVELS:
            models = [rig.seen(level, seed).fitted() for seed in range(SEEDS)]
            misses = [
                m for m in models if exact_equations(m.coefficients(), rig.law) < len(rig.law)
            ]
            exact.append(SEEDS - len(misses))
            wrong.update(model.report.verdict for model in misses)
        rows.append(
            [name.replace("_", " "), *exact, ", ".join(f"{n} {v}" for v, n in wrong.items())]
        )
    header = [
        f"exact of {SEEDS}",
        *(f"{100 * level:g}%" for level in LEVELS),
        "verdicts when wrong",
    ]
    publish("sweep", header, rows)


def without_a_law():
    verdicts = Counter(
        lawless(name, seed).seen(level).fitted().report.verdict
        for name in LAWLESS
        for seed in range(100, 100 + SEEDS)
        for level in (0, 0.01)
    )
    publish("lawless_fields", ["verdict", "fields"], verdicts.items())


if __name__ == "__main__":
    one_thread()
    parts = {part.__name__: part for part in (sweep, without_a_law)}
    for chosen in chosen_parts(__doc__, list(parts)):
        parts[chosen]()
