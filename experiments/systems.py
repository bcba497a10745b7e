"""Dynamical systems with known equations, and records of them.

`data/chaotic_systems.json` tabulates forty polynomial flows from dysts 0.96 (W. Gilpin,
Apache-2.0): coefficients, a starting point, and a step of about a hundredth of a period.
"""

import json
import os
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

from torchisindy.language.vocabulary import Vocabulary

Coefficients = dict[str, dict[str, float]]


def nudged(start):
    """`start`, moved by as many parts in 1e15 as `TORCHISINDY_NUDGE` says, and by default none.

    This imitates the rounding of another processor, which a chaotic record amplifies.
    """
    parts = int(os.environ.get("TORCHISINDY_NUDGE") or 0)
    return np.array(start, float) * (1 + parts * 1e-15)


@dataclass
class System:
    equations: Coefficients
    x0: list[float]
    dt: float

    @cached_property
    def _polynomial(self):
        vocabulary = Vocabulary(list(self.equations))
        names = sorted({name for equation in self.equations.values() for name in equation})
        exponents = [np.bincount(vocabulary.parse(n), minlength=len(self.x0)) for n in names]
        weights = [[equation.get(n, 0) for n in names] for equation in self.equations.values()]
        return np.array(weights), np.array(exponents)

    def rate(self, _, x):
        weights, exponents = self._polynomial
        return weights @ (x**exponents).prod(1)

    def record(self, samples=5000, dt=None, x0=None, times=None, bound=np.inf):
        """States at even steps, or at `times`. It ends early if one of them passes `bound`."""
        times = np.arange(samples) * (dt or self.dt) if times is None else times
        x0 = nudged(self.x0 if x0 is None else x0)

        def escapes(_, x):
            return np.abs(x).max() - min(bound, 1e300)

        escapes.terminal = True
        options = {"rtol": 1e-10, "atol": 1e-12, "events": escapes}
        return solve_ivp(self.rate, (times[0], times[-1]), x0, "DOP853", times, **options).y.T


LORENZ = System(
    {
        "x0": {"x0": -10.0, "x1": 10.0},
        "x1": {"x0": 28.0, "x1": -1.0, "x0*x2": -1.0},
        "x2": {"x2": -8 / 3, "x0*x1": 1.0},
    },
    [-8, 7, 27],
    0.01,
)


def chaotic_systems() -> dict[str, System]:
    table = json.loads((Path(__file__).parent / "data" / "chaotic_systems.json").read_text())
    return {name: System(**fields) for name, fields in table.items()}


def noisy(x, level, seed=0):
    """`x` with Gaussian noise of `level` times each variable's deviation."""
    return x + level * x.std(0) * np.random.default_rng(seed).standard_normal(x.shape)


def exact_equations(found: Coefficients, truth: Coefficients) -> int:
    return sum(found[name].keys() == terms.keys() for name, terms in truth.items())


def coefficient_error(found: Coefficients, truth: Coefficients) -> float:
    pairs = [
        (found[name].get(term, 0), terms.get(term, 0))
        for name, terms in truth.items()
        for term in {*terms, *found[name]}
    ]
    estimate, true = np.array(pairs).T
    return float(np.linalg.norm(estimate - true) / np.linalg.norm(true))


def integrate(rate, x0, dt, samples, substeps=4):
    """Runge-Kutta on whole arrays, for systems too large or too many for `solve_ivp`."""
    path, x, h = np.empty((samples, *np.shape(x0))), nudged(x0), dt / substeps
    for sample in range(samples):
        path[sample] = x
        for _ in range(substeps):
            k1 = rate(x)
            k2 = rate(x + h / 2 * k1)
            k3 = rate(x + h / 2 * k2)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3))
    return path


def random_systems(count: int, seed: int = 0) -> dict[str, System]:
    """Sparse quadratic and cubic flows drawn at random, keeping those that are chaotic."""
    rng, found = np.random.default_rng(seed), {}
    while len(found) < count:
        for system in _chaotic_draws(rng, variables=3 + len(found) % 2):
            found[f"random{len(found)}"] = system
    return dict(list(found.items())[:count])


def _chaotic_draws(rng, variables, draws=4000):
    vocabulary = Vocabulary([f"x{i}" for i in range(variables)])
    terms = [t for d in range(4) for t in combinations_with_replacement(range(variables), d)]
    odds = np.array([[1, 5, 1.5, 0.15][len(term)] for term in terms])
    chosen = np.argsort(-np.log(odds) - rng.gumbel(size=(draws, variables, len(terms))))[..., :3]
    weights = (
        rng.choice([-1, 1], chosen.shape) * 10 ** rng.uniform(-0.6, 0.5, chosen.shape)
    ).round(2)
    weights[..., 2] *= rng.random((draws, variables)) < 0.6
    factors = np.array([[*term, *[variables] * (3 - len(term))] for term in terms])[chosen]

    def advance(x, alive, steps):
        index = factors[alive] + (variables + 1) * np.arange(len(alive))[:, None, None, None]
        index, weight = np.moveaxis(index, -1, 0).copy(), weights[alive]

        def rate(x):
            padded = np.hstack([x, np.ones((len(x), 1))]).ravel()
            return (weight * padded[index].prod(0)).sum(-1)

        with np.errstate(all="ignore"):
            return integrate(rate, x, 0.05, steps, substeps=1)

    x, alive = rng.normal(0, 0.5, (draws, variables)), np.arange(draws)
    for steps in (100, 400, 2000, 8000):
        path = advance(x, alive, steps)
        with np.errstate(all="ignore"):
            lively = (np.abs(path).max((0, 2)) < 30) & (path[-steps // 4 :].std(0).min(1) > 0.1)
        x, alive = path[-1, lively], alive[lively]
    path, twin = (advance(start, alive, 6000) for start in (x, x + 1e-8))
    with np.errstate(all="ignore"):
        chaotic = (np.abs(path - twin).max((0, 2)) > 0.1) & (np.abs(path).max((0, 2)) < 30)
    for i in np.flatnonzero(chaotic):
        speed = np.diff(path[:, i], axis=0).std(0) / path[:, i].std(0) / 0.05
        equations = {
            name: {vocabulary.spell(terms[k]): float(w) for k, w in zip(ks, ws, strict=True) if w}
            for name, ks, ws in zip(
                vocabulary.inputs, chosen[alive[i]], weights[alive[i]], strict=True
            )
        }
        system = System(equations, list(x[i]), float(2 * np.pi / speed.max() / 60))
        record = system.record(bound=30)  # Coarse steps can make a divergent flow look bounded.
        if len(record) == 5000 and record[-1000:].std(0).min() > 0.05:
            yield system


def lorenz96(variables, samples=5000, seed=0):
    """A record at step 0.01 and forcing 8 with shuffled columns, and its equations."""
    rng = np.random.default_rng(seed)

    def rate(x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    x = integrate(rate, 8 + rng.standard_normal(variables), 0.01, samples + 500, 2)[500:]
    column = rng.permutation(variables)
    spell = Vocabulary([f"x{i}" for i in range(variables)]).spell
    truth = {}
    for i, own in enumerate(column):
        ahead, behind, further = (column[(i + k) % variables] for k in (1, -1, -2))
        terms = {(): 8.0, (own,): -1.0, (ahead, behind): 1.0, (further, behind): -1.0}
        truth[f"x{own}"] = {spell(tuple(sorted(term))): c for term, c in terms.items()}
    return np.ascontiguousarray(x[:, np.argsort(column)]), truth


def oscillator_network(oscillators=50, runs=8, samples=1000, coupling=1, seed=0):
    """Duffing oscillators on a random graph of mean degree 3: runs at step 0.02, and equations.

    A link pulls with the `coupling`-th power, 1 or 3, of the difference in position.
    """
    import sympy

    rng, n = np.random.default_rng(seed), oscillators
    links = np.triu(rng.random((n, n)) < 3 / n, 1) * rng.uniform(0.2, 0.6, (n, n))
    links += links.T
    stiffness, hardening, damping = rng.uniform([0.5, 0.5, 0.1], [1.5, 1.5, 0.2], (n, 3)).T

    def rate(state):
        q, v = state[:, :n], state[:, n:]
        pull = (links * (q[:, None] - q[..., None]) ** coupling).sum(-1)
        return np.hstack([v, pull - stiffness * q - hardening * q**3 - damping * v])

    x = integrate(rate, rng.normal(size=(runs, 2 * n)), 0.02, samples, 2)
    column = rng.permutation(2 * n)
    vocabulary = Vocabulary([f"x{i}" for i in range(2 * n)])
    symbols = np.array(sympy.symbols(vocabulary.inputs))
    truth = {}
    for own, expression in zip(column, rate(symbols[column][None])[0], strict=True):
        terms = sympy.expand(expression).as_coefficients_dict().items()
        truth[f"x{own}"] = {vocabulary.spell(vocabulary.parse(str(t))): float(c) for t, c in terms}
    return list(x[..., np.argsort(column)].transpose(1, 0, 2)), truth
