"""A model near an operating point, as the matrices of a state-space system."""

from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchisindy.language.signature import Signature
from torchisindy.results.arguments import as_array, as_table, as_tensor, check_controls, has_columns
from torchisindy.tensors import to_numpy


def linearize(
    model: nn.Module, signature: Signature, x: Any, u: Any, like: Tensor
) -> tuple[NDArray, NDArray]:
    """A and B of `model` at one point, which is in the dtype and on the device of `like`."""
    check_controls(signature, u)
    controls = np.empty(0) if u is None else _point(u, signature.controls, "u")
    point = np.append(_state(x, signature), controls[[control for control, _ in signature.taps]])
    slopes = _jacobian(model, point, like)
    if not np.isfinite(slopes).all():
        raise ValueError("the model has no finite slope at this `x` and `u`")
    by_state, by_input = np.split(slopes, [len(signature.states)], axis=1)
    if signature.kind != "map":
        return by_state, by_input
    return _with_memory(signature, by_state, by_input)


@torch.inference_mode(False)
def _jacobian(model: nn.Module, point: NDArray, like: Tensor) -> NDArray:
    """The slopes of `model` at `point`, of shape (equations, inputs), in any autograd mode.

    Autograd cannot use a tensor that was made in inference mode, so copies stand in for those.
    """
    tensors = chain(model.named_parameters(), model.named_buffers())
    copies = {name: tensor.clone() for name, tensor in tensors if tensor.is_inference()}
    f = partial(torch.func.functional_call, model, copies)
    return to_numpy(torch.autograd.functional.jacobian(f, as_tensor(point, like)))


def _with_memory(
    signature: Signature, by_state: NDArray, by_input: NDArray
) -> tuple[NDArray, NDArray]:
    """A map's state is its variables, their lags, and then each control's lags from 1 up.

    A control `u` that acts at once, through `u_next` with slope D, is delayed by one sample: B
    takes `u[k + 1]`, and its lags in the state begin at 0.
    """
    count, states = by_state.shape
    newest = -1 if any(lag < 0 for _, lag in signature.taps) else 0
    deepest = dict(sorted(signature.taps))
    stored = [(c, lag) for c, last in deepest.items() for lag in range(newest + 1, last + 1)]
    place = {tap: states + i for i, tap in enumerate([*stored, *((c, newest) for c in deepest)])}
    size = states + len(stored)
    matrix = np.zeros((size, states + len(place)))
    matrix[:count, :states] = by_state
    matrix[:count, [place[tap] for tap in signature.taps]] = by_input
    matrix[count:states, : states - count] = np.eye(states - count)
    for control, lag in stored:
        matrix[place[control, lag], place[control, lag - 1]] = 1
    return matrix[:, :size], matrix[:, size:]


def _state(x: Any, signature: Signature) -> NDArray:
    """The variables alone stand for a steady state: equal lags, or no velocity."""
    variables, states = signature.variables, signature.states
    if has_columns(x, states) if hasattr(x, "keys") else as_array(x, "x").shape == (len(states),):
        return _point(x, states, "x")
    point = _point(x, variables, "x")
    return np.concatenate([*[point] * signature.lags, *[0 * point] * (signature.order - 1)])


def _point(values: Any, names: tuple[str, ...], argument: str) -> NDArray:
    table = as_table(values, names, argument)
    point = to_numpy(table) if isinstance(table, Tensor) else np.array(table, float)
    if point.size != len(names) or not np.isfinite(point).all():
        raise ValueError(f"`{argument}` must be one finite point, with {len(names)} values")
    return point.ravel()
