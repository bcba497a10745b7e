"""How noise in the samples reaches the residual of the rows, to first order.

The residual is `L x - R f(x)`, for the frame's matrices L and R. The *slopes* J of f have the shape
(equations, states, segments, points), and the noise's `variance` has (variables, segments).
"""

import torch
from torch import Tensor

from torchisindy.data.frames import Frame, apply
from torchisindy.tensors import every, product


def linear_change(slopes: Tensor, moves: Tensor) -> Tensor:
    """Return the sum of `slopes[:, v] * moves[v]` over v, without holding all of its products."""
    total = slopes[:, 0] * moves[0]
    for v in range(1, len(moves)):
        total.addcmul_(slopes[:, v], moves[v])
    return total


def covariance_of_rows(frame: Frame, slopes: Tensor, variance: Tensor, stride: int = 1) -> Tensor:
    """Return the residual's covariance, with shape (segments, equations * rows, same).

    With the noise variances s, its block for the equations e and f is

        [e = f] s_e L L' - s_e L diag(J_fe) R' - s_f R diag(J_ef) L'
            + R diag(sum over v of s_v J_ev J_fv) R'

    which is one matrix product for all segments, if they share their frame. The slopes are smooth
    and R vanishes at a segment's ends, so the sums over points may then take every `stride`th.
    """
    if frame.views is not None or len(frame.left) > 1:
        mixing = mixing_of_noise(frame, slopes, variance.sqrt())
        return mixing @ mixing.mT
    some = every(stride)
    [left], [right] = frame.left, frame.right
    sides = torch.cat([right[some] / 2, -left[some]], dim=1) * stride
    basis = sides[:, None] * right[some].repeat(1, 2)  # Each point's share of R R', then of L R'.
    slopes = slopes[some].mT.contiguous()
    scaled = slopes * variance[:, None]
    squares = linear_change(scaled[:, :, None], slopes.transpose(0, 1))
    shares = torch.cat([squares, scaled.transpose(0, 1)], dim=2)
    half = product(basis.flatten(0, 1), shares).unflatten(2, basis.shape[:2])
    direct = (left @ left.T / 2)[..., None]
    for e in range(len(half)):
        half[e, e].addcmul_(variance[e], direct)
    half = half.transpose(1, 2)
    whole = torch.add(half, half.permute(2, 3, 0, 1, 4), out=half.new_empty(half.shape))
    return whole.flatten(2, 3).flatten(0, 1).permute(2, 0, 1)


def mixing_of_noise(frame: Frame, slopes: Tensor, deviation: Tensor) -> Tensor:
    """Return (segments, equations * rows, variables * samples): from unit noise to the residual."""
    count = len(deviation)
    slopes = slopes.unflatten(1, (-1, count)) * -deviation[..., None]
    slopes = slopes.permute(3, 0, 1, 2, 4).contiguous()
    mixing = slopes[:, :, None] * frame.right[:, None, :, None, None]
    if frame.views is None:
        mixing = mixing[:, :, :, 0]
    else:
        views = frame.views.expand(len(mixing), -1, -1, -1)
        mixing = torch.einsum("serbvp,sbpl->servl", mixing, views).contiguous()
    for v in range(count):
        mixing[:, v, :, v] += frame.left * deviation[v, :, None, None]
    return mixing.flatten(3).flatten(1, 2)


def likeliest_noise(frame: Frame, slopes: Tensor, weighted: Tensor) -> Tensor:
    """Return the likeliest noise over its variance, with shape (variables, segments, samples).

    `weighted` is the inverse covariance times the residual.
    """
    through_model = linear_change(slopes.transpose(0, 1), apply(frame.right.mT, weighted))
    if frame.views is not None:
        blocks = zip(frame.views.unbind(1), through_model.split(len(weighted)), strict=True)
        through_model = torch.stack([apply(view.mT, part) for view, part in blocks]).sum(0)
    return apply(frame.left.mT, weighted).sub_(through_model)
