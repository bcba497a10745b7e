"""Running flows and maps forward in time.

Without gradients the compiled integrator of `dynamics/` runs on the host. With gradients, or with
more than 20 members for each time, torchdiffeq's Dormand-Prince method runs on the model's device.
When only the weights need a gradient, the graph is built during `backward` by simulating again, so
a trajectory that is only looked at costs no extra memory.
"""

import warnings
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchisindy.dynamics.simulation import Simulator
from torchisindy.errors import FitWarning
from torchisindy.language.signature import Signature
from torchisindy.language.system import System
from torchisindy.nn.precision import widened, without_autocast
from torchisindy.results.arguments import as_array, as_table, as_tensor, check_controls
from torchisindy.results.controls import Called, Sampled, read_controls
from torchisindy.results.integration import Field, integrate, typical_sizes
from torchisindy.tensors import to_numpy

# With more members than this for each time, torch's whole-batch steps beat one member at a time.
COMPILED_MEMBERS = 20
# The most values in a simulation: 4 GB.
MAX_VALUES = 500_000_000


def simulate(
    model: Callable[[Tensor], Tensor],
    system: Callable[[], System],
    signature: Signature,
    x0: Any,
    t: Any,
    u: Any,
    parameters: Sequence[Tensor],
) -> Tensor:
    """Trajectories of shape (..., times, states).

    `model` is the right-hand side, with these `parameters`, and `system()` its equations.
    Where no gradient is wanted, those run in compiled code on the host.
    """
    if signature.kind == "regression":
        raise ValueError("a regression has no dynamics to simulate: use `predict`")
    check_controls(signature, u)
    times = _read_times(t, signature)
    start = _read_start(x0, signature, parameters[0])
    controls = read_controls(u, signature, times, start)
    elapsed = times - times[0]
    first_controls = controls(elapsed[0].item())
    if signature.impulses:
        _check_doses(controls, len(times))
    try:
        batch = np.broadcast_shapes(start.shape[:-2], first_controls.shape[:-1])
    except ValueError:
        raise ValueError(
            f"`x0` is a batch of shape {tuple(start.shape[:-2])}, "
            f"but `u` is one of shape {tuple(first_controls.shape[:-1])}"
        ) from None
    start = start.expand(*batch, -1, -1).reshape(-1, *start.shape[-2:])
    check_size(len(times) * len(start) * start.shape[-1])

    def field(time: float, x: Tensor, members: Tensor | None) -> Tensor:
        if u is not None:
            x = torch.cat([x, controls(time).expand(*batch, -1).reshape(len(x), -1)], 1)
        return model(x if members is None else x[members])

    def jump(k: int, x: Tensor) -> Tensor:
        assert isinstance(controls, Sampled)
        amounts = controls.samples[..., k, :].expand(*batch, -1).reshape(len(x), -1)
        return x + model(torch.cat([x, amounts], 1)) - field(elapsed[k].item(), x, None)

    def run() -> Tensor:
        if not len(start):
            return start.new_zeros(len(times), 0, start.shape[-1])
        first = start
        if signature.impulses:  # A state of zero is at rest, and has yet to take the first dose.
            is_at_rest = ~start.any(-1, keepdim=True)
            first = torch.where(is_at_rest, jump(0, start[:, 0])[:, None].to(start), start)
        if len(times) == signature.lags:
            return first.transpose(0, 1).clone()
        inputs = (*parameters, start, first_controls)
        learns = torch.is_grad_enabled() and any(each.requires_grad for each in inputs)
        with without_autocast(start):
            if not learns and len(start) <= COMPILED_MEMBERS * len(times):
                flow = signature.kind == "flow"
                scale = typical_sizes(field, first[:, 0], elapsed)[0] if flow else first.flatten(1)
                return _compiled(system(), first, elapsed, controls, batch, scale)
            if signature.kind == "map":
                return _iterate(field, first, elapsed)
            if signature.impulses:
                return _between_jumps(field, jump, first[:, 0], elapsed, controls)
            return integrate(field, first[:, 0], elapsed, forced=u is not None)

    learning = [each for each in parameters if each.requires_grad and torch.is_grad_enabled()]
    own = all(isinstance(each, nn.Parameter) for each in learning)
    only_those = own and not (start.requires_grad or first_controls.requires_grad)
    rows = Replayed.apply(run, *learning) if learning and only_those else run()
    _warn_of_divergence(rows, times, signature)
    return rows.transpose(0, 1).reshape(*batch, len(times), rows.shape[-1]).contiguous()


def _check_doses(controls: Sampled | Called, times: int) -> None:
    if not isinstance(controls, Sampled) or len(controls.times) != times:
        raise ValueError("`u` must have a row for each of the times, since this model has impulses")


def counting(rows: int, signature: Signature) -> NDArray:
    """`np.arange(rows)`, unless a simulation of so many would be too large to hold."""
    check_size(rows * (1 + len(signature.equations)))
    return np.arange(rows)


def check_size(values: int) -> None:
    if values > MAX_VALUES:
        raise ValueError(
            f"the simulation would hold {Decimal(values):.3g} values, and the limit is "
            f"{MAX_VALUES:,}: take fewer or longer steps"
        )


def _read_times(t: Any, signature: Signature) -> NDArray:
    values = as_array(t, "t")
    times = np.asarray(values.detach().cpu() if isinstance(values, Tensor) else values)
    if times.ndim == 0:
        if signature.kind != "map":
            raise ValueError(f"`t` must be an array of times for a flow, not the number {t}")
        if not isinstance(times.item(), Integral) or times < 0:
            raise ValueError(f"`t` must be an array of times or a count of steps, not {t}")
        return counting(signature.lags + int(times), signature)
    times = (times[:, 0] if times.shape[1:] == (1,) else times).astype(float)
    if times.ndim != 1 or len(times) < signature.lags:
        raise ValueError(
            f"`t` must have one axis and at least {signature.lags} times, not shape {times.shape}"
        )
    if not np.isfinite(times).all():
        raise ValueError("`t` must be finite, but it has NaN or infinite values")
    for i in np.flatnonzero(np.diff(times) <= 0):
        raise ValueError(
            f"`t` must increase, but t[{i}] = {times[i]} is followed by {times[i + 1]}"
        )
    return times


def _read_start(x0: Any, signature: Signature, weight: Tensor) -> Tensor:
    """The first rows, with shape (..., lags, columns)."""
    lags = signature.lags
    names: Sequence[str] = signature.variables if lags > 1 else signature.states
    table = as_table(x0, names, "x0")
    if isinstance(table, Tensor) and table.is_floating_point():
        start = widened(table).to(weight.device)
    else:
        start = as_tensor(table, widened(weight[:0]))
    if lags > 1 and start.shape[-2:-1] != (lags,):
        raise ValueError(
            f"`x0` must be the last {lags} samples, oldest first, of shape "
            f"(..., {lags}, {len(names)}), not {tuple(start.shape)}"
        )
    if not start.isfinite().all():
        raise ValueError("`x0` must be finite, but it has NaN or infinite values")
    return start if lags > 1 else start.unsqueeze(-2)


def _compiled(
    system: System,
    start: Tensor,
    times: NDArray,
    controls: Sampled | Called,
    batch: tuple[int, ...],
    scale: Tensor,
) -> Tensor:
    """States of shape (times, members, columns), one member after another."""
    simulator = Simulator(system)
    (members, lags, columns) = start.shape
    stops, polynomials = controls.polynomials(times)
    polynomials = np.moveaxis(polynomials, 0, -3)[..., lags - 1 :, :, :]
    polynomials = np.broadcast_to(polynomials, (*batch, *polynomials.shape[-3:]))
    rows = np.empty((members, len(times), columns))
    wanted = np.searchsorted(stops, times[lags:])
    rows[:, :lags] = to_numpy(start)
    for row, member, sizes in zip(rows, np.ndindex(*batch), to_numpy(scale), strict=True):
        state = row[:lags][::-1].ravel()
        path = simulator.path(state, stops[lags - 1 :], polynomials[member], sizes)
        row[lags:] = path[wanted - lags + 1, :columns]
    result = torch.from_numpy(rows).to(start.dtype).transpose(0, 1)
    lost = (~result.isfinite()).any(-1, keepdim=True).cummax(0).values  # float32 ends sooner.
    return result.masked_fill(lost, torch.nan).to(start.device)


def _between_jumps(
    field: Field, jump: Callable[[int, Tensor], Tensor], x0: Tensor, times: NDArray, controls: Any
) -> Tensor:
    """Return a flow's states (times, members, states), which `jump` at each later dose."""
    amounts = to_numpy(controls.samples)[..., controls.is_impulse]
    doses = np.flatnonzero(np.moveaxis(amounts, -2, 0).reshape(len(times), -1).any(1))
    rows = x0[None]
    for first, last in pairwise(sorted({0, *doses.tolist(), len(times) - 1})):
        since = times[first].item()
        is_lost = rows[-1].isnan().any(-1, keepdim=True)
        start = rows[-1].masked_fill(is_lost, 0.0)
        later = partial(_later, field, since)
        part = integrate(later, start, times[first : last + 1] - since, forced=True)[1:]
        part = torch.cat([part[:-1], jump(last, part[-1])[None]])
        rows = torch.cat([rows, part.masked_fill(is_lost, torch.nan)])
    return rows


def _later(field: Field, since: float, time: float, x: Tensor, members: Tensor | None) -> Tensor:
    return field(since + time, x, members)


def _iterate(field: Field, start: Tensor, times: NDArray) -> Tensor:
    """A map's states, of shape (times, members, variables), NaN after a divergence."""
    rows = list(start.unbind(1))
    lags = start.shape[1]
    missing = torch.full_like(rows[0], torch.nan)
    members = None
    for time in times[lags - 1 : -1].tolist():
        x = torch.cat(rows[: -lags - 1 : -1], 1)
        new = field(time, x, members)
        if not new.isfinite().all():
            finite = new.isfinite().all(1)
            members = finite.nonzero().flatten() if members is None else members[finite]
            if not len(members):
                break
            # Take the step again, because an overflow in the graph would spoil every gradient.
            new = field(time, x, members)
        rows.append(new if members is None else missing.index_copy(0, members, new))
    return torch.cat([torch.stack(rows), missing.expand(len(times) - len(rows), -1, -1)])


class Replayed(torch.autograd.Function):
    """A simulation that builds its graph only if a gradient is asked for, by running again.

    A model's weight always wants a gradient, yet most simulations are only looked at, and the
    graph of a long one takes gigabytes.
    """

    @staticmethod
    def forward(ctx: Any, run: Callable[[], Tensor], *parameters: Tensor) -> Tensor:
        ctx.run = run
        ctx.save_for_backward(*parameters)
        return run()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        parameters = ctx.saved_tensors
        with torch.enable_grad():
            rows = ctx.run()
        if not rows.requires_grad:
            return (None,) * (1 + len(parameters))
        again = torch.is_grad_enabled()
        return None, *torch.autograd.grad(rows, parameters, gradient, create_graph=again)


def _warn_of_divergence(rows: Tensor, times: NDArray, signature: Signature) -> None:
    lost = rows.detach().isnan().any(-1)
    if not lost.any():
        return
    count, first = int(lost[-1].sum()), int(lost.any(1).nonzero()[0])
    which = "the simulation" if lost.shape[1] == 1 else f"{count} of {lost.shape[1]} simulations"
    stiff = ", or grew too stiff to follow," if signature.kind == "flow" else ""
    warnings.warn(
        f"{which} diverged{stiff} after t = {times[first - 1]:.6g}: later rows are NaN. "
        "Check that the start lies within the range of the data that the model was fitted on",
        FitWarning,
        stacklevel=4,
    )
