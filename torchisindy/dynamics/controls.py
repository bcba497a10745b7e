"""Controls as one polynomial for each interval, in the share of it that has passed."""

from collections.abc import Callable

import numpy as np

# Between samples, a control follows the cubic through the nearest four.
STENCIL = 4
# A function is interpolated at this many Chebyshev points. An interval is halved, this many times
# at most, until the highest mode is below a share of the control's size.
POINTS, HALVINGS, SMOOTH = 9, 32, 1e-9
# The most intervals that halving may add for each one given, in case a function is nowhere smooth.
MOST_ADDED = 100


def through_samples(
    u: np.ndarray, times: np.ndarray, held: np.ndarray, impulses: np.ndarray
) -> np.ndarray:
    """(intervals, controls, powers), from `u` (times, controls). The `held` ones are steps.

    Those that `impulses` indexes hold the amount that arrives at the end of each interval.
    """
    width, count = min(STENCIL, len(times)), len(times) - 1
    polynomials = np.zeros((count, u.shape[1], width))
    polynomials[..., 0] = u[:count]
    polynomials[:, impulses, 0] = u[1:, impulses]
    if count and not held.all():
        near = (np.arange(count) - 1).clip(0, len(times) - width)[:, None] + np.arange(width)
        shares = (times[near] - times[:-1, None]) / np.diff(times)[:, None]
        powers = shares[..., None] ** np.arange(width)
        polynomials[:, ~held] = np.linalg.solve(powers, u[:, ~held][near]).mT
    return polynomials


def through_function(
    u: Callable[[float], np.ndarray], times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Finer times that include `times`, and the polynomials (intervals, ..., powers) between."""
    nodes = (1 - np.cos(np.linspace(0, np.pi, POINTS))) / 2
    to_powers = np.linalg.inv(np.vander(nodes, increasing=True))
    highest = (-1.0) ** np.arange(POINTS) * np.r_[0.5, np.ones(POINTS - 2), 0.5] / (POINTS - 1)
    edges, polynomials, left = [times[0]], [], u(times[0])
    size, spare = np.abs(left), MOST_ADDED * len(times) + 10_000
    pending = [(end, 0) for end in times[:0:-1].tolist()]
    while pending:
        (end, depth), start = pending[-1], edges[-1]
        inner = (start + (end - start) * nodes[1:-1]).tolist()
        values = np.stack([left, *map(u, inner), u(end)], -1)
        size, middle = np.maximum(size, np.abs(values).max(-1)), inner[len(inner) // 2]
        rough = (np.abs(values @ highest) > SMOOTH * size).any()
        if rough and depth < HALVINGS and spare and start < middle < end:
            pending[-1:] = [(end, depth + 1), (middle, depth + 1)]
            spare -= 1
            continue
        edges.append(pending.pop()[0])
        polynomials.append(values @ to_powers.T)
        left = values[..., -1]
    return np.array(edges), np.array(polynomials)
