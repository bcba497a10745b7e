"""Evaluating equations on a record of any length."""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchisindy.data.chunks import chunk_length
from torchisindy.data.lags import tapped_rows
from torchisindy.language.signature import Signature
from torchisindy.results.arguments import (
    Array,
    as_array,
    as_table,
    as_tensor,
    check_controls,
    has_columns,
)


@torch.no_grad()
def predict(
    f: Callable[[Tensor], Tensor], signature: Signature, x: Any, u: Any, like: Tensor, width: int
) -> NDArray:
    """`f` at each sample, in the dtype of `like`. `f` works on `width` numbers for each sample."""
    states, controls, lags = _read(signature, x, u)
    if states.ndim == 1:
        return predict(f, signature, states[None], controls, like, width)[0]
    *batch, samples, _ = states.shape
    if samples < lags and lags > 1:
        raise ValueError(f"`x` must have at least {lags} samples, one for each lag, not {samples}")
    rows = samples - lags + 1
    result = np.empty((*batch, rows, len(signature.equations)), f"f{like.element_size()}")
    chunk = chunk_length(width * prod(batch))
    for start in range(0, rows, chunk):
        stop = min(start + chunk, rows)
        blocks = [states[..., start + k : stop + k, :] for k in reversed(range(lags))]
        if controls is not None:
            blocks.append(
                _taps(signature, controls, range(start + lags - 1, stop + lags - 1), like)
            )
        shape = (*batch, stop - start, -1)
        inputs = torch.cat([as_tensor(block, like).expand(shape) for block in blocks], -1)
        result[..., start:stop, :] = f(inputs).cpu().numpy()
    return result


def _taps(signature: Signature, controls: Array, samples: range, like: Tensor) -> Array:
    """The inputs that the controls give at these samples. NaN where they lie outside the record."""
    if controls.ndim == 1:
        return controls[[control for control, _ in signature.taps]]
    if not signature.u_lags:
        return controls[..., samples.start : samples.stop, :]
    wanted = np.array(samples)[:, None] - [lag for _, lag in signature.taps]
    rows, columns = tapped_rows(signature, np.array(samples), controls.shape[-2])
    known = like.new_tensor(np.where(rows == wanted, 1, np.nan))
    return as_tensor(controls[..., rows, columns], like) * known


def _read(signature: Signature, x: Any, u: Any) -> tuple[Array, Array | None, int]:
    """The states, the controls, and how many samples of the states make one input."""
    if u is None and signature.controls and has_columns(x, signature.controls):
        u = x
    if not hasattr(x, "keys"):
        x = as_array(x, "x")
        is_column = x.ndim == 1 and len(signature.variables) * signature.order == 1
        if u is None and not is_column and x.shape[-1:] == (len(signature.inputs),):
            return x, None, 1
    check_controls(signature, u)
    states = as_table(x, signature.variables if signature.lags > 1 else signature.states, "x")
    controls = None if u is None else as_table(u, signature.controls, "u")
    if controls is not None and controls.shape[:-1] not in (
        (),
        states.shape[-2:-1],
        states.shape[:-1],
    ):
        raise ValueError(
            f"`u` must have a row for each sample of `x`, but their shapes are "
            f"{tuple(controls.shape)} and {tuple(states.shape)}"
        )
    return states, controls, signature.lags
