"""Differentiable, adaptive integration of a batch of flows, some of which may diverge."""

from collections.abc import Callable
from itertools import pairwise
from math import nextafter

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchisindy.dynamics.program import LOST, NEAR_ZERO
from torchisindy.nn.precision import widest

Field = Callable[[float, Tensor, Tensor | None], Tensor]
"""From a time, states (members, states) and the members wanted (None for all) to their rates."""

# The error allowed in one step, relative to the state.
TOLERANCES = {torch.float32: 1e-6, torch.float64: 1e-9}

# Progress is reviewed after each round of this many steps.
ROUND = 100
# A member has "grown" at this multiple of its typical size.
GROWN = 1e3
# A round that adds less than this share to the time covered has met a singularity.
STANDSTILL = 1e-5
# Give up after this many rounds in a row whose pace would need more steps than the budget.
# The budget is smaller once a member has grown, or the pace is a small share of its best.
PATIENCE = 10
BUDGET, BUDGET_IF_SUSPECT, BUDGET_PER_TIME = 1e6, 1e5, 100
SLOWED = 1 / 30


def integrate(field: Field, x0: Tensor, times: NDArray, forced: bool) -> Tensor:
    """States of shape (times, members, states), NaN after a divergence. `times` starts at 0.

    A `forced` flow is stepped to each of the times, so that no pulse in its controls is missed.
    """
    from torchdiffeq import odeint

    clock = widest(x0.device).dtype
    scale, timescale = typical_sizes(field, x0.detach(), times)
    flow = _GuardedFlow(field, x0.detach(), scale, times, first_step=timescale / 100, clock=clock)
    tolerance = TOLERANCES[x0.dtype]
    rows = [x0[None]]
    for first, last in pairwise(range(len(times)) if forced else (0, len(times) - 1)):
        if not flow.alive.any():
            rows.append(x0.expand(len(times) - 1 - first, *x0.shape))
            break
        flow.start, flow.end = times[first].item(), times[last].item()
        t = torch.tensor(times[first : last + 1] - flow.start, dtype=clock, device=x0.device)
        options = {"norm": flow.norm, "first_step": flow.step, "step_t": t[-1:], "dtype": clock}
        atol = (tolerance * NEAR_ZERO * scale).clamp_min(torch.finfo(x0.dtype).tiny)
        rows.append(odeint(flow, rows[-1][-1], t, rtol=tolerance, atol=atol, options=options)[1:])
    lost = torch.as_tensor(times[:, None] > flow.lost_at, device=x0.device)
    return torch.cat(rows).masked_fill(lost[..., None], torch.nan)


@torch.no_grad()
def typical_sizes(field: Field, x0: Tensor, times: NDArray) -> tuple[Tensor, float]:
    """A size for each state, and a time in which states change, both in the problem's own units.

    A state that starts at zero is sized by how far the others would move it in that time.
    """
    scale = x0.abs()
    timescale = times[-1].item()
    signs = torch.where(x0 < 0, -1.0, 1.0)
    # Uneven multipliers keep the terms of a symmetric state from cancelling.
    uneven = 0.5 + (torch.arange(x0.shape[1], device=x0.device) + 1) * 0.618034 % 0.5
    probes = np.linspace(0, times[-1], 8).tolist()
    while True:
        rates = torch.stack([field(t, signs * uneven * scale, None) for t in probes])
        speed = rates.abs().nan_to_num(0.0, 0.0).amax(0)
        crossing = (scale / speed)[(scale > 0) & (speed > 0)]
        timescale = min(timescale, crossing.median().item()) if len(crossing) else timescale
        found = (scale == 0) & (speed * timescale > 0)
        scale = torch.where(found, speed * timescale, scale)
        probes = probes[:-1]
        if not found.any() or not probes:
            break
    smallest = scale.masked_fill(scale == 0, torch.inf).amin(1, keepdim=True).nan_to_num(posinf=1.0)
    return torch.where(scale > 0, scale, smallest), max(timescale, 1e-12 * times[-1].item())


class _GuardedFlow:
    """The right-hand side as torchdiffeq sees it, which drops the members that diverge.

    All members share one step size, so a diverging one shows as steps that shrink without end. Once
    dropped, it is neither evaluated nor counted in the error, and the others go on at full speed.
    """

    def __init__(
        self,
        field: Field,
        x0: Tensor,
        scale: Tensor,
        times: NDArray,
        first_step: float,
        clock: torch.dtype,
    ) -> None:
        self.field, self.scale, self.times, self.step = field, scale, times, first_step
        self.start = self.end = 0.0
        self.resolution = 16 * torch.finfo(clock).eps
        self.alive = x0.new_ones(len(x0), dtype=torch.bool)
        self.members: Tensor | None = None
        self.lost_at = np.full(len(x0), np.inf)
        self.errors = self.blame = x0.new_zeros(len(x0))
        self.steps = self.slow_rounds = 0
        self.round_start = self.best_round = 0.0
        with torch.no_grad():
            self.drop(~field(0.0, x0, None).isfinite().all(1), 0.0)

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        # A held control has its next value from the end of the interval on.
        rates = self.field(min(self.start + t.item(), nextafter(self.end, 0)), x, self.members)
        if self.members is None:
            return rates
        return torch.zeros_like(x).index_copy(0, self.members, rates)

    def norm(self, ratios: Tensor) -> Tensor:
        """The worst ratio of error to tolerance. A step that overflowed is retried, shorter."""
        errors = ratios.detach().abs().amax(1).nan_to_num(1e9, 1e9)
        self.errors = errors if self.members is None else errors * self.alive
        self.blame = self.blame + self.errors.clamp_max(1)
        return self.errors.max()

    def callback_step(self, t: Tensor, x: Tensor, dt: Tensor) -> None:
        now = self.start + t.item()
        self.step = dt.item()
        if self.step < self.resolution * max(now, self.resolution * self.times[-1]):
            self.drop(self.errors > 1, now)
        self.steps += 1
        if self.steps % ROUND == 0:
            self.review(now, (x.detach().abs() / self.scale).amax(1))

    def review(self, now: float, growth: Tensor) -> None:
        culprits = self.alive & (self.blame >= self.blame.max() / 2)
        grown = bool((growth[culprits] > GROWN).any())
        covered = now - self.round_start
        self.best_round = max(self.best_round, covered)
        suspect = grown or covered < SLOWED * self.best_round
        budget = (BUDGET_IF_SUSPECT if suspect else BUDGET) + BUDGET_PER_TIME * len(self.times)
        slow = covered / ROUND * budget < self.times[-1] - now
        self.slow_rounds = self.slow_rounds + 1 if slow else 0
        standstill = covered < STANDSTILL * now
        if self.slow_rounds >= PATIENCE or (standstill and grown):
            self.drop(culprits & (growth > GROWN) if grown else culprits, now)
        self.drop(growth > LOST, now)
        self.round_start = now
        self.blame = torch.zeros_like(self.blame)

    def drop(self, members: Tensor, now: float) -> None:
        members = members & self.alive
        if members.any():
            self.lost_at[members.cpu().numpy()] = now
            self.alive = self.alive & ~members
            self.members = self.alive.nonzero().flatten()
            self.slow_rounds = 0
