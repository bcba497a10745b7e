"""Multiple shooting: short rollouts from many measured states, compared with what followed."""

from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from torchisindy.data.record import check_count
from torchisindy.data.rows import Rows
from torchisindy.model import ISINDy
from torchisindy.results.simulation import runge_kutta

# A step costs the same up to about this many windows, and more add little precision.
MOST_WINDOWS = 1024
# The share of the windows that the report's errors come from, and the fewest worth fitting.
HELD_OUT, FEWEST_WINDOWS = 0.1, 5
# A squared error, in variances, counts ever less beyond this.
TEMPER = 0.1
# A rollout is held within this many deviations of its start, so that a bad one cannot overflow.
FENCE = 10.0
# Enough to rank rough models by.
TRIAL_SUBSTEPS = 8

Field = Callable[[Tensor], Tensor]


class Shooting:
    """Windows of a record, and how far a model strays from them."""

    def __init__(self, rows: Rows, horizon: int) -> None:
        signature, stretches = rows.signature, rows.survey.stretches
        check_count("horizon", horizon, 1, 10_000)
        if signature.kind == "regression" or signature.order > 1:
            raise ValueError(
                "`horizon` needs every state measured, in a flow or a map: "
                "it cannot go with `y` or `order=2`"
            )
        length = signature.lags + horizon
        stride = max(stretches.samples // MOST_WINDOWS, 1)
        windows = stretches.cut(length, overlap=length - stride)
        self.windows = windows[windows.length == length].thinned(MOST_WINDOWS * length)
        if len(self.windows) < FEWEST_WINDOWS:
            raise ValueError(
                f"`horizon={horizon}` is too long for stretches of "
                f"at most {stretches.length.max()} samples"
            )
        self.rows, self.horizon, self.substeps = rows, horizon, 1
        self.steps = 1
        """How far the loss rolls out at present, on its way to `horizon`."""
        self.trained = len(self.windows) - max(int(HELD_OUT * len(self.windows)), 1)
        # `load` fills these. States, controls and intervals are (samples, windows, columns).
        self.x = self.u = self.intervals = self.deviation = self.low = self.high = torch.empty(0)

    def load(self, like: Tensor, which: slice) -> None:
        """Put some of the windows on the device. Those from `trained` on are held out."""
        rows, n = self.rows, len(self.rows.signature.variables)
        columns, times = self.windows[which].load(rows.record)
        self.x, self.u = like.new_tensor(columns).permute(2, 1, 0).tensor_split([n], dim=-1)
        self.intervals = like.new_tensor(np.diff(times).T[..., None])
        self.moves = like.new_tensor(1.0 - rows.signature.held_mask())
        deviation, scale = rows.survey.deviation[:n], rows.survey.scale[:n]
        self.deviation = like.new_tensor(np.where(deviation > 1e-9 * scale, deviation, scale))
        self.low, self.high = (self.x[0] + side * FENCE * self.deviation for side in (-1, 1))

    def errors(self, model: Field, steps: int, substeps: int) -> Tensor:
        """(steps, windows, variables), in deviations."""
        lags = self.rows.signature.lags
        path = list(self.x[:lags])
        for k in range(lags - 1, lags - 1 + steps):

            def rate(fraction: float, x: Tensor, k: int = k) -> Tensor:
                x = x.clamp(self.low, self.high)
                return model(
                    torch.cat([x, self.u[k].lerp(self.u[k + 1], fraction * self.moves)], -1)
                    if self.u.numel()
                    else x
                )

            if self.rows.signature.kind == "flow":
                ahead = runge_kutta(rate, path[-1], self.intervals[k], substeps)
            else:
                ahead = model(torch.cat([*path[: -lags - 1 : -1], self.u[k]], -1))
            path.append(ahead.clamp(self.low, self.high))
        return (torch.stack(path[lags:]) - self.x[lags : lags + steps]) / self.deviation

    def losses(self, model: Field) -> tuple[Tensor, Tensor]:
        """The mean squared error over all steps, and over the first alone.

        It is tempered, so that rollouts which go astray do not rule it.
        """
        squares = self.errors(model, self.steps, self.substeps).square().mean(-1)
        tempered = TEMPER * torch.log1p(squares / TEMPER)
        return tempered.mean(), tempered[0].detach().mean()

    @torch.no_grad()
    def best_of(self, models: Iterable[ISINDy]) -> ISINDy:
        """The model whose steps stray least. One fitted to coarse rows may even diverge."""
        self.load(torch.empty(0, dtype=torch.float64, device="cpu"), slice(self.trained))
        self.substeps = TRIAL_SUBSTEPS
        return min(models, key=lambda model: float(self.losses(model)[0].nan_to_num(torch.inf)))

    def integration_error(self, model: Field, substeps: int) -> Tensor:
        """The mean square by which one step changes if its substeps are halved."""
        coarse, fine = (self.errors(model, 1, count) for count in (substeps, 2 * substeps))
        return (coarse - fine).abs().clamp(max=0.01).square().mean()
